"""Backs up a store of many small files. The second backup must upload no content, and stay under 256 MiB."""

import argparse
import json
import os
import resource
import time
from pathlib import Path

from load import MIB, content_of, print_table, reporting_steal
from population import populate
from servers import Server, expect, ourdav, running, written

MOST_MIB = 256
CHANGED_FILES = 1000


def command(home: Path, port: int) -> list[str]:
    """Without syncs, which only fills the store sooner. A backup syncs all the same."""
    settings = 'store = "db:store"\nno_sync = true\nbackup = { to = "backups", key_file = "key", every = "1y" }'
    return ourdav("--config", written(home / "conf", settings))(home, port)


def back_up(server: Server, label: str) -> tuple[list[str], int, float]:
    """A row of the table, the bytes of content uploaded, and the peak MiB of a server that has just been started."""
    server.stop()
    server.start()
    server.call("OPTIONS", "/")
    started = time.monotonic()
    done = json.loads(server.run("backup", "run", "--json", "--config", str(server.home / "conf")))
    seconds, memory = time.monotonic() - started, server.memory()
    sizes = (f"{done[key] / MIB:,.1f}" for key in ("uploaded_bytes", "uploaded_catalog_bytes", "reread_bytes"))
    return [label, f"{seconds:.1f}", *sizes, f"{memory:.0f}"], done["uploaded_bytes"], memory


def restore(server: Server, files: int) -> list[str]:
    started, copy = time.monotonic(), f"db:{server.home}/restored"
    server.run("backup", "restore", "--config", str(server.home / "conf"), "--store", copy)
    seconds = time.monotonic() - started
    # The largest of all commands so far. The server that runs has not been waited for, but earlier ones have.
    memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    expect(json.loads(server.run("stats", copy, "--json"))["files"] == files, "the restored store lacks files")
    server.run("check", copy)
    return ["restore", f"{seconds:.1f}", "", "", "", f"at most {memory:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=1_000_000, help="a multiple of 1,000")
    count = parser.parse_args().files
    with running("db", ourdav("db:{home}/store", "--no-sync")) as server:
        os.environ["XDG_STATE_HOME"] = str(server.home / "state")
        server.run("backup", "key", str(server.home / "key"))
        server.stop()
        # The scheduled backup is then over, and holds only the empty store.
        server.command = command
        command(server.home, server.port)
        server.run("backup", "run", "--config", str(server.home / "conf"))
        server.start()
        populate(server, count)
        files = json.loads(server.run("stats", "{store}", "--json"))["files"]
        rows = [[f"{files:,} files of 300 bytes", "Seconds", "Content, MiB", "Catalog, MiB", "Reread, MiB", "Peak MiB"]]
        rows.append(back_up(server, "first")[0])
        row, uploaded, memory = back_up(server, "second, unchanged")
        for number in range(0, count, count // CHANGED_FILES):
            server.call("PUT", f"/{number // 1000}/{number}", content_of("changed", number, 300))
        files = json.loads(server.run("stats", "{store}", "--json"))["files"]
        rows += [row, back_up(server, f"third, {CHANGED_FILES:,} changed")[0], restore(server, files)]
    print_table(rows)
    expect(uploaded == 0, f"the second backup uploaded {uploaded} bytes of content")
    expect(memory < MOST_MIB, f"the second backup took {memory:.0f} MiB")


if __name__ == "__main__":
    with reporting_steal():
        main()
