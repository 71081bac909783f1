"""Lets an x86-64 program that was linked on glibc 2.38 run on an older one.

Its only newer imports are the `__isoc23_` parsers and `fmod`. They are bound to their older
namesakes, in place; no code changes.
"""

import struct
import sys
from pathlib import Path
from typing import NamedTuple

DYNAMIC_SYMBOLS = 11
NEEDED_VERSIONS = 0x6FFFFFFE
SYMBOL_SIZE = 24
PREFIX = b"__isoc23_"


class Section(NamedTuple):
    kind: int
    offset: int
    size: int
    link: int
    info: int


def sections(elf: bytearray) -> list[Section]:
    (table,) = struct.unpack_from("<Q", elf, 0x28)
    size, count = struct.unpack_from("<HH", elf, 0x3A)
    return [
        Section(*struct.unpack_from("<4xI16xQQII", elf, table + i * size))
        for i in range(count)
    ]


def rebind(elf: bytearray) -> None:
    table = sections(elf)
    by_kind = {section.kind: section for section in table}
    symbols, needs = by_kind[DYNAMIC_SYMBOLS], by_kind[NEEDED_VERSIONS]

    def name(offset: int) -> bytes:
        start = table[symbols.link].offset + offset
        return bytes(elf[start : elf.index(0, start)])

    for symbol in range(symbols.offset, symbols.offset + symbols.size, SYMBOL_SIZE):
        (offset,) = struct.unpack_from("<I", elf, symbol)
        if name(offset).startswith(PREFIX):
            struct.pack_into("<I", elf, symbol, offset + len(PREFIX))

    library = needs.offset
    for _ in range(needs.info):
        count, first, next_library = struct.unpack_from("<2xH4xII", elf, library)
        version = library + first
        places: dict[bytes, int] = {}
        for _ in range(count):
            offset, next_version = struct.unpack_from("<8xII", elf, version)
            places[name(offset)] = version
            version += next_version
        if new := places.get(b"GLIBC_2.38"):
            old = places[b"GLIBC_2.2.5"]
            # The hash and the name of the version.
            for field in (0, 8):
                elf[new + field : new + field + 4] = elf[old + field : old + field + 4]
        library += next_library


if __name__ == "__main__":
    program = Path(sys.argv[1])
    contents = bytearray(program.read_bytes())
    rebind(contents)
    program.write_bytes(contents)
