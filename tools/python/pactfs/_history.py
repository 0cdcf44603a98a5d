"""What can be undone, and undoing it."""

import dataclasses
import datetime
import os
import typing
from collections.abc import Iterable
from pathlib import Path

from . import _ioctl
from ._ioctl import VERSION, Report, StrPath
from ._mount import moment
from ._transaction import Change, Open, changes_in

_LIST, _SHOW, _UNDO, _REDO, _FORGET = 1, 2, 3, 4, 5
_NEXT = {_UNDO: 1, _REDO: 2}
_NESTED = 0x1000


@dataclasses.dataclass(frozen=True)
class Entry:
    number: int
    time: datetime.datetime
    uid: int
    command: str
    plain: bool  # a burst of work outside transactions
    state: typing.Literal["done", "undone", "partly-undone"]
    added: int
    modified: int
    deleted: int
    renamed: int


def _ask(fd: int, action: int, *, flags: int = 0, number: int = 0, transaction: int = 0,
         paths: typing.Sequence[str] = ()) -> None:
    _ioctl.HISTORY(fd, VERSION, action, flags, len(paths), number, transaction,
                   _ioctl.terminated(paths, _ioctl.HISTORY_BYTES))


def _entry(report: Report) -> Entry:
    members = {field.name: report[field.name] for field in dataclasses.fields(Entry)}
    members["time"] = moment(report["time"])
    return Entry(**members)


def _list(fd: int, *, flags: int = 0, paths: typing.Sequence[str] = ()) -> list[Entry]:
    _ask(fd, _LIST, flags=flags, paths=paths)
    return [_entry(each) for each in _ioctl.answer(fd)["entries"]]


def _from_root(directory: StrPath, paths: Iterable[StrPath]) -> list[str]:
    if isinstance(paths, str):
        raise TypeError("a list of paths is needed")
    listed = list(paths)
    below = _ioctl.locate_in_whole(directory) if listed else Path()
    return [os.path.normpath(_ioctl.from_root(below, path)) for path in listed]


def history(directory: StrPath = ".", *, paths: Iterable[StrPath] = ()) -> list[Entry]:
    """The mount's entries, the newest first; with `paths`, those that changed one of them."""
    with _ioctl.opened(directory) as fd:
        return _list(fd, paths=_from_root(directory, paths))


def show(directory: StrPath, number: int) -> list[Change]:
    with _ioctl.opened(directory) as fd:
        _ask(fd, _SHOW, number=number)
        return changes_in(_ioctl.answer(fd))


def _next(fd: int, action: int, paths: list[str]) -> int:
    entries = _list(fd, paths=paths) if paths else _list(fd, flags=_NEXT[action])
    for entry in entries:
        if not paths or entry.state != "undone":
            return entry.number
    raise LookupError(f"nothing to {'undo' if action == _UNDO else 'redo'}")


def _replay(directory: StrPath, action: int, number: int | None, only: Iterable[StrPath]) -> int:
    with _ioctl.opened(directory, to_change=True) as fd:
        paths = _from_root(directory, only)
        chosen = _next(fd, action, paths) if number is None else number
        opened = Open(fd, _NESTED, "repeatable-read", "undo" if action == _UNDO else "redo", 0)
        with opened.bracket():
            _ask(fd, action, number=chosen, transaction=opened.id, paths=paths)
    return chosen


def undo(directory: StrPath = ".", number: int | None = None, *,
         only: Iterable[StrPath] = ()) -> int:
    """As `pactfs undo`, and returns the entry's number.

    Conflict if later work is in the way, and LookupError if there is nothing to undo.
    """
    return _replay(directory, _UNDO, number, only)


def redo(directory: StrPath = ".", number: int | None = None) -> int:
    """Likewise."""
    return _replay(directory, _REDO, number, ())


def forget(directory: StrPath, number: int) -> None:
    with _ioctl.opened(directory, to_change=True) as fd:
        _ask(fd, _FORGET, number=number)
