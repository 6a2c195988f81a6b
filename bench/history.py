"""Overwrites small files in a plain folder with history and without, taking turns, and prints the medians."""

import argparse
import os
import statistics

from load import print_table, ratio, reporting_steal
from servers import ourdav, running
from workloads import overwrite_4k


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seconds", type=int, default=2)
    given = parser.parse_args()
    rows = [["overwrite-4k, requests/s", "Without history", "With history", "With against without"]]
    with running("no history", ourdav("{home}/root", "--history", "off")) as bare, running("local") as keeping:
        for connections in (1, 32):
            without: list[float] = []
            kept: list[float] = []
            for _ in range(given.rounds):
                for server, rates in ((bare, without), (keeping, kept)):
                    os.sync()
                    rates.append(overwrite_4k(server, given.seconds, connections).rate)
            medians = (f"{statistics.median(rates):,.0f}" for rates in (without, kept))
            rows.append([f"{connections} at once", *medians, ratio(kept, without)])
    print_table(rows)


if __name__ == "__main__":
    with reporting_steal():
        main()
