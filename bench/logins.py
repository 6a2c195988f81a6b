"""Fetches small files with a cached Basic login and with a session, taking turns, and prints the medians."""

import argparse
import statistics

from load import print_table, ratio, reporting_steal
from servers import running
from workloads import get_4k, get_4k_in_session


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--servers", type=lambda text: text.split(","), default=["db-home", "db"], metavar="A,B")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seconds", type=int, default=2)
    given = parser.parse_args()
    rows = [["get-4k, requests/s", "Basic", "Session", "Session against Basic"]]
    for name in given.servers:
        basic, session = [], []
        with running(name) as server:
            for _ in range(given.rounds):
                basic.append(get_4k(server, given.seconds).rate)
                session.append(get_4k_in_session(server, given.seconds).rate)
        rows.append([name, *(f"{statistics.median(rates):,.0f}" for rates in (basic, session)), ratio(session, basic)])
    print_table(rows)


if __name__ == "__main__":
    with reporting_steal():
        main()
