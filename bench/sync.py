"""Measures a first sync by nextcloudcmd, and the poll of a sync client that has nothing to do."""

import argparse
import contextlib
import os
import resource
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from load import print_table, reporting_steal
from servers import PASSWORD, USER, Server, expect, running

FILES = f"/.ourdav/cloud/remote.php/dav/files/{USER}/"
ETAG = b"<propfind xmlns='DAV:'><prop><getetag/></prop></propfind>"
FILE_BYTES, FOLDER_FILES = 4096, 100
POLLS, ROUNDS = 1000, 5


def server_seconds(server: Server) -> float:
    """The processor time that it has used so far."""
    fields = [text.rpartition(")")[2].split() for text in server.about_processes("stat")]
    return sum(int(each[11]) + int(each[12]) for each in fields) / os.sysconf("SC_CLK_TCK")


def clients_seconds() -> float:
    """The processor time of the programs that have ended so far."""
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def sync(server: Server, folder: Path) -> list[str]:
    """The seconds that it takes: on the clock, of the client's processor time, and of the server's."""
    command = ["nextcloudcmd", "--silent", "--non-interactive", "--trust", "-u", USER, "-p", PASSWORD]
    variables = {"PATH": os.environ["PATH"], "HOME": str(server.home), "LC_ALL": "C.UTF-8"}
    os.sync()
    before = time.perf_counter(), clients_seconds(), server_seconds(server)
    subprocess.run([*command, str(folder), server.url], check=True, capture_output=True, env=variables)
    after = time.perf_counter(), clients_seconds(), server_seconds(server)
    return [f"{end - start:,.1f}" for start, end in zip(before, after, strict=True)]


def first_syncs(name: str, count: int) -> list[list[str]]:
    with running(name) as server:
        one, two = server.home / "one", server.home / "two"
        paths = [Path(str(number // FOLDER_FILES), f"file-{number}") for number in range(count)]
        for path in paths:
            (one / path).parent.mkdir(parents=True, exist_ok=True)
            (one / path).write_bytes(os.urandom(FILE_BYTES))
        two.mkdir()
        rows = [[f"{name}, up", *sync(server, one)], [f"{name}, down", *sync(server, two)]]
        expect(all((one / path).read_bytes() == (two / path).read_bytes() for path in paths), "the folders differ")
        return rows


def populate(server: Server, count: int) -> None:
    def fill(folder: int) -> None:
        with contextlib.closing(server.connect()) as connection:
            server.call("MKCOL", f"/{folder}/", over=connection)
            for number in range(FOLDER_FILES):
                server.call("PUT", f"/{folder}/{number}", os.urandom(100), over=connection)

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(fill, range(count // FOLDER_FILES)))


def poll(server: Server) -> float:
    """The microseconds that one takes, over a connection that is kept alive."""
    with contextlib.closing(server.connect()) as connection:
        first = server.call("PROPFIND", FILES, ETAG, over=connection, Depth="0")
        started = time.perf_counter()
        for _ in range(POLLS):
            expect(server.call("PROPFIND", FILES, ETAG, over=connection, Depth="0") == first, "an idle ETag changed")
        return (time.perf_counter() - started) / POLLS * 1e6


def idle_polls(name: str, counts: list[int]) -> list[list[str]]:
    """The two sizes take turns."""
    with running(name) as small, running(name) as large:
        servers, firsts = (small, large), []
        for server, count in zip(servers, counts, strict=True):
            populate(server, count)
            started = time.perf_counter()
            server.call("PROPFIND", FILES, ETAG, Depth="0")
            firsts.append((time.perf_counter() - started) * 1e6)
        os.sync()
        before = [server_seconds(server) for server in servers]
        rounds = [[poll(server) for server in servers] for _ in range(ROUNDS)]
        used = [
            (server_seconds(it) - start) / (POLLS * ROUNDS) * 1e6 for it, start in zip(servers, before, strict=True)
        ]
    times = [statistics.median(each) for each in zip(*rounds, strict=True)]
    figures = {"the first poll": firsts, "a later poll": times, "its processor time in the server": used}
    return [[f"{name}, {what}", *(f"{each:,.0f}" for each in both)] for what, both in figures.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--servers", type=lambda text: text.split(","), default=["db-home", "local-home"], metavar="A,B"
    )
    parser.add_argument("--files", type=int, default=10_000, help="in the first sync")
    parser.add_argument("--polled", type=int, nargs=2, default=[1000, 100_000], help="files, in whole hundreds")
    given = parser.parse_args()
    head = [f"First sync of {given.files:,} files of 4 KiB, seconds", "In all", "Client's processor", "Server's"]
    print_table([head, *(row for name in given.servers for row in first_syncs(name, given.files))])
    head = ["Idle poll, microseconds", *(f"{count:,} files" for count in given.polled)]
    print_table([head, *(row for name in given.servers for row in idle_polls(name, given.polled))])


if __name__ == "__main__":
    with reporting_steal():
        main()
