"""A small transaction in one request."""

import dataclasses
import errno
import os
import struct
from collections.abc import Iterable
from pathlib import Path

from . import _ioctl
from ._ioctl import VERSION, StrPath
from ._transaction import Conflict, is_loss

_BYTES_MAX = 1_000_000
_RECORDED = 0x800


@dataclasses.dataclass(frozen=True)
class Write:
    """Gives the file these contents. If there is none it is made, with exactly this mode."""

    path: StrPath
    data: bytes
    mode: int = 0o644


@dataclasses.dataclass(frozen=True)
class Mkdir:
    path: StrPath
    mode: int = 0o755


@dataclasses.dataclass(frozen=True)
class Rename:
    path: StrPath
    to: StrPath


@dataclasses.dataclass(frozen=True)
class Remove:
    """A file, or an empty directory."""

    path: StrPath


@dataclasses.dataclass(frozen=True)
class IfAbsent:
    """Or else FileExistsError."""

    path: StrPath


@dataclasses.dataclass(frozen=True)
class IfUnchanged:
    """The file has exactly these contents, or else Conflict."""

    path: StrPath
    data: bytes


Step = Write | Mkdir | Rename | Remove | IfAbsent | IfUnchanged
_ACTIONS = {Write: 1, Mkdir: 2, Rename: 3, Remove: 4, IfAbsent: 5, IfUnchanged: 6}


def _encode(step: Step, below: Path) -> bytes:
    def text(path: StrPath) -> bytes:
        return _ioctl.terminated([_ioctl.from_root(below, path)], _BYTES_MAX)

    path = text(step.path)
    data = text(step.to) if isinstance(step, Rename) else getattr(step, "data", b"")
    data = memoryview(data).tobytes()
    head = struct.pack("=4I", _ACTIONS[type(step)], getattr(step, "mode", 0), len(path), len(data))
    return head + path + data


def _open(directory: StrPath, root: Path) -> int:
    """Any other filesystem could have a file by that name, and would take every write."""
    with _ioctl.opened(directory):
        try:
            fd = os.open(root / ".pactfs/apply", os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK)
        except (FileNotFoundError, NotADirectoryError):
            fd = -1
    if fd >= 0 and os.fstat(fd).st_ino >> 63:
        return fd
    if fd >= 0:
        os.close(fd)
    raise OSError(errno.EALREADY, "inside a transaction, or in a part that is bound elsewhere",
                  os.fspath(directory))


def apply(directory: StrPath, steps: Iterable[Step], *, record: bool = False) -> None:
    """Takes all the steps, in order and durably, or none. They may have up to 1 MB in all.

    Paths are from `directory`, have no "..", and follow no symbolic link. An error's `filename` is
    the path of the step that failed. With `record`, the commit can be undone.
    """
    listed = list(steps)
    root, below = _ioctl.locate(directory)
    request = b"".join([struct.pack("=4I", VERSION, _RECORDED * record, len(listed), 0),
                        *(_encode(step, below) for step in listed)])
    if len(request) > _BYTES_MAX:
        raise _ioctl.failure(errno.E2BIG)
    fd = _open(directory, root)
    try:
        os.pwrite(fd, request, 0)
    except OSError as error:
        (index,) = struct.unpack("=I", os.pread(fd, 4, 0))
        path = listed[index].path if index < len(listed) else None
        paths = [] if path is None else [_ioctl.from_root(below, path)]
        if error.errno == errno.ESTALE:
            raise Conflict(f"{path!s} has changed", paths) from None
        if is_loss(error):
            raise Conflict(paths=paths) from None
        raise _ioctl.failure(error.errno or errno.EIO, path) from None
    finally:
        os.close(fd)
