"""What ourdav is meant to reach, and how a race compares with that."""

import statistics

from load import print_table, ratio, round_ratios

# The workload, our server, the peers of which the fastest counts, and the least ratio.
TARGETS = [
    ("get-4k", "db", ["lighttpd"], 1.0),
    ("get-4k", "local", ["lighttpd"], 0.8),
    ("stat", "db", ["nginx"], 1.2),
    ("stat", "local", ["nginx"], 1.0),
    ("list-10k", "db", ["nginx"], 3.0),
    ("list-10k", "local", ["nginx"], 1.2),
    ("get-big", "db", ["nginx"], 1.0),
    ("get-big", "local", ["nginx"], 1.2),
    ("put-4k", "db", ["nginx"], 1.0),
    ("put-4k", "local-nosync", ["nginx"], 1.0),
    ("put-big", "db", ["nginx", "lighttpd"], 0.8),
    ("put-big", "local-nosync", ["nginx", "lighttpd"], 1.0),
    ("copy-tree", "db", ["lighttpd"], 3.0),
]


def print_targets(rates: dict[str, dict[str, list[float]]]) -> None:
    """Takes the rounds' rates by workload and server. A target whose servers did not all run is left out."""
    rows = [["Target", "Peer", "At least", "Measured", "Holds"]]
    for workload, name, peers, least in TARGETS:
        row = rates.get(workload, {})
        if all(any(row.get(each, [])) for each in (name, *peers)):
            _, peer = max((statistics.median(row[each]), each) for each in peers)
            holds = "yes" if statistics.median(round_ratios(row[name], row[peer])) >= least else "no"
            rows.append([f"{workload}, {name}", peer, f"{least}x", ratio(row[name], row[peer]), holds])
    if rows[1:]:
        print_table(rows)
