"""A small transaction in one request."""

import dataclasses
import errno
from collections.abc import Iterable
from ctypes import byref, c_size_t, c_void_p

from . import _library
from ._library import RECORDED, StrPath, relative, text
from ._transaction import Conflict, is_loss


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


def _encode(step: Step) -> _library.Step:
    data = memoryview(getattr(step, "data", b"")).tobytes()
    return _library.Step(_ACTIONS[type(step)], getattr(step, "mode", 0), text(relative(step.path)),
                         data, len(data),
                         text(relative(step.to)) if isinstance(step, Rename) else None)


def _explain(error: OSError, directory: StrPath, path: StrPath | None) -> OSError:
    if error.errno != errno.ESTALE and not is_loss(error):
        return _library.failure(error.errno or errno.EIO, path)
    paths = [] if path is None else _library.from_root(_library.locate(directory)[1], [path])
    return Conflict(paths=paths) if is_loss(error) else Conflict(f"{path!s} has changed", paths)


def apply(directory: StrPath, steps: Iterable[Step], *, record: bool = False) -> None:
    """Takes all the steps, in order and durably, or none. They may have up to 1 MB in all.

    Paths are from `directory`, have no "..", and follow no symbolic link. An error's `filename` is
    the path of the step that failed. With `record`, the commit can be undone.
    """
    listed = list(steps)
    encoded = (_library.Step * len(listed))(*map(_encode, listed))
    applier, failed = c_void_p(), c_size_t()
    _library.call("open_applier", text(directory), byref(applier), about=directory)
    try:
        _library.call("apply", applier, encoded, c_size_t(len(listed)), RECORDED * record,
                      byref(failed))
    except OSError as error:
        path = listed[failed.value].path if failed.value < len(listed) else None
        raise _explain(error, directory, path) from None
    finally:
        _library.load().pactfs_close_applier(applier)
