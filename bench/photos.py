"""Times the first screen of a folder of photos, and the first results of a search among many files."""

import argparse
import contextlib
import html
import re
import statistics
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from load import print_table, reporting_steal
from population import populate
from servers import LOGIN, Server, expect, running

# What the grid asks for in a window of 1920 by 1080: seven columns, and six rows with the one just below it.
SCREEN, SIDE = 42, 240
# A browser's connections to one server over HTTP/1.1.
CONNECTIONS = 6


def photo() -> bytes:
    """12 megapixels with grain, so that the file is as large as a phone's."""
    picture = ["-seed", "1", "-size", "1000x750", "plasma:", "-resize", "4000x3000", "-attenuate", "0.3"]
    encoding = ["+noise", "Gaussian", "-sampling-factor", "4:2:0", "-quality", "90", "jpeg:-"]
    return subprocess.run(["convert", *picture, *encoding], check=True, capture_output=True).stdout


def timed(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def fill_screen(server: Server, number: int) -> None:
    """Fetches the page, and the thumbnails of its screen with that number."""
    hrefs = re.findall(r'<tr data-href="([^"]+)"', server.call("GET", "/photos/").decode())
    wanted = [f"{html.unescape(href)}?thumbnail={SIDE}" for href in hrefs[number * SCREEN :][:SCREEN]]
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        thumbnails = list(pool.map(partial(server.call, "GET"), wanted))
    expect(len(thumbnails) == SCREEN and all(it.startswith(b"\xff\xd8") for it in thumbnails), "a screen of JPEGs")


def search(server: Server, words: str, wanted: bytes) -> None:
    """Reads the page of results until `wanted` has come."""
    with contextlib.closing(server.connect()) as connection:
        connection.request("GET", f"/?q={words}&deep=1", headers={"Authorization": LOGIN})
        expect(any(wanted in line for line in connection.getresponse()), f"a search for {words}")


def measure(server: Server, content: bytes, photos: int, files: int, rounds: int) -> list[float]:
    server.call("MKCOL", "/photos/")
    for number in range(photos):
        # What follows a JPEG's end is ignored, and gives each photo a content and a thumbnail of its own.
        server.call("PUT", f"/photos/{number}.jpg", content + str(number).encode())
    screens = [[timed(partial(fill_screen, server, number)) for number in range(rounds)] for _ in range(2)]
    populate(server, files)
    # A number that few names have in them.
    rare = "4242" if files > 4242 else str(files - 1)
    searches = [
        [timed(partial(search, server, words, wanted)) for _ in range(rounds)]
        for words, wanted in ((rare, b"<tr data-href"), ("hotel", b"No name here"))
    ]
    return [statistics.median(times) for times in screens + searches]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--servers", type=lambda text: text.split(","), default=["db", "local"], metavar="A,B")
    parser.add_argument("--photos", type=int, default=500)
    parser.add_argument("--files", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=3, choices=range(1, 8))
    given = parser.parse_args()
    if given.photos < given.rounds * SCREEN or given.files < 1:
        parser.error(f"each round needs {SCREEN} photos, and the search needs a file")
    content = photo()
    titles = [
        f"First screen of {given.photos} photos of {len(content) / 1e6:.1f} MB",
        "The same again",
        f"First results among {given.files:,} files",
        "A search that finds nothing",
    ]
    columns = []
    for name in given.servers:
        with running(name) as server:
            columns.append([f"{it:.2f}" for it in measure(server, content, given.photos, given.files, given.rounds)])
    print_table([["Seconds", *given.servers], *map(list, zip(titles, *columns, strict=True))])


if __name__ == "__main__":
    with reporting_steal():
        main()
