"""Makes load and measures it."""

import contextlib
import os
import random
import statistics
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from servers import LOGIN, Server, expect

MIB = 1 << 20

REPORT = """
done = function(summary, latency)
  local e = summary.errors
  print(summary.requests, summary.duration, summary.bytes, latency:percentile(99), e.status + e.connect + e.timeout)
end"""


@dataclass(frozen=True)
class Result:
    rate: float
    p99_ms: float | None = None

    def scaled(self, factor: float) -> "Result":
        return Result(self.rate * factor, self.p99_ms)


def median(results: Iterable[Result]) -> Result:
    ordered = sorted(results, key=lambda result: result.rate)
    return ordered[len(ordered) // 2]


def round_ratios(rates: Sequence[float], others: Sequence[float]) -> list[float]:
    """The rounds' own ratios, which the machine's drift cancels out of, from the least."""
    return sorted(rate / other for rate, other in zip(rates, others, strict=True) if other)


def ratio(rates: Sequence[float], others: Sequence[float]) -> str:
    """The median of the rounds' ratios, and their middle half."""
    ratios = round_ratios(rates, others)
    if not ratios:
        return ""
    quarter = len(ratios) // 4
    return f"{statistics.median(ratios):.2f}x ({ratios[quarter]:.2f}-{ratios[-1 - quarter]:.2f})"


def wrk(server: Server, seconds: int, connections: int, request: str, least_bytes: int = 0, setup: str = "") -> Result:
    """Sends the Lua expression `request`, in which n counts up. Answers must be 2xx, and on average long enough."""
    login = f'wrk.headers["Authorization"] = "{LOGIN}"'
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
        script.write(f"{login}\nlocal n = 0\n{setup}\nrequest = function() n = n + 1; return {request} end\n{REPORT}")
        script.flush()
        command = ["wrk", "-t1", f"-c{connections}", f"-d{seconds}s", "--timeout", "60s", "-s", script.name, server.url]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    count, micros, received, p99, errors = map(float, output.splitlines()[-1].split())
    expect(errors == 0 and received >= count * least_bytes, f"{server.name}: failed or short answers:\n{output}")
    return Result(count / micros * 1e6, p99 / 1000)


def content_of(folder: str, number: int, size: int) -> bytes:
    return random.Random(f"{folder}/{number}").randbytes(size)


def fill(server: Server, folder: str, count: int, size: int) -> None:
    """Makes `folder` with `count` different files, unless it has been made."""
    if folder in server.folders:
        return
    server.call("MKCOL", f"/{folder}/")

    def upload(first: int) -> None:
        with contextlib.closing(server.connect()) as connection:
            for number in range(first, count, 16):
                server.call("PUT", f"/{folder}/file-{number}.bin", content_of(folder, number, size), connection)

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(upload, range(16)))
    server.folders.add(folder)


def new_folder(server: Server) -> str:
    name = uuid.uuid4().hex
    server.call("MKCOL", f"/{name}/")
    return name


@contextlib.contextmanager
def random_file(mebibytes: int, folder: str | None = "/dev/shm") -> Iterator[str]:
    with tempfile.NamedTemporaryFile(dir=folder) as file:
        for _ in range(mebibytes):
            file.write(os.urandom(MIB))
        file.flush()
        yield file.name


def curl(server: Server, path: str, *options: str) -> list[str]:
    trust = ["--http1.1", "--cacert", str(server.certificate)] if server.certificate else []
    return ["curl", "-sSf", "--noproxy", "*", "-H", f"Authorization: {LOGIN}", *trust, *options, server.url + path]


def expect_content(server: Server, path: str, file: str) -> None:
    with subprocess.Popen(curl(server, path), stdout=subprocess.PIPE) as download:
        compared = subprocess.run(["cmp", "-s", file], stdin=download.stdout, check=False)
    expect(compared.returncode == 0, f"{server.name}: {path} is not what was uploaded")


def seconds_of(work: Callable[[], object], repeats: int = 1) -> float:
    """The median time."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


@contextlib.contextmanager
def reporting_steal() -> Iterator[None]:
    """A virtual machine whose host is busy measures the host: programs that wake threads suffer most."""

    def ticks() -> list[int]:
        return [int(word) for word in Path("/proc/stat").read_text().split()[1:9]]

    before = ticks()
    try:
        yield
    finally:
        spent = [now - then for now, then in zip(ticks(), before, strict=True)]
        if sum(spent) > 100:
            print(f"The host withheld {spent[-1] / sum(spent):.0%} of the processor time.")


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """As Markdown, with the first row as its head."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rule = ["-" * widths[0]] + ["-" * (width - 1) + ":" for width in widths[1:]]
    for first, *rest in [rows[0], rule, *rows[1:]]:
        cells = [first.ljust(widths[0])] + [cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True)]
        print("| " + " | ".join(cells) + " |")
    print(flush=True)
