"""Gets the live files out of an encrypted backup with the `age` program alone, as docs/storage.md describes it.

    python3 extract_backup.py KEY_FILE FOLDER/backups/MANIFEST.age OUT

It is an example of the format. `ourdav backup restore` also brings back history, times, links and users.
"""

import io
import json
import struct
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

ENTRIES, CHUNKS, ROOT, FILE, FOLDER = 1, 4, 1, 1, 2


class Fields(io.BytesIO):
    def number(self) -> int:
        byte = self.read(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * self.number()

    def counted(self) -> bytes:
        return self.read(self.number())

    def has_more(self) -> bool:
        return self.tell() < len(self.getvalue())


def decrypt(key: str, file: Path) -> bytes:
    plaintext = subprocess.run(["age", "-d", "-i", key, file], check=True, stdout=subprocess.PIPE).stdout
    return plaintext.split(b"\n", 1)[1]


def unpack(pack: bytes, blobs: Path) -> None:
    end = 4 + 36 * int.from_bytes(pack[:4], "little")
    for name, length in struct.iter_unpack("<32sI", pack[4:end]):
        (blobs / name.hex()).write_bytes(pack[end : end + length])
        end += length


def read_rows(blocks: list[str], blobs: Path) -> dict[int, list[bytes]]:
    """The rows of each folder's members. Chunks that lie in their rows join the blobs."""
    members = defaultdict(list)
    for name in blocks:
        block = Fields((blobs / name).read_bytes())
        while block.has_more():
            table, key, row = block.read(1)[0], block.counted(), Fields(block.counted())
            if table == ENTRIES:
                members[int.from_bytes(key[:8], "big")].append(row.getvalue())
            elif table == CHUNKS:
                _references, _kind, _length, has_address = (row.number() for _ in range(4))
                if not has_address:
                    (blobs / key.hex()).write_bytes(row.counted())
    return members


def write_content(name: bytes, level: int, blobs: Path, out: io.BufferedWriter) -> None:
    chunk = (blobs / name.hex()).read_bytes()
    if level == 0:
        out.write(chunk)
        return
    index = Fields(chunk[len(b"\x89ourdav index") + 1 :])
    while index.has_more():
        child, _size = index.read(32), index.number()
        write_content(child, level - 1, blobs, out)


def write_folder(folder: int, members: dict[int, list[bytes]], blobs: Path, out: Path) -> None:
    out.mkdir(parents=True, exist_ok=True)
    for row in map(Fields, members[folder]):
        _born, number, kind = (row.number() for _ in range(3))
        name, _size, _times = row.counted().decode(), row.number(), row.read(4 * 12)
        _mode, _owner, _group, has_content = (row.number() for _ in range(4))
        if kind == FOLDER:
            write_folder(number, members, blobs, out / name)
        elif kind == FILE:
            with (out / name).open("wb") as file:
                if has_content:
                    write_content(row.read(32), row.number(), blobs, file)


def main(key: str, manifest: Path, out: Path) -> None:
    for store in json.loads(decrypt(key, manifest))["stores"]:
        with tempfile.TemporaryDirectory(dir=out.parent) as scratch:
            blobs = Path(scratch)
            for pack in store["block_packs"] + store["chunk_packs"]:
                unpack(decrypt(key, manifest.parent.parent / pack), blobs)
            write_folder(ROOT, read_rows(store["blocks"], blobs), blobs, out / store["mounts"][0].lstrip("/"))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]).absolute(), Path(sys.argv[3]))
