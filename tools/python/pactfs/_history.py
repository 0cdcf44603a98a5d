"""What can be undone, and undoing it."""

import dataclasses
import datetime
import typing
from collections.abc import Iterable
from ctypes import byref

from . import _library
from ._library import NESTED, HistoryRequest, Report, StrPath, text, texts
from ._mount import moment
from ._transaction import Change, Open, changes_in

_LIST, _SHOW, _UNDO, _REDO, _FORGET = 1, 2, 3, 4, 5
_NEXT = {_UNDO: 1, _REDO: 2}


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


def _ask(directory: StrPath, request: HistoryRequest) -> Report:
    return _library.ask("history", text(directory), byref(request), about=directory)


def _order(directory: StrPath, request: HistoryRequest) -> None:
    _library.call("history", text(directory), byref(request), None, about=directory)


def _entry(report: Report) -> Entry:
    members = {field.name: report[field.name] for field in dataclasses.fields(Entry)}
    members["time"] = moment(report["time"])
    return Entry(**members)


def _list(directory: StrPath, flags: int, paths: list[str]) -> list[Entry]:
    report = _ask(directory, HistoryRequest(_LIST, flags, 0, 0, *texts(paths)))
    return [_entry(each) for each in report["entries"]]


def history(directory: StrPath = ".", *, paths: Iterable[StrPath] = ()) -> list[Entry]:
    """The mount's entries, the newest first; with `paths`, those that changed one of them."""
    if listed := _library.listed(paths):
        below = _library.locate_in_whole(directory)[1]
        return _list(directory, 0, _library.from_root(below, listed))
    return _list(directory, 0, [])


def show(directory: StrPath, number: int) -> list[Change]:
    return changes_in(_ask(directory, HistoryRequest(_SHOW, entry=number)))


def _next(directory: StrPath, action: int, paths: list[str]) -> int:
    for entry in _list(directory, 0 if paths else _NEXT[action], paths):
        if not paths or entry.state != "undone":
            return entry.number
    raise LookupError(f"nothing to {'undo' if action == _UNDO else 'redo'}")


def _replay(directory: StrPath, action: int, number: int | None, only: Iterable[StrPath]) -> int:
    root, below = _library.locate_in_whole(directory)
    paths = _library.from_root(below, only)
    chosen = _next(root, action, paths) if number is None else number
    opened = Open(NESTED, "repeatable-read", "undo" if action == _UNDO else "redo")
    with opened.bracket(root):
        _order(root, HistoryRequest(action, 0, chosen, opened.id, *texts(paths)))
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
    _order(directory, HistoryRequest(_FORGET, entry=number))
