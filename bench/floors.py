"""Compares ourdav with bare programs that do only the part of the work which nothing can avoid."""

import contextlib
import os
import resource
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial

from load import MIB, print_table, random_file, ratio, reporting_steal
from peers import PEERS, bare_store
from race import attempt, options
from servers import Server, running
from workloads import BIG_MIB, checked_upload, each_file, upload

# The workload, our server, what the bare program does, and the fastest peer.
FLOORS = [
    ("get-4k", "db", "memory", "lighttpd"),
    ("get-4k", "local", "file", "lighttpd"),
    ("stat", "db", "memory", "nginx"),
    ("stat", "local", "file", "nginx"),
    ("get-big", "db", "hashed", "dav-server"),
    ("put-4k", "local", "sync loop", "nginx"),
    ("put-big", "db", "chunks", "lighttpd"),
    ("put-big", "db", "sync loop", "nginx"),
    ("put-big", "local", "sync loop", "nginx"),
    ("put-big", "db", "stream", "nginx"),
    ("put-big", "local", "stream", "nginx"),
    ("put-big", "db", "chunks", "warm lighttpd"),
    ("put-big", "db", "stream", "warm lighttpd"),
    ("put-big", "local-nosync", "unsynced", "warm lighttpd"),
    ("put-big", "local-nosync", "nothing", "warm lighttpd"),
]


def loop(program: str, beside: Server, *numbers: int) -> float:
    """Its files stay until the end, as the server's do: deleting them would change the next round."""
    return float(subprocess.check_output([program, tempfile.mkdtemp(dir=beside.home), *map(str, numbers)]))


def upload_only(store: Server) -> float:
    with random_file(BIG_MIB) as file:
        return upload(store, "/file", file)


def warm_upload(peer: Server) -> float:
    """Into the memory that a deleted upload has just freed, which a virtual machine's host need not provide anew."""
    os.sync()
    with random_file(BIG_MIB) as file:
        upload(peer, "/warming", file)
        peer.call("DELETE", "/warming")
        return checked_upload(peer, file)


def peer_rate(workload: str, peer: Server, seconds: int) -> float:
    return warm_upload(peer) if peer.name.startswith("warm ") else attempt(workload, peer, seconds).rate


def bare_program(
    stack: contextlib.ExitStack, workload: str, work: str, peer: Server, seconds: int
) -> Callable[[], float]:
    if workload == "put-4k":
        return partial(loop, "sync-loop", peer, 32, 10_000, 4096)
    if work == "stream":
        return partial(loop, "stream-loop", peer, BIG_MIB)
    if work in ("chunks", "unsynced", "nothing"):
        store = stack.enter_context(running("bare", partial(bare_store, work=work)))
        return partial(upload_only, store)
    if workload == "put-big":
        return lambda: BIG_MIB * loop("sync-loop", peer, 1, 1, BIG_MIB * MIB)
    # It serves the files that this gives the peer.
    attempt(workload, peer, 1)
    bare = stack.enter_context(running("bare", lambda _, port: ["bare-server", str(port), f"{peer.home}/root", work]))
    if workload == "get-big":
        return lambda: 64 * each_file(bare, seconds, 2, "GET", "big", 2, 64 * MIB).rate
    method, least = ("GET", 4096) if workload == "get-4k" else ("PROPFIND", 200)
    return lambda: each_file(bare, seconds, 32, method, "small", 1000, least).rate


def main() -> None:
    given = options(__doc__).parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    rows = [["Against a bare program", "It does", "ourdav", "Bare", "Peer", "ourdav/bare", "Bare/peer"]]
    for workload, name, work, peer_name in (floor for floor in FLOORS if floor[0] in given.only):
        with contextlib.ExitStack() as stack:
            server = stack.enter_context(running(name))
            peer = stack.enter_context(running(peer_name, PEERS[peer_name.removeprefix("warm ")]))
            measure, turns = bare_program(stack, workload, work, peer, given.seconds), []
            for _ in range(given.rounds):
                rates = attempt(workload, server, given.seconds).rate, peer_rate(workload, peer, given.seconds)
                os.sync()
                turns.append((rates[0], measure(), rates[1]))
        ours, bare, theirs = zip(*turns, strict=True)
        medians = (f"{statistics.median(rates):,.0f}" for rates in (ours, bare, theirs))
        rows.append([f"{workload}, {name}; {peer_name}", work, *medians, ratio(ours, bare), ratio(bare, theirs)])
    print_table(rows)


if __name__ == "__main__":
    with reporting_steal():
        main()
