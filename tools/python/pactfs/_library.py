"""libpactfs, as pactfs.h declares it, and its errors as exceptions."""

import contextlib
import ctypes
import errno
import functools
import json
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from pathlib import Path
from typing import Any

StrPath = str | os.PathLike[str]
Report = dict[str, Any]

QUERY_STATUS, QUERY_TRANSACTION, QUERY_CHANGES, QUERY_SNAPSHOTS = 1, 3, 4, 5
READ_ONLY, OPTIMISTIC, YIELDING, RECORDED, NESTED = 2, 4, 0x400, 0x800, 0x1000


class Lock(ctypes.Structure):
    _fields_ = [("path", c_char_p), ("mode", c_int)]


class Options(ctypes.Structure):
    _fields_ = [("flags", c_uint32), ("isolation", c_uint32), ("age", c_uint64),
                ("label", c_char_p), ("locks", POINTER(Lock)), ("lock_count", c_size_t),
                ("job", c_uint64)]


class HistoryRequest(ctypes.Structure):
    _fields_ = [("action", c_uint32), ("flags", c_uint32), ("entry", c_uint64), ("id", c_uint64),
                ("strings", POINTER(c_char_p)), ("count", c_size_t)]


class NamedRequest(ctypes.Structure):
    _fields_ = [("action", c_uint32), ("flags", c_uint32), ("name", c_char_p), ("id", c_uint64),
                ("paths", POINTER(c_char_p)), ("count", c_size_t)]


class Step(ctypes.Structure):
    _fields_ = [("action", c_uint32), ("mode", c_uint32), ("path", c_char_p), ("data", c_char_p),
                ("size", c_size_t), ("to", c_char_p)]


class NotOnMount(OSError):
    """The directory is not on a pactfs mount."""

    def __init__(self, path: StrPath | None = None) -> None:
        super().__init__(errno.ENOTTY, "not on a pactfs mount", path and os.fspath(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.filename,), vars(self)


def failure(number: int, name: StrPath | None = None) -> OSError:
    if number == errno.ENOTTY:
        return NotOnMount(name)
    reason = ("mounted by another version of pactfs; unmount it, and mount it again"
              if number == errno.EPROTONOSUPPORT else os.strerror(number))
    return OSError(number, reason, *([] if name is None else [os.fspath(name)]))


def _candidates() -> Iterator[str]:
    """First the one that came with the command, in a build or a prefix that the loader may miss."""
    name = "libpactfs.so.1"
    if command := shutil.which("pactfs"):
        for place in "lib", "../lib", "../lib64", "../lib/*-linux-*":
            yield from map(str, Path(command).resolve().parent.glob(f"{place}/{name}"))
    yield name


@functools.cache
def load() -> ctypes.CDLL:
    for path in _candidates():
        with contextlib.suppress(OSError):
            library = ctypes.CDLL(path)
            if hasattr(library, "pactfs_root"):
                library.pactfs_id.restype = library.pactfs_age.restype = c_uint64
                library.pactfs_view.restype = c_char_p
                return library
    raise OSError(errno.ELIBACC, "libpactfs.so.1 is missing, or older than this package; install "
                  "pactfs 2.0 or later (on Debian, the package libpactfs1)")


def text(path: StrPath) -> bytes:
    encoded = os.fsencode(path)
    if b"\0" in encoded:
        raise ValueError("embedded null byte")
    return encoded


def texts(paths: Sequence[str]) -> tuple[ctypes.Array[c_char_p], int]:
    return (c_char_p * len(paths))(*map(text, paths)), len(paths)


def call(function: str, *arguments: object, about: StrPath | None = None) -> int:
    """A Python int is passed as a C int. `about` is the file name for an error."""
    result = -errno.EINTR
    while result == -errno.EINTR:  # a handler of the signal runs in between, and may raise
        result = getattr(load(), f"pactfs_{function}")(*arguments)
    if result < 0:
        raise failure(-result, about)
    return result


_free = ctypes.CDLL(None).free


def _fetch(function: str, *arguments: object, about: StrPath | None) -> bytes:
    answer = c_void_p()
    try:
        call(function, *arguments, ctypes.byref(answer), about=about)
        return ctypes.string_at(answer)
    finally:
        _free(answer)


def _with_exact_names(members: Report) -> Report:
    for key in [key for key in members if key.endswith("_hex")]:
        members[key.removesuffix("_hex")] = os.fsdecode(bytes.fromhex(members.pop(key)))
    return members


def ask(function: str, *arguments: object, about: StrPath | None = None) -> Report:
    """Calls a function whose last argument gets JSON."""
    report: Report = json.loads(_fetch(function, *arguments, about=about),
                                object_hook=_with_exact_names)
    return report


def locate(directory: StrPath) -> tuple[Path, Path]:
    """The root of the mount, or of the view, that the directory is in; and the way from there."""
    root = Path(os.fsdecode(_fetch("root", text(directory), about=directory)))
    return root, Path(directory).resolve().relative_to(root)


def locate_in_whole(directory: StrPath) -> tuple[Path, Path]:
    """The same, but fails where only a part of the filesystem is bound."""
    root, below = locate(directory)
    if not (root / ".pactfs/txn").is_dir():
        raise failure(errno.EXDEV, directory)
    return root, below


def relative(path: StrPath) -> Path:
    if os.path.isabs(path) or not os.fspath(path):
        raise ValueError(f"{os.fspath(path)!r} is no relative path")
    return Path(path)


def listed(paths: Iterable[StrPath]) -> list[Path]:
    if isinstance(paths, str):
        raise TypeError("a list of paths is needed")
    return [relative(path) for path in paths]


def from_root(below: Path, paths: Iterable[StrPath]) -> list[str]:
    """Of paths from the directory that locate() was given."""
    return [os.path.normpath(below / path) for path in listed(paths)]
