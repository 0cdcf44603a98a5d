"""The requests of pactfs_ioctl.h, and the paths of a mount."""

import contextlib
import ctypes
import errno
import json
import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

StrPath = str | os.PathLike[str]
Report = dict[str, Any]

VERSION = 1
QUERY_STATUS, QUERY_TRANSACTION, QUERY_CHANGES, QUERY_SNAPSHOTS = 1, 3, 4, 5

# These machines number their requests in another way, with less room for the size.
_NARROW = os.uname().machine.startswith(("ppc", "mips", "alpha"))
_NONE, _IN, _OUT = (1 << 29, 4 << 29, 2 << 29) if _NARROW else (0, 1 << 30, 2 << 30)
LOCK_BYTES = 8168 if _NARROW else 8176
HISTORY_BYTES = 8128

# fcntl.ioctl() would keep other threads from running while a large request waits.
_libc = ctypes.CDLL(None, use_errno=True)


class NotOnMount(OSError):
    """The directory is not on a pactfs mount."""

    def __init__(self, path: StrPath | None = None) -> None:
        super().__init__(errno.ENOTTY, "not on a pactfs mount", path and os.fspath(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.filename,), vars(self)


def failure(number: int, name: StrPath | None = None) -> OSError:
    return OSError(number, os.strerror(number), *([] if name is None else [os.fspath(name)]))


class Request:
    def __init__(self, direction: int, number: int, layout: str) -> None:
        self._layout = struct.Struct("=" + layout)
        self._code = direction | self._layout.size << 16 | 0xe9 << 8 | number

    def __call__(self, fd: int, *fields: int | bytes) -> tuple[Any, ...]:
        """Takes and returns every field of the structure, in order."""
        buffer = ctypes.create_string_buffer(self._layout.pack(*fields), self._layout.size)
        while _libc.ioctl(fd, ctypes.c_ulong(self._code), buffer) < 0:
            number = ctypes.get_errno()
            if number != errno.EINTR:  # else a handler of the signal runs, and may raise
                raise failure(number)
        return self._layout.unpack(buffer.raw)


BEGIN = Request(_IN | _OUT, 1, "IIIIQQ64s")
LOCK = Request(_IN, 2, f"IIQ{LOCK_BYTES}s")
COMMIT = Request(_IN, 3, "IIQ")
ABORT = Request(_IN, 4, "IIQ")
SYNC = Request(_NONE, 5, "")
QUERY = Request(_IN, 6, "IIQ256s256s")
READ = Request(_OUT, 7, "II16368s")
SNAPSHOT = Request(_IN, 8, "II256s")
HISTORY = Request(_IN, 10, f"IIIIQQ{HISTORY_BYTES}s")
SAVEPOINT = Request(_IN | _OUT, 12, "IIQQ")


@contextlib.contextmanager
def opened(directory: StrPath, *, to_change: bool = False) -> Iterator[int]:
    """A descriptor that is known to take the requests.

    The kernel passes them on through a read-only mount too, and the daemon is not told the mount.
    """
    fd = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        try:
            READ(fd, 0, 0, b"")  # there is no answer to read yet
        except OSError as error:
            if error.errno in (errno.ENOTTY, errno.ENOSYS):
                raise NotOnMount(directory) from None
        # access() settles most cases without a request to the daemon.
        if (to_change and not os.access(".", os.W_OK, dir_fd=fd) and
                os.fstatvfs(fd).f_flag & os.ST_RDONLY):
            raise failure(errno.EROFS, directory)
        yield fd
    finally:
        os.close(fd)


def terminated(texts: Iterable[StrPath], room: int) -> bytes:
    """Each with a zero byte after it."""
    parts = [os.fsencode(text) for text in texts]
    if any(b"\0" in part for part in parts):
        raise ValueError("embedded null byte")
    row = b"".join(part + b"\0" for part in parts)
    if len(row) > room:
        raise failure(errno.E2BIG if len(parts) > 1 else errno.ENAMETOOLONG)
    return row


def _with_exact_names(members: Report) -> Report:
    for key in [key for key in members if key.endswith("_hex")]:
        members[key.removesuffix("_hex")] = os.fsdecode(bytes.fromhex(members.pop(key)))
    return members


def answer(fd: int) -> Report:
    text = bytearray()
    while (part := READ(fd, 0, 0, b""))[0]:
        text += part[2][:part[0]]
    report: Report = json.loads(text, object_hook=_with_exact_names)
    return report


def query(fd: int, what: int, transaction: int = 0) -> Report:
    QUERY(fd, VERSION, what, transaction, b"", b"")
    return answer(fd)


def _mount_id(path: Path) -> str:
    """Asks no daemon, and tells a view that is bound over its mount from that."""
    fd = os.open(path, os.O_PATH)
    try:
        lines = Path(f"/proc/self/fdinfo/{fd}").read_text().splitlines()
    finally:
        os.close(fd)
    return next(line for line in lines if line.startswith("mnt_id:"))


def locate(directory: StrPath) -> tuple[Path, Path]:
    """The root of the mount, or of the view, that the directory is in; and the way from there."""
    path = root = Path(directory).resolve(strict=True)
    mount = _mount_id(path)
    while root != root.parent and _mount_id(root.parent) == mount:
        root = root.parent
    while len(parts := path.relative_to(root).parts) > 2 and parts[:2] == (".pactfs", "txn"):
        root = root.joinpath(*parts[:3])
    return root, path.relative_to(root)


def locate_in_whole(directory: StrPath) -> Path:
    """The way from the root to the directory, which cannot be told where only a part is bound."""
    root, below = locate(directory)
    if not (root / ".pactfs/txn").is_dir():
        raise failure(errno.EXDEV, directory)
    return below


def from_root(below: Path, path: StrPath) -> str:
    """Of a path from the directory that locate() was given."""
    if os.path.isabs(path) or not os.fspath(path):
        raise ValueError(f"{os.fspath(path)!r} is no relative path")
    return os.fspath(below / path)
