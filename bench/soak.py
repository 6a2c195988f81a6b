"""A bounded mixed load with dropped connections. Memory and descriptors must stay flat, and `check` clean."""

import argparse
import collections
import contextlib
import os
import random
import socket
import statistics
import struct
import time
from concurrent.futures import Future, ThreadPoolExecutor

from load import print_table
from population import at_random, populate
from servers import LOGIN, Server, expect, lock_body, ourdav, running

CLIENTS, NAMES, PERIODS = 8, 40, 10
STORED_FILES, MOST_MIB = 200_000, 128
STORE_AND_FOLDER = ourdav("db:{home}/store", "--mount", "/disk={home}/root", "--history", "10s")
SIZES = [0, 100, 4096, 4096, 70_000, 300_000, 3_000_000]
PATCH = b"<propertyupdate xmlns='DAV:'><set><prop><p xmlns='urn:x'>%d</p></prop></set></propertyupdate>"


class Client:
    """Works in a folder of its own, so it knows what each file must hold."""

    def __init__(self, server: Server, number: int) -> None:
        self.server, self.random, self.connection = server, random.Random(number), server.connect()
        self.folder = f"/{'disk/' * (number % 2)}client-{number}/"
        self.files: dict[str, bytes] = {}
        self.call("MKCOL", self.folder)

    def call(self, method: str, path: str, body: bytes = b"", **headers: str) -> bytes:
        return self.server.call(method, path, body, self.connection, **headers)

    def drop(self, method: str, path: str, rest: bytes) -> None:
        with socket.create_connection(("127.0.0.1", self.server.port)) as wire:
            wire.sendall(f"{method} {path} HTTP/1.1\r\nHost: x\r\nAuthorization: {LOGIN}\r\n".encode() + rest)
            time.sleep(self.random.random() / 200)
            wire.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", self.random.randrange(2), 0))

    def step(self) -> str:
        path, other = (f"{self.folder}{number}" for number in self.random.sample(range(NAMES), 2))
        kinds = ["PUT", "GET", "GET", "PROPFIND", "PROPPATCH", "COPY", "MOVE", "DELETE", "LOCK", "zip", "drop", "drop"]
        kind = self.random.choice(kinds) if path in self.files else "PUT"
        if kind == "PUT":
            self.files[path] = self.random.randbytes(self.random.choice(SIZES))
            self.call(kind, path, self.files[path])
        elif kind == "GET":
            expect(self.call(kind, path) == self.files[path], f"{path} has the wrong content")
        elif kind == "PROPFIND":
            listed = self.call(kind, self.folder, Depth="1").count(b"<D:response>")
            expect(listed == len(self.files) + 1, f"{self.folder} has the wrong members")
        elif kind == "PROPPATCH":
            self.call(kind, path, PATCH % self.random.randrange(1000))
        elif kind in ("COPY", "MOVE"):
            self.call(kind, path, Destination=other)
            self.files[other] = self.files.pop(path) if kind == "MOVE" else self.files[path]
        elif kind == "DELETE":
            self.call(kind, path)
            del self.files[path]
        elif kind == "LOCK":
            token = (
                self.call(kind, path, lock_body("shared")).split(b"<D:locktoken><D:href>")[1].split(b"<")[0].decode()
            )
            self.call("UNLOCK", path, b"", **{"Lock-Token": f"<{token}>"})
        elif kind == "zip":
            self.drop("GET", f"{self.folder}?zip", b"\r\n")
        else:
            upload = b"Content-Length: 9000000\r\n\r\n" + self.random.randbytes(self.random.choice(SIZES))
            self.drop(*self.random.choice([("PUT", path, upload), ("GET", path, b"\r\n"), ("GET", path, b"X: cut")]))
        return kind

    def work(self, until: float) -> collections.Counter[str]:
        done: collections.Counter[str] = collections.Counter()
        with contextlib.closing(self.connection):
            while time.monotonic() < until:
                done[self.step()] += 1
        return done


def descriptors(server: Server) -> int:
    return len(os.listdir(f"/proc/{server.process.pid}/fd"))


def start_clients(pool: ThreadPoolExecutor, server: Server, seconds: int) -> list[Future[collections.Counter[str]]]:
    until = time.monotonic() + seconds
    return [pool.submit(Client(server, number).work, until) for number in range(CLIENTS)]


def fill_caches(server: Server) -> None:
    """The mixed load alone would take half an hour to fill them, and look like a leak until then."""
    populate(server, STORED_FILES)
    at_random(server, "GET", STORED_FILES, seconds=10)


def watch(server: Server, seconds: float) -> tuple[float, float]:
    """The median MiB and descriptors."""
    samples = []
    for _ in range(20):
        time.sleep(seconds / 20)
        samples.append((server.memory("VmRSS"), descriptors(server)))
    return statistics.median(sample[0] for sample in samples), statistics.median(sample[1] for sample in samples)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600)
    seconds = parser.parse_args().seconds
    with running("soak", STORE_AND_FOLDER) as server, ThreadPoolExecutor(CLIENTS) as pool:
        fill_caches(server)
        clients = start_clients(pool, server, seconds)
        periods = [watch(server, seconds / PERIODS) for _ in range(PERIODS)]
        done = sum((client.result() for client in clients), collections.Counter[str]())
        memory, handles = zip(*periods, strict=True)
        rows = [["Tenth of the run", *map(str, range(1, PERIODS + 1))]]
        rows += [[name, *(f"{n:.0f}" for n in row)] for name, row in (("MiB", memory), ("Descriptors", handles))]
        print_table(rows)
        print(f"{done.total():,} operations, {done['drop'] + done['zip']:,} of them dropped.")
        peak = server.memory()
        print(f"The peak was {peak:.0f} MiB.")
        print(server.run("check", "{store}"), end="")
        expect(max(memory[5:]) < 1.25 * max(memory[:5]), "memory grows")
        expect(peak < MOST_MIB, "too much memory")
        expect(max(handles[5:]) < max(handles[:5]) + 20, "descriptors grow")
        expect("panicked" not in (server.home / "log").read_text(), "a panic")


if __name__ == "__main__":
    main()
