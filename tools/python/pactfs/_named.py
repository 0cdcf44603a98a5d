"""Transactions that have a name, and outlast the program and the mount."""

import contextlib
import dataclasses
import datetime
import errno
import os
import typing
from collections.abc import Iterable
from ctypes import byref
from pathlib import Path

from . import _buffers, _library
from ._library import OPTIMISTIC, RECORDED, YIELDING, StrPath
from ._mount import moment, status
from ._transaction import Change, Conflict, Open, View, changes_in, inside, transaction

_CREATE, _DELETE, _MERGE = 1, 2, 3
_SNAPSHOT, _EXCEPT, _FORCE = 1, 2, 4
_ATTEMPTS = 4
_Isolation = typing.Literal["serializable", "snapshot"]


def _request(root: Path, name: str, action: int, flags: int = 0, carrier: int = 0,
             paths: typing.Sequence[str] = ()) -> None:
    request = _library.NamedRequest(action, flags, _library.text(name), carrier,
                                    *_library.texts(paths))
    _library.call("named", _library.text(root), byref(request), about=name)


@dataclasses.dataclass(frozen=True)
class Named(os.PathLike[str]):
    """A named transaction. It serves as the path of its view of the directory it was opened on."""

    name: str
    began: datetime.datetime
    isolation: _Isolation
    _root: Path
    _below: Path

    @property
    def _view(self) -> Path:
        return self._root / ".pactfs/txn" / self.name

    def __fspath__(self) -> str:
        return os.fspath(self._view / self._below)

    def __truediv__(self, name: StrPath) -> Path:
        return inside(self, name)

    def step(self, *, label: str | None = None) -> contextlib.AbstractContextManager[View]:
        """A transaction() inside it: durable when the block ends, and dropped if that raises."""
        return transaction(self, label=label)

    def changes(self) -> list[Change]:
        """What `pactfs diff` lists."""
        with contextlib.ExitStack() as stack:
            sides = []
            for side in "before", "after":
                sides.append(os.open(self._view / ".pactfs/history/0" / side, os.O_RDONLY))
                stack.callback(os.close, sides[-1])
            report = _library.ask("compare", *sides, about=self.name)
        return changes_in(report)

    def commit(self, *, only: Iterable[StrPath] | None = None, except_: Iterable[StrPath] = (),
               force: bool = False) -> None:
        """As `pactfs commit`. What is left out stays open, as all of it does after a Conflict."""
        left_out = _library.from_root(self._below, except_)
        paths = left_out if only is None else _library.from_root(self._below, only)
        if only is not None and (left_out or not paths):
            raise ValueError("`only` needs a path, and excludes `except_`")
        flags = _EXCEPT * bool(left_out) | _FORCE * force
        _buffers.flush(self._view)  # so that the daemon knows of each file that is being written
        for attempts_left in reversed(range(_ATTEMPTS)):
            carrier = Open(OPTIMISTIC | YIELDING | RECORDED, "serializable", f"commit {self.name}")
            is_merged = False
            try:
                with carrier.bracket(self._root):
                    _request(self._root, self.name, _MERGE, flags, carrier.id, paths)
                    is_merged = True
                return
            except Conflict:
                # Work that came after the merge may be no conflict: the next merge tells.
                if not (is_merged and attempts_left):
                    raise

    def abort(self) -> None:
        """Ends it, and drops all its work."""
        _request(self._root, self.name, _DELETE)


def named_transactions(directory: StrPath = ".") -> list[Named]:
    """Those of this user."""
    root, below = _library.locate_in_whole(directory)
    if root.parts[-3:-1] == (".pactfs", "txn") or below.parts[:1] == (".pactfs",):
        raise _library.failure(errno.EALREADY, directory)
    return [Named(each["name"], moment(each["began"]), each["isolation"], root, below)
            for each in status(root)["named"] if each["own"]]


def open_named(directory: StrPath, name: str) -> Named:
    """FileNotFoundError if this user has none of that name."""
    for named in named_transactions(directory):
        if named.name == name:
            return named
    raise FileNotFoundError(errno.ENOENT, "you have no transaction of that name", name)


def begin_named(directory: StrPath, name: str, *, isolation: _Isolation = "serializable") -> Named:
    """As `pactfs begin --name`. FileExistsError if the name is taken."""
    if isolation not in typing.get_args(_Isolation):
        raise ValueError(f"a named transaction cannot have the isolation {isolation!r}")
    root, _ = _library.locate_in_whole(directory)
    _request(root, name, _CREATE, _SNAPSHOT * (isolation == "snapshot"))
    return open_named(directory, name)
