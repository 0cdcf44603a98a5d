"""The stream format, written again from docs/internals/backup-format.md, so the two must agree."""

import ctypes
import io
import struct

PREAMBLE = b"pactbak\n" + struct.pack("<I", 1)
BEGIN, CHANGES, END = 1, 2, 3
PUT, DELETE, PAGES, SHARE, PART = 1, 2, 3, 4, 5
RESCUED, SETTLED, HEAD, READS = 1, 2, 3, 4
INODE, ENTRY, MAP = 3, 6, 0xff

_xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits_withSeed
_xxh3.restype = ctypes.c_uint64
_xxh3.argtypes = ctypes.c_char_p, ctypes.c_size_t, ctypes.c_uint64


def seal(frames, preamble=PREAMBLE):
    """The stream that has these (kind, payload) pairs."""
    parts, chain = [preamble], _xxh3(preamble, len(preamble), 0)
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


def _read_delta(source):
    kind, major, minor = source.read(1)[0], _read_varint(source), _read_varint(source)
    size = _read_varint(source) if kind != DELETE else 0
    if kind in (PAGES, SHARE):
        size = 4096 * _read_varint(source).bit_count()
    if kind == SHARE:
        size = 0 * _read_varint(source)
    return kind, major >> 8, major & 255, minor, source.read(size)


def raw_deltas(stream):
    """Yields each as it stands."""
    for payload in (payload for kind, payload in frames(stream) if kind == CHANGES):
        source = io.BytesIO(payload)
        while (start := source.tell()) < len(payload):
            _read_delta(source)
            yield payload[start:source.tell()]


def deltas(stream):
    """Yields (kind, inode, item type, minor, the value or the pages)."""
    return (_read_delta(io.BytesIO(raw)) for raw in raw_deltas(stream))


def with_deltas(stream, raw):
    """The stream with other deltas."""
    return seal([frames(stream)[0], *((CHANGES, each) for each in raw), (END, b"")], stream[:12])
