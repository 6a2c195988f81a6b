"""Measures the cost of operations at two sizes, and memory under large transfers."""

import argparse
import contextlib
import itertools
import os
import re
import resource
import socket
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from load import (
    MIB,
    Result,
    curl,
    expect_content,
    fill,
    median,
    print_table,
    random_file,
    reporting_steal,
    seconds_of,
    wrk,
)
from peers import PEERS
from population import at_random, populate
from servers import LOGIN, Server, expect, lock_body, running
from workloads import BIG_MIB, each_file, get_4k, get_big, listing, put_4k, put_big, upload

SECONDS, ROUNDS = 1, 7
# For what takes long, or changes the size that it is measured at.
FEW_ROUNDS = 3
STALL_SECONDS = 8

Row = tuple[str, float, float]
Load = Callable[[], Result]


def settled(load: Load) -> Result:
    """Keeps the writes of one turn from slowing the next."""
    os.sync()
    return load()


def let_the_disk_rest() -> None:
    """After gigabytes are deleted, a disk that discards them stalls every program's syncs for some seconds."""
    os.sync()
    time.sleep(15)


def compared(name: str, small: Load, large: Load, *, turns: int = ROUNDS) -> Row:
    """The median rates of the two, which take turns."""
    rounds = [(settled(small), settled(large)) for _ in range(turns)]
    return name, median(pair[0] for pair in rounds).rate, median(pair[1] for pair in rounds).rate


@contextlib.contextmanager
def pair_of(name: str) -> Iterator[tuple[Server, Server]]:
    with running(name) as small, running(name) as large:
        yield small, large


def folders() -> Iterator[Row]:
    """Folders of 10,000 and 100,000 entries"""
    for name in ("db", "local"):
        with running(name) as server:
            small, large = (partial(listing, server, SECONDS, count) for count in (10_000, 100_000))
            yield compared(f"{name}: listing, entries/s", small, large, turns=FEW_ROUNDS)
            small, large = (partial(put_4k, server, 1, folder=f"many-{count}") for count in (10_000, 100_000))
            yield compared(f"{name}: put-4k into it, requests/s", small, large, turns=FEW_ROUNDS)


def restart(server: Server) -> float:
    server.stop()
    return 1000 * (seconds_of(server.start) + seconds_of(lambda: server.call("PROPFIND", "/", Depth="0")))


def stores() -> Iterator[Row]:
    """Stores of 100,000 and 1,000,000 files"""
    with pair_of("db") as (small, large):
        populate(small, 100_000)
        populate(large, 1_000_000)
        for method in ("GET", "PROPFIND"):
            loads = partial(at_random, small, method, 100_000), partial(at_random, large, method, 1_000_000)
            yield compared(f"{method} of any file, requests/s", *loads)
        yield compared("put-4k, requests/s", partial(put_4k, small, SECONDS), partial(put_4k, large, SECONDS))
        yield compared("put-big, MiB/s", partial(put_big, small, SECONDS), partial(put_big, large, SECONDS))
        yield "peak memory, MiB", small.memory(), large.memory()
        yield "start to first answer, ms", restart(small), restart(large)


def evict(path: Path) -> None:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def with_catalog(server: Server, load: Load, *, is_cached: bool) -> Result:
    (Path.read_bytes if is_cached else evict)(server.home / "store/catalog.redb")
    return load()


def catalogs() -> Iterator[Row]:
    """A catalog in the page cache, and on the disk"""
    with running("db") as server:
        populate(server, 100_000)
        for label, workload in (("put-big, MiB/s", put_big), ("put-4k, requests/s", put_4k)):
            load = partial(with_catalog, server, partial(workload, server, SECONDS))
            yield compared(label, partial(load, is_cached=True), partial(load, is_cached=False))


def connections() -> Iterator[Row]:
    """32 and 320 connections"""
    for name in ("db", "local"):
        with running(name) as server:
            for label, load in (("get-4k", get_4k), ("put-4k", put_4k)):
                few, many = (partial(load, server, SECONDS, count) for count in (32, 320))
                yield compared(f"{name}: {label}, requests/s", few, many)
    with running("lighttpd", PEERS["lighttpd"]) as peer:
        yield compared("lighttpd: get-4k, requests/s", *(partial(get_4k, peer, SECONDS, count) for count in (32, 320)))


def locks() -> Iterator[Row]:
    """100 and 1,000 locks"""
    with pair_of("db") as (few, many):
        for server, count in ((few, 100), (many, 1000)):
            fill(server, "many-10000", 10_000, 16)
            for number in range(count):
                server.call("LOCK", f"/many-10000/file-{number}.bin", lock_body("exclusive"), Timeout="Second-3600")
        yield compared("put-4k, requests/s", partial(put_4k, few, SECONDS), partial(put_4k, many, SECONDS))
        yield compared("listing their folder, entries/s", *(partial(listing, each, SECONDS) for each in (few, many)))


def beside_upload(name: str, file: str) -> dict[str, tuple[float, float]]:
    """On a new server, since a store that has the file would write nothing."""
    with running(name, PEERS.get(name)) as server:
        loads: dict[str, Load] = {"get-4k": partial(get_4k, server, 1, 4)}
        # A peer's writes wait for no sync, so they would be no control.
        if name not in PEERS:
            loads["put-4k"] = partial(put_4k, server, 1, 4)
        get_4k(server, 1, 4)
        let_the_disk_rest()
        alone = {label: load() for label, load in loads.items()}
        with subprocess.Popen(curl(server, "/large", "-o", os.devnull, "-T", file)) as large:
            beside = {label: load() for label, load in loads.items()}
            expect(large.poll() is None, "the upload ended too soon")
        expect(large.returncode == 0, "the upload failed")
    p99s = {f"{label}, p99 in ms": (alone[label].p99_ms or 0, beside[label].p99_ms or 0) for label in loads}
    return p99s | {f"{label}, requests/s": (alone[label].rate, beside[label].rate) for label in loads}


def uploads() -> Iterator[Row]:
    """Alone, and beside a large upload"""
    with random_file(4096) as file:
        for name in ("db", "local", "nginx", "lighttpd"):
            rounds = [beside_upload(name, file) for _ in range(FEW_ROUNDS)]
            for label in rounds[0]:
                alone, beside = (statistics.median(each[label][case] for each in rounds) for case in (0, 1))
                yield f"{name}: {label}", alone, beside


def worst_second(server: Server, command: list[str]) -> float:
    """The highest p99 of put-4k in any second of the command, whose last sync is what would stall it."""
    let_the_disk_rest()
    seconds: list[float] = []
    with subprocess.Popen(command) as large:
        while not seconds or large.poll() is None:
            seconds.append(put_4k(server, 1, 4).p99_ms or 0)
    expect(large.returncode == 0, f"{server.name}: the large write failed")
    return max(seconds)


def rewrite_latencies(file: str) -> dict[str, float]:
    with running("local") as server:
        server.call("PUT", "/large", bytes(2 * MIB))
        rest = f"Content-Range: bytes {2 * MIB}-{2 * MIB + os.path.getsize(file) - 1}/*"
        return {
            "alone": worst_second(server, ["sleep", "2"]),
            "resumed upload": worst_second(server, curl(server, "/large", "-H", rest, "-T", file)),
            "COPY": worst_second(server, curl(server, "/large", "-X", "COPY", "-H", "Destination: /copy")),
            "DELETE": worst_second(server, curl(server, "/copy", "-X", "DELETE")),
            "rm": worst_second(server, ["sh", "-c", 'rm "$0/large" && sync "$0"', f"{server.home}/root"]),
        }


def copies() -> Iterator[Row]:
    """Alone, and beside 1 GiB that a folder copies or frees"""
    with random_file(1024) as file:
        rounds = [rewrite_latencies(file) for _ in range(FEW_ROUNDS)]
    for case in ("resumed upload", "COPY", "DELETE", "rm"):
        alone, beside = (statistics.median(each[key] for each in rounds) for key in ("alone", case))
        yield f"{case}: put-4k, worst second's p99 in ms", alone, beside


def get_4k_beside(server: Server, other: Load) -> Result:
    with ThreadPoolExecutor(1) as pool:
        running_beside = pool.submit(other)
        small = get_4k(server, SECONDS, 4)
        running_beside.result()
    return small


def downloads() -> Iterator[Row]:
    """Alone, and beside two large downloads"""
    for name in ("db", "local"):
        with running(name) as server:
            get_big(server, SECONDS)
            large = partial(each_file, server, 2 * SECONDS, 2, "GET", "big", 2, 64 * MIB)
            loads: list[Load] = [partial(get_4k, server, SECONDS, 4), partial(get_4k_beside, server, large)]
            rounds = [[settled(load).p99_ms or 0 for load in loads] for _ in range(ROUNDS)]
        alone, beside = map(statistics.median, zip(*rounds, strict=True))
        yield f"{name}: get-4k, p99 in ms", alone, beside


def writes() -> Iterator[Row]:
    """Alone, and beside put-4k"""
    for name in ("db", "local"):
        with running(name) as server:
            beside = partial(get_4k_beside, server, partial(put_4k, server, 2 * SECONDS, 4))
            yield compared(f"{name}: get-4k, requests/s", partial(get_4k, server, SECONDS, 4), beside)


@contextlib.contextmanager
def with_large_file(name: str) -> Iterator[Server]:
    with running(name, PEERS.get(name)) as server:
        with random_file(BIG_MIB) as file:
            upload(server, "/large", file)
            expect_content(server, "/large", file)
        yield server


def download(server: Server) -> Result:
    command = curl(server, "/large", "-o", os.devnull)
    return Result(BIG_MIB / seconds_of(lambda: subprocess.run(command, check=True)))


def restarts() -> Iterator[Row]:
    """A download repeated, and after a restart"""
    with with_large_file("db") as server:

        def first_download() -> Result:
            restart(server)
            return download(server)

        yield compared("db: from the page cache, MiB/s", partial(download, server), first_download)


def cold_download(server: Server) -> Result:
    for path in (*server.home.glob("store/*.log"), *server.home.glob("root/large")):
        evict(path)
    return download(server)


def evictions() -> Iterator[Row]:
    """One download from the page cache, and from the disk"""
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(with_large_file(name)) for name in ("db", "local", "nginx", "lighttpd")]
        loads = [partial(load, server) for server in servers for load in (cold_download, download)]
        rounds = [[settled(load) for load in loads] for _ in range(ROUNDS)]
    rates = [median(results).rate for results in zip(*rounds, strict=True)]
    for server, cold, cached in zip(servers, rates[::2], rates[1::2], strict=True):
        yield f"{server.name}, MiB/s", cached, cold


def sync_report(server: Server, token: bytes) -> bytes:
    level = b"<sync-level>infinite</sync-level><prop><getetag/></prop>"
    body = b"<sync-collection xmlns='DAV:'><sync-token>%s</sync-token>%s</sync-collection>" % (token, level)
    return server.call("REPORT", "/", body)


def history_times(count: int) -> tuple[float, float]:
    with running("db") as server:
        populate(server, count)
        names = map(str, itertools.count())
        snapshot = seconds_of(lambda: server.run("snapshot", "create", "{store}", next(names)), 21)
        wanted = b"<propfind xmlns='DAV:'><prop><sync-token/></prop></propfind>"
        token = re.findall(rb">(urn:[^<]+)<", server.call("PROPFIND", "/", wanted, Depth="0"))[0]
        for number in range(10):
            server.call("PUT", f"/0/{number}", b"changed")
        expect(sync_report(server, token).count(b"<D:response>") == 10, "a wrong report")
        return 1000 * snapshot, 1000 * seconds_of(lambda: sync_report(server, token), 201)


def history() -> Iterator[Row]:
    """History with 1,000 and 100,000 files"""
    small, large = history_times(1000), history_times(100_000)
    yield "`ourdav snapshot create`, ms", small[0], large[0]
    yield "sync report of 10 changes, ms", small[1], large[1]


def versions() -> Iterator[Row]:
    """A file with 1 and 10,000 versions"""
    with running("db") as server, contextlib.closing(server.connect()) as connection:
        for count in (1, 10_000):
            server.call("MKCOL", f"/{count}/")
            for number in range(count + 1):
                server.call("PUT", f"/{count}/file", b"%d" % number, connection)
        requests = (f'wrk.format("PROPFIND", "/{count}/")' for count in (1, 10_000))
        few, many = (partial(wrk, server, SECONDS, 8, each, 500, 'wrk.headers["Depth"] = "1"') for each in requests)
        yield compared("listing its folder, requests/s", few, many)


def peaks(name: str, file: str) -> tuple[float, float]:
    with running(name) as server:
        subprocess.run(curl(server, "/large", "-o", os.devnull, "-T", file), check=True)
        expect_content(server, "/large", file)
        transfer = server.memory()
        fill(server, "many-100000", 100_000, 16)
        restart(server)
        listing(server, SECONDS, 100_000)
        return transfer, server.memory()


def memory() -> Iterator[Row]:
    """Peak memory in MiB, of local and db"""
    with random_file(4096, None) as file:
        local, db = peaks("local", file), peaks("db", file)
    yield "4 GiB up and down", local[0], db[0]
    yield "listing 100,000 entries", local[1], db[1]


def small_socket(server: Server) -> socket.socket:
    """With the usual buffers, a crowd that is held back would use up the kernel's memory for sockets."""
    wire = socket.socket()
    for buffer in (socket.SO_SNDBUF, socket.SO_RCVBUF):
        wire.setsockopt(socket.SOL_SOCKET, buffer, 64 << 10)
    wire.connect(("127.0.0.1", server.port))
    wire.settimeout(0)
    return wire


def with_crowd(name: str, count: int, start: bytes) -> tuple[float, float]:
    """Each connection sends as much of `start` as the server takes, and reads nothing."""
    with running(name) as server, contextlib.ExitStack() as crowd:
        server.call("PUT", "/large", os.urandom(32 * MIB))
        server.call("PUT", "/small", b"served")
        at_rest = server.memory()
        unsent = {crowd.enter_context(small_socket(server)): memoryview(start) for _ in range(count)}
        deadline = time.monotonic() + STALL_SECONDS
        while time.monotonic() < deadline:
            for wire, rest in unsent.items():
                with contextlib.suppress(BlockingIOError):
                    unsent[wire] = rest[wire.send(rest) :]
            time.sleep(0.05)
        expect(server.call("GET", "/small") == b"served", "a wrong answer beside the crowd")
        return at_rest, server.memory()


def stalls() -> Iterator[Row]:
    """Peak memory in MiB, at rest and with a crowd that stalls"""
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))

    def head(line: str, length: int) -> bytes:
        return f"{line} HTTP/1.1\r\nHost: h\r\nAuthorization: {LOGIN}\r\nContent-Length: {length}\r\n\r\n".encode()

    for name in ("db", "local"):
        yield f"{name}: 2,000 uploads", *with_crowd(name, 2000, head("PUT /new", 5 * MIB) + os.urandom(MIB))
        yield f"{name}: 2,000 downloads", *with_crowd(name, 2000, head("GET /large", 0))
    yield "1,000 XML bodies", *with_crowd("db", 1000, head("PROPFIND /", 2 * MIB) + bytes(2 * MIB - 1))
    yield "2,000 heads", *with_crowd("db", 2000, b"GET / HTTP/1.1\r\nX: " + 250_000 * b"x")


def main() -> None:
    sizes = folders, stores, catalogs, connections, locks
    others = writes, uploads, copies, downloads, restarts, evictions, history, versions, memory, stalls
    parts = {part.__name__: part for part in (*sizes, *others)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", type=lambda text: text.split(","), default=list(parts), metavar=",".join(parts))
    for name in parser.parse_args().only:
        rows = [
            [label, *(f"{value:,.{0 if value >= 30 else 2}f}" for value in (first, second)), f"{second / first:.2f}x"]
            for label, first, second in parts[name]()
        ]
        print_table([[parts[name].__doc__ or name, "First", "Second", "Ratio"], *rows])


if __name__ == "__main__":
    with reporting_steal():
        main()
