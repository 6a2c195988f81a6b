"""Builds target/tuned/ourdav with a profile of the workloads and the mixed load, and races it."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from load import print_table, ratio, reporting_steal
from peers import PEERS
from race import options, print_ratios, race, rates_of
from servers import OURS, Command, Server, expect, running
from soak import CLIENTS, STORE_AND_FOLDER, start_clients
from workloads import WORKLOADS

HOME = Path("target/tuned").resolve()
BACKENDS = ["db", "local"]
FASTEST_PEERS = ["nginx", "lighttpd", "dav-server"]
MIXED_SECONDS = 30


def output_of(*command: str) -> str:
    return subprocess.check_output(command, text=True).strip()


def profile_merger() -> str:
    """The raw profile's format changes with LLVM, so the tool must match the compiler's."""
    major = re.findall(r"LLVM version: (\d+)", output_of("rustc", "-vV"))[0]
    from_rustup = Path(output_of("rustc", "--print", "target-libdir")).parent / "bin/llvm-profdata"
    for name in (str(from_rustup), f"llvm-profdata-{major}", "llvm-profdata"):
        if (found := shutil.which(name)) and f"version {major}." in output_of(found, "merge", "--version"):
            return found
    sys.exit(f"llvm-profdata of LLVM {major} is missing. Put it on the PATH, or run `rustup component add llvm-tools`.")


def build(flag: str) -> Path:
    # With a target named, the flag does not reach build scripts and macros.
    target = output_of("rustc", "--print", "host-tuple")
    command = ["cargo", "build", "--release", "--locked", "--package", "ourdav", "--target", target]
    flags = "\x1f".join([*os.environ.get("RUSTFLAGS", "").split(), flag])
    subprocess.run([*command, "--target-dir", HOME], env={**os.environ, "CARGO_ENCODED_RUSTFLAGS": flags}, check=True)
    return HOME / target / "release/ourdav"


def using(program: Path, command: Command) -> Command:
    return lambda home, port: [str(program), *command(home, port)[1:]]


@contextlib.contextmanager
def profiled(name: str, command: Command) -> Iterator[Server]:
    """A server writes its profile only when it ends cleanly."""
    with running(name, command) as server:
        yield server
        server.stop()
        expect(server.process.returncode == 0, f"the {name} server did not end cleanly")


def train(program: Path) -> None:
    for name in BACKENDS:
        with profiled(name, using(program, OURS[name])) as server:
            for workload in WORKLOADS.values():
                workload(server, 2)
    with profiled("mixed", using(program, STORE_AND_FOLDER)) as server, ThreadPoolExecutor(CLIENTS) as pool:
        for client in start_clients(pool, server, MIXED_SECONDS):
            client.result()


def build_tuned() -> Path:
    merger, raw, profile = profile_merger(), HOME / "raw", HOME / "merged.profdata"
    shutil.rmtree(raw, ignore_errors=True)
    train(build(f"-Cprofile-generate={raw}"))
    subprocess.run([merger, "merge", "--output", profile, raw], check=True)
    return Path(shutil.copy(build(f"-Cprofile-use={profile}"), HOME / "ourdav"))


def main() -> None:
    given = options(__doc__).parse_args()
    tuned = build_tuned()
    ours = {f"tuned {name}": using(tuned, command) for name, command in OURS.items()}
    commands = {name: OURS[name] for name in BACKENDS} | ours | {name: PEERS[name] for name in FASTEST_PEERS}
    with reporting_steal(), contextlib.ExitStack() as stack:
        rounds = race([stack.enter_context(running(*each)) for each in commands.items()], given)
        rows = [["Tuned against plain", *BACKENDS]]
        for workload, row in rounds.items():
            rates = rates_of(row)
            expect(all(map(all, rates.values())), f"{workload} got wrong answers")
            rows.append([workload, *(ratio(rates[f"tuned {name}"], rates[name]) for name in BACKENDS)])
        print_table(rows)
        print_ratios(rounds, list(ours), FASTEST_PEERS)
    print(f"The tuned program is {tuned}.")


if __name__ == "__main__":
    main()
