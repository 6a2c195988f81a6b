"""A store of many small files, more than its caches hold."""

import math

from load import Result, wrk
from servers import Server

SECONDS = 1
PATH = 'local function path(k) return "/" .. math.floor(k / 1000) .. "/" .. k end'


def populate(server: Server, count: int) -> None:
    """Different files of 300 bytes, in folders of 1,000. A second pass over some does no harm."""
    for folder in range(math.ceil(count / 1000)):
        server.call("MKCOL", f"/{folder}/")
    done, seconds = -500, SECONDS
    while done < count:
        number = f"((n + {done}) % {count})"
        request = f'wrk.format("PUT", path({number}), nil, string.rep(string.format("%10d", {number}), 30))'
        # The requests still under way when the time ends may be lost, so each run goes back a little.
        gained = int(wrk(server, seconds, 128, request, setup=PATH).rate * seconds * 0.98) - 500
        done += max(0, gained)
        # A slow server needs longer runs to get anywhere.
        if gained < 500:
            seconds = min(2 * seconds, 64)


def at_random(server: Server, method: str, count: int, seconds: int = SECONDS) -> Result:
    setup = f'wrk.headers["Depth"] = "0"; {PATH}'
    return wrk(server, seconds, 32, f'wrk.format("{method}", path(math.random(0, {count - 1})))', 300, setup)
