"""Tells where the processor's time goes in the rows that are close, from the kernel's accounts."""

import contextlib
import os
import resource
import statistics
import time
import uuid
from collections.abc import Callable, Iterator

from load import print_table, random_file, reporting_steal
from peers import PEERS
from race import options
from servers import Server, running
from workloads import BIG_MIB, WORKLOADS, upload

SERVERS = {
    "get-4k": ["db", "local", "lighttpd"],
    "put-4k": ["db", "nginx"],
    "put-big": ["db", "local", "lighttpd"],
}

# Counts the requests or MiB that it has done.
Work = Callable[[Server], float]


def accounts(server: Server) -> list[float]:
    """Seconds so far: the server's in itself and in the kernel, the load generators', and the clock's."""
    generators = resource.getrusage(resource.RUSAGE_CHILDREN)
    return [*server.processor_seconds(), generators.ru_utime + generators.ru_stime, time.perf_counter()]


def cost(server: Server, work: Work) -> list[float]:
    os.sync()
    before = accounts(server)
    count = work(server)
    own, kernel, generator, elapsed = (now - then for now, then in zip(accounts(server), before, strict=True))
    micros = 1e6 / count
    return [(own + kernel) * micros, kernel * micros, generator * micros, elapsed * micros]


@contextlib.contextmanager
def next_round(workload: str, seconds: int) -> Iterator[Work]:
    if workload != "put-big":
        yield lambda server: WORKLOADS[workload](server, seconds).requests
        return
    # Without the download that checks it, which would count too.
    with random_file(BIG_MIB) as file:

        def send(server: Server) -> float:
            upload(server, f"/{uuid.uuid4().hex}", file)
            return BIG_MIB

        yield send


def rows_of(workload: str, rounds: int, seconds: int) -> Iterator[list[str]]:
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(running(name, PEERS.get(name))) for name in SERVERS[workload]]
        costs: dict[str, list[list[float]]] = {server.name: [] for server in servers}
        for _ in range(1 + rounds):
            with next_round(workload, seconds) as work:
                for server in servers:
                    costs[server.name].append(cost(server, work))
    # The first round makes the files.
    for name, (_, *counted) in costs.items():
        yield [f"{workload}, {name}", *(f"{statistics.median(each):,.0f}" for each in zip(*counted, strict=True))]


def main() -> None:
    parser = options(__doc__)
    parser.set_defaults(only=list(SERVERS))
    given = parser.parse_args()
    if not set(given.only) <= set(SERVERS):
        parser.error(f"--only takes {', '.join(SERVERS)}")
    rows = [row for workload in given.only for row in rows_of(workload, given.rounds, given.seconds)]
    print_table([["µs per request, or per MiB", "Server", "Its kernel part", "Load generator", "Elapsed"], *rows])


if __name__ == "__main__":
    with reporting_steal():
        main()
