"""Runs the same workloads against ourdav and its peers, taking turns, and prints the medians.

Ratios are against the first peer in --servers.
"""

import argparse
import contextlib
import os
import sys

from load import Result, median, print_table, ratio, reporting_steal
from peers import PEERS
from servers import OURS, Server, WrongAnswer, running
from workloads import WORKLOADS

HOUSEHOLD = ["db-home", "local-home", "nginx-home", "lighttpd-home", "apache-home"]

# By workload and server.
Rounds = dict[str, dict[str, list[Result]]]
Table = dict[str, dict[str, Result]]


def options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", type=lambda text: text.split(","), default=list(WORKLOADS), metavar="A,B")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=3)
    return parser


def attempt(workload: str, server: Server, seconds: int) -> Result:
    os.sync()
    try:
        return WORKLOADS[workload](server, seconds)
    except WrongAnswer as error:
        print(f"{workload}: {error}", file=sys.stderr)
        return Result(0)


def race(servers: list[Server], given: argparse.Namespace) -> Rounds:
    table = {}
    for workload in given.only:
        rounds = [[attempt(workload, server, given.seconds) for server in servers] for _ in range(given.rounds)]
        table[workload] = {server.name: [turns[n] for turns in rounds] for n, server in enumerate(servers)}
    return table


def medians(rounds: Rounds) -> Table:
    return {workload: {name: median(results) for name, results in row.items()} for workload, row in rounds.items()}


def rates_of(row: dict[str, list[Result]]) -> dict[str, list[float]]:
    return {name: [result.rate for result in results] for name, results in row.items()}


def print_results(table: Table, names: list[str], more: list[list[str]]) -> None:
    rates = [
        [
            f"{workload}, {WORKLOADS[workload].__doc__}",
            *(f"{r.rate:,.0f}" if r.rate else "failed" for r in row.values()),
        ]
        for workload, row in table.items()
    ]
    print_table([["Rate", *names], *rates, *more])
    latencies = [
        [workload, *(f"{result.p99_ms:,.1f}" if result.p99_ms else "" for result in row.values())]
        for workload, row in table.items()
        if any(result.p99_ms for result in row.values())
    ]
    print_table([["p99 latency, ms", *names], *latencies])


def print_ratios(rounds: Rounds, ours: list[str], peer: str) -> None:
    rows = [[f"Against {peer}", *ours]]
    for workload, row in rounds.items():
        rates = rates_of(row)
        rows.append([workload, *(ratio(rates[name], rates[peer]) for name in ours)])
    print_table(rows)


def main() -> None:
    parser = options(__doc__)
    parser.add_argument("--servers", type=lambda text: text.split(","), default=HOUSEHOLD, metavar="A,B")
    given = parser.parse_args()
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(running(name, PEERS.get(name))) for name in given.servers]
        idle = ["Idle memory, MiB", *(f"{server.memory('VmRSS'):.0f}" for server in servers)]
        rounds = race(servers, given)
        table = medians(rounds)
        print_results(table, given.servers, [idle, ["Peak memory, MiB", *(f"{s.memory():.0f}" for s in servers)]])
        ours = [name for name in given.servers if name in OURS]
        if peers := [name for name in given.servers if name in PEERS]:
            print_ratios(rounds, ours, peers[0])
    sys.exit(any(result.rate == 0 for row in rounds.values() for name in ours for result in row[name]))


if __name__ == "__main__":
    with reporting_steal():
        main()
