"""What each server is asked to do. Every workload checks some of the answers in full."""

import math
import os
import re
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from load import MIB, Result, content_of, curl, expect_content, fill, new_folder, random_file, seconds_of, wrk
from servers import LOGIN, Server, expect

BIG_MIB = 256
RCLONE_FILES = 100
# wrk does not count the answers that are under way at the end, so slow ones get the time for this many.
LEAST_LISTINGS = 25


def each_file(
    server: Server, seconds: int, connections: int, method: str, folder: str, count: int, least: int, setup: str = ""
) -> Result:
    setup += f"""\nwrk.headers["Depth"] = "0"; local all = {{}}
        init = function()
          for i = 0, {count - 1} do all[i] = wrk.format("{method}", "/{folder}/file-" .. i .. ".bin") end
        end"""
    return wrk(server, seconds, connections, f"all[n % {count}]", least, setup)


def get_4k(server: Server, seconds: int, connections: int = 32) -> Result:
    """requests/s"""
    fill(server, "small", 1000, 4096)
    expect(server.call("GET", "/small/file-7.bin") == content_of("small", 7, 4096), "wrong content")
    return each_file(server, seconds, connections, "GET", "small", 1000, 4096)


def get_4k_in_session(server: Server, seconds: int) -> Result:
    """requests/s"""
    fill(server, "small", 1000, 4096)
    cookie = f'wrk.headers["Authorization"] = nil; wrk.headers["Cookie"] = "{server.sign_in()}"'
    return each_file(server, seconds, 32, "GET", "small", 1000, 4096, cookie)


def stat(server: Server, seconds: int) -> Result:
    """requests/s"""
    fill(server, "small", 1000, 4096)
    expect(b">4096<" in server.call("PROPFIND", "/small/file-7.bin", Depth="0"), "wrong length")
    return each_file(server, seconds, 32, "PROPFIND", "small", 1000, 200)


def listing(server: Server, seconds: int, count: int = 10_000) -> Result:
    """entries/s"""
    folder = f"many-{count}"
    fill(server, folder, count, 16)
    started = time.perf_counter()
    whole = server.call("PROPFIND", f"/{folder}/", Depth="1")
    seconds = max(seconds, math.ceil(LEAST_LISTINGS * (time.perf_counter() - started)))
    expect(len(set(re.findall(rb"file-\d+\.bin", whole))) == count, "a short listing")
    request = f'wrk.format("PROPFIND", "/{folder}/")'
    return wrk(server, seconds, 2, request, len(whole) * 99 // 100, 'wrk.headers["Depth"] = "1"').scaled(count)


def get_big(server: Server, seconds: int) -> Result:
    """MiB/s"""
    fill(server, "big", 2, 64 * MIB)
    expect(server.call("GET", "/big/file-1.bin") == content_of("big", 1, 64 * MIB), "wrong content")
    return each_file(server, seconds, 2, "GET", "big", 2, 64 * MIB).scaled(64)


def put_4k(server: Server, seconds: int, connections: int = 32, folder: str | None = None) -> Result:
    """requests/s"""
    start, noise = f"/{folder or new_folder(server)}/{uuid.uuid4().hex[:6]}-", os.urandom(4086)
    setup = 'local noise = "' + "".join(f"\\{byte}" for byte in noise) + '"'
    request = f'wrk.format("PUT", "{start}" .. n, nil, string.format("%010d", n) .. noise)'
    result = wrk(server, seconds, connections, request, setup=setup)
    expect(server.call("GET", f"{start}9") == b"0000000009" + noise, "wrong content")
    return result


def overwrite_4k(server: Server, seconds: int, connections: int) -> Result:
    """requests/s"""
    fill(server, "replaced", 1000, 4096)
    noise = os.urandom(4086)
    setup = 'local noise = "' + "".join(f"\\{byte}" for byte in noise) + '"'
    request = 'wrk.format("PUT", "/replaced/file-" .. n % 1000 .. ".bin", nil, string.format("%010d", n) .. noise)'
    result = wrk(server, seconds, connections, request, setup=setup)
    expect(server.call("GET", "/replaced/file-9.bin").endswith(noise), "wrong content")
    return result


def upload(server: Server, path: str, file: str) -> float:
    """Sends a file of BIG_MIB, and gives the MiB/s."""
    command = curl(server, path, "-o", os.devnull, "-T", file)
    return BIG_MIB / seconds_of(lambda: subprocess.run(command, check=True))


def put_big(server: Server, _seconds: int) -> Result:
    """MiB/s"""
    path = f"/{uuid.uuid4().hex}"
    with random_file(BIG_MIB) as file:
        rate = upload(server, path, file)
        expect_content(server, path, file)
    return Result(rate)


def copy_tree(server: Server, _seconds: int) -> Result:
    """files/s"""
    fill(server, "tree", 1000, 65536)
    target = f"/{uuid.uuid4().hex}/"
    seconds = seconds_of(lambda: server.call("COPY", "/tree/", Destination=server.url + target))
    expect(server.call("GET", f"{target}file-999.bin") == content_of("tree", 999, 65536), "wrong content")
    return Result(1000 / seconds)


def rclone_copy(server: Server, _seconds: int) -> Result:
    """files/s"""
    target = new_folder(server)
    trust = ["--ca-cert", str(server.certificate)] if server.certificate else []
    options = ["--config=", "--webdav-url", server.url, "--header", f"Authorization: {LOGIN}", *trust]
    with tempfile.TemporaryDirectory() as source:
        for number in range(RCLONE_FILES):
            Path(source, f"file-{number}.bin").write_bytes(content_of(target, number, 65536))
        command = ["rclone", "copy", *options, source, f":webdav:{target}"]
        seconds = seconds_of(lambda: expect(subprocess.run(command, check=False).returncode == 0, "rclone failed"))
    expect(server.call("GET", f"/{target}/file-9.bin") == content_of(target, 9, 65536), "wrong content")
    return Result(RCLONE_FILES / seconds)


WORKLOADS: dict[str, Callable[[Server, int], Result]] = {
    "get-4k": get_4k,
    "stat": stat,
    "list-10k": listing,
    "get-big": get_big,
    "put-4k": put_4k,
    "put-big": put_big,
    "copy-tree": copy_tree,
    "rclone-copy": rclone_copy,
}
