"""Puts 2 ms between the nodes and PostgreSQL, counts round trips, and races 32 writers against one."""

import argparse
import asyncio
import contextlib
import os
import selectors
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import cast

from cluster import postgres
from load import new_folder, print_table, reporting_steal, wrk
from servers import Command, Server, lock_body, ourdav, running, written

DELAY = 0.002
WRITERS = 32
# A path four names deep.
FOLDER = "/a/b/c"
LIMITS = 'quota = "50GB"\nrules = [{ path = "/", write = "*" }, { path = "/private", write = "bob" }]'


class Proxy:
    """A loopback proxy that holds back what clients send."""

    def __init__(self, target: int) -> None:
        self.target, self.round_trips = target, 0
        # The default selector rounds its waits up to whole milliseconds.
        self.loop = asyncio.SelectorEventLoop(selectors.SelectSelector())
        listener = self.loop.run_until_complete(self.loop.create_server(lambda: ClientSide(self), "127.0.0.1", 0))
        self.port: int = listener.sockets[0].getsockname()[1]
        threading.Thread(target=self.loop.run_forever, daemon=True).start()


class ClientSide(asyncio.Protocol):
    """A client's connection. A round trip begins whenever it speaks again after an answer."""

    client: asyncio.Transport
    server: asyncio.Transport

    def __init__(self, proxy: Proxy) -> None:
        self.proxy, self.is_answered = proxy, True

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.client = cast(asyncio.Transport, transport)
        self.client.pause_reading()
        self.connecting = self.proxy.loop.create_task(self.connect())

    async def connect(self) -> None:
        self.server, _ = await self.proxy.loop.create_connection(
            lambda: ServerSide(self), "127.0.0.1", self.proxy.target
        )
        self.client.resume_reading()

    def data_received(self, data: bytes) -> None:
        self.proxy.round_trips += self.is_answered
        self.is_answered = False
        self.proxy.loop.call_later(DELAY, self.server.write, data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.proxy.loop.call_later(DELAY, self.server.close)


class ServerSide(asyncio.Protocol):
    def __init__(self, other: ClientSide) -> None:
        self.other = other

    def data_received(self, data: bytes) -> None:
        self.other.is_answered = True
        self.other.client.write(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.other.client.close()


@contextlib.contextmanager
def cluster(settings: str) -> Iterator[tuple[Server, Proxy, list[Server]]]:
    """PostgreSQL, its proxy, and two nodes with these settings."""
    with postgres() as (database, url):
        proxy = Proxy(database.port)
        store = [url.replace(f":{database.port}/", f":{proxy.port}/"), "--blobs", f"file://{database.home}/root"]
        node: Command = ourdav(*store, "--config", written(database.home / "ourdav.toml", settings))
        with running("one", node) as one, running("other", node) as other:
            yield database, proxy, [one, other]


def operations(node: Server, name: str) -> dict[str, Callable[[], object]]:
    file, moved = f"{FOLDER}/{name}", f"{FOLDER}/moved-{name}"
    return {
        "PUT of 4 KiB": lambda: node.call("PUT", file, os.urandom(4096)),
        "PUT over that file": lambda: node.call("PUT", file, os.urandom(4096)),
        "PROPFIND of it": lambda: node.call("PROPFIND", file, Depth="0"),
        "GET of it": lambda: node.call("GET", file),
        "GET of it, cached": lambda: node.call("GET", file),
        "MOVE of it": lambda: node.call("MOVE", file, Destination=moved),
        "DELETE of it": lambda: node.call("DELETE", moved),
        "MKCOL": lambda: node.call("MKCOL", f"{file}/"),
        "LOCK": lambda: node.call("LOCK", f"{file}/", lock_body("shared")),
    }


def count_round_trips(proxy: Proxy, node: Server) -> dict[str, int]:
    """The lowest of many counts is one without the nodes' background work, and with statements prepared."""
    for depth in range(2, len(FOLDER) + 1, 2):
        node.call("MKCOL", f"{FOLDER[:depth]}/")
    counts: dict[str, list[int]] = {}
    for number in range(20):
        for name, operation in operations(node, f"file-{number}").items():
            before = proxy.round_trips
            operation()
            time.sleep(5 * DELAY)
            counts.setdefault(name, []).append(proxy.round_trips - before)
    return {name: min(found) for name, found in counts.items()}


def processor_seconds(server: Server) -> float:
    """Of its processes, also of those that have ended."""
    ticks = sum(int(n) for stat in server.about_processes("stat") for n in stat.rsplit(")", 1)[1].split()[11:15])
    return ticks / os.sysconf("SC_CLK_TCK")


def put_rate(node: Server, writers: int, seconds: int) -> float:
    """Of new files of 4 KiB, in as many folders as there are writers."""
    folders = ",".join(f'"/{new_folder(node)}/"' for _ in range(writers))
    noise = "".join(f"\\{byte}" for byte in uuid.uuid4().bytes + os.urandom(4070))
    request = f'wrk.format("PUT", folders[n % {writers} + 1] .. n, nil, string.format("%010d", n) .. noise)'
    return wrk(node, seconds, writers, request, setup=f'local folders, noise = {{{folders}}}, "{noise}"').rate


def stat_rate(node: Server, readers: int, seconds: int) -> float:
    wanted = f'wrk.format("PROPFIND", "{FOLDER}/", {{Depth = "0", Authorization = wrk.headers["Authorization"]}})'
    return wrk(node, seconds, readers, wanted).rate


def race(database: Server, proxy: Proxy, nodes: list[Server], seconds: int) -> list[list[str]]:
    loads = [
        ("PUT, 1 writer", put_rate, nodes[:1], 1),
        (f"PUT, {WRITERS} writers", put_rate, nodes[:1], WRITERS),
        (f"PUT, {WRITERS} writers on 2 nodes", put_rate, nodes, WRITERS // 2),
        (f"PROPFIND, {WRITERS} readers", stat_rate, nodes[:1], WRITERS),
    ]
    rows, alone = [], 0.0
    for name, load, used, clients in loads:

        def spent() -> list[float]:
            return [proxy.round_trips, processor_seconds(database), sum(map(processor_seconds, nodes))]

        before = spent()
        with ThreadPoolExecutor() as pool:
            rate = sum(pool.map(load, used, [clients] * len(used), [seconds] * len(used)))
        growth = (now - then for now, then in zip(spent(), before, strict=True))
        trips, in_database, in_nodes = (amount / rate / seconds for amount in growth)
        alone = alone or rate
        gain = f"{rate / alone:.1f}x" if load is put_rate else ""
        rows.append([name, f"{rate:,.0f}", gain, f"{trips:.1f}", f"{in_database * 1e3:.2f}", f"{in_nodes * 1e3:.2f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=10)
    seconds, counts = parser.parse_args().seconds, []
    for title, settings in [("Plain", ""), ("With rules and a quota", LIMITS)]:
        with cluster(settings) as (database, proxy, nodes):
            counts.append(count_round_trips(proxy, nodes[0]))
            head = [title, "Requests/s", "Gain", "Round trips", "Database CPU, ms", "Node CPU, ms"]
            print_table([head, *race(database, proxy, nodes, seconds)])
    rows = [[name, *(str(found[name]) for found in counts)] for name in counts[0]]
    print_table([["Round trips", "Plain", "With rules and a quota"], *rows])


if __name__ == "__main__":
    with reporting_steal():
        main()
