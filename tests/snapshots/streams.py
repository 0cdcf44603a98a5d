"""The stream format, written again from docs/backup-format.md so that the two must agree."""

import ctypes
import io
import struct

PREAMBLE = b"pactbak\n" + struct.pack("<I", 1)
BEGIN, CHANGES, END = 1, 2, 3
PUT, DELETE, PAGES = 1, 2, 3
INODE, ENTRY, MAP = 3, 6, 0xff

_xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
_xxh3.restype = ctypes.c_uint64
_xxh3.argtypes = ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64


def seal(frames):
    """The stream that has these (kind, payload) pairs."""
    parts, chain = [PREAMBLE], _xxh3(PREAMBLE, len(PREAMBLE), 0)
    for kind, payload in frames:
        frame = struct.pack("<II", kind, len(payload)) + payload
        chain = _xxh3(frame, len(frame), chain)
        parts.append(frame + struct.pack("<Q", chain))
    return b"".join(parts)


def split(stream):
    """Each frame as it stands, with its checksum."""
    at, raw = len(PREAMBLE), []
    while at < len(stream):
        raw.append(stream[at:at + 16 + struct.unpack_from("<I", stream, at + 4)[0]])
        at += len(raw[-1])
    return raw


def frames(stream):
    return [(struct.unpack_from("<I", raw)[0], raw[8:-8]) for raw in split(stream)]


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def _read_varint(source):
    byte = source.read(1)[0]
    return byte if byte < 128 else byte & 127 | _read_varint(source) << 7


def delta(kind, ino, item_type, minor, rest=b""):
    return bytes([kind]) + varint(ino << 8 | item_type) + varint(minor) + rest


def put(ino, item_type, minor, value):
    return delta(PUT, ino, item_type, minor, varint(len(value)) + value)


def deltas(stream):
    """Yields (kind, inode, item type, minor, the value or the pages)."""
    for payload in (payload for kind, payload in frames(stream) if kind == CHANGES):
        source = io.BytesIO(payload)
        while source.tell() < len(payload):
            kind, major, minor = source.read(1)[0], _read_varint(source), _read_varint(source)
            size = _read_varint(source) if kind != DELETE else 0
            if kind == PAGES:
                size = 4096 * _read_varint(source).bit_count()
            yield kind, major >> 8, major & 255, minor, source.read(size)
