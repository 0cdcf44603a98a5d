"""Transactions, their savepoints, and trying again."""

import contextlib
import dataclasses
import errno
import os
import random
import sys
import time
import typing
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from . import _buffers, _ioctl
from ._ioctl import VERSION, Report, StrPath

Isolation = typing.Literal["serializable", "snapshot", "repeatable-read", "read-committed"]
_Result = typing.TypeVar("_Result")

_READ_ONLY, _OPTIMISTIC, _YIELDING, _RECORDED, _NESTED = 2, 4, 0x400, 0x800, 0x1000
_SET, _ROLLBACK, _RELEASE = 1, 2, 3
_LABEL_BYTES = 63
_FIRST_PAUSE, _LONGEST_PAUSE = 0.002, 0.5


class Conflict(OSError):
    """The transaction has lost to other work, and nothing of it was committed."""

    def __init__(self, message: str = "lost a conflict", paths: Iterable[str] = ()) -> None:
        super().__init__(errno.EDEADLK, message)
        self.paths = list(paths)  # from the root of the mount

    def __reduce__(self) -> tuple[typing.Any, ...]:
        return type(self), (self.strerror,), vars(self)


@dataclasses.dataclass(frozen=True)
class Change:
    status: typing.Literal["A", "M", "D", "R"]
    path: str  # from the root of the mount
    type: typing.Literal["file", "directory", "symlink", "special"]
    old_path: str | None = None  # of a rename


def changes_in(report: Report) -> list[Change]:
    return [Change(each["status"], each["path"], each["type"], each.get("from"))
            for each in report["changes"]]


def is_loss(error: BaseException | None) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.EDEADLK, errno.ECANCELED)


class Open:
    """A transaction on a descriptor."""

    def __init__(self, fd: int, flags: int, isolation: Isolation, label: str, age: int) -> None:
        name = os.fsencode(label).replace(b"\0", b" ")[:_LABEL_BYTES]
        level = typing.get_args(Isolation).index(isolation)
        *_, age, number, _ = _ioctl.BEGIN(fd, VERSION, flags, level, 0, age, 0, name)
        self.fd = fd
        self.id: int = number
        self.age: int = age
        self._beginner = os.getpid()
        self._is_over = False

    def is_ours(self) -> bool:
        """A forked child has the descriptor too, but must leave the transaction to its parent."""
        return os.getpid() == self._beginner

    def is_ours_to_end(self) -> bool:
        return self.is_ours() and not self._is_over

    def end(self, how: _ioctl.Request) -> None:
        if self.is_ours_to_end():
            how(self.fd, VERSION, 0, self.id)
        self._is_over = True

    def _conflict(self) -> Conflict | None:
        """A library may have wrapped or swallowed the error, so the daemon is asked."""
        with contextlib.suppress(OSError):
            reason = _ioctl.query(self.fd, _ioctl.QUERY_TRANSACTION, self.id)["reason"]
            if reason and reason["cause"] != "error":
                return Conflict(reason["message"], [each["path"] for each in reason["paths"]])
        return None

    @contextlib.contextmanager
    def bracket(self) -> Iterator[None]:
        try:
            yield
            self.end(_ioctl.COMMIT)
        except Exception as error:
            if self.is_ours() and (conflict := self._conflict()):
                raise conflict from error
            raise
        finally:
            with contextlib.suppress(OSError):  # closing aborts too, but some time later
                self.end(_ioctl.ABORT)


class View(os.PathLike[str]):
    """A directory inside a transaction. It serves as a path, and `view / name` is a Path."""

    def __init__(self, opened: Open, root: Path, below: Path) -> None:
        self._open = opened
        self._root = root
        self.id = opened.id
        self.path = root / below

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def __repr__(self) -> str:
        return f"<pactfs.View {self.path}>"

    def __truediv__(self, name: StrPath) -> Path:
        if os.path.isabs(name):
            raise ValueError(f"{os.fspath(name)!r} is absolute, and so outside the transaction")
        return self.path / name

    def _descriptor(self) -> int:
        if not self._open.is_ours():
            raise ValueError("the transaction is that of another process")
        if not self._open.is_ours_to_end():
            raise ValueError("the transaction has ended")
        return self._open.fd

    def changes(self) -> list[Change]:
        """All that it would commit, in the order of their paths."""
        return changes_in(_ioctl.query(self._descriptor(), _ioctl.QUERY_CHANGES, self.id))

    def abort(self) -> None:
        """Drops all changes now. The block then ends without a commit."""
        if not self._open.is_ours():
            raise ValueError("only the process that began the transaction can abort it")
        self._open.end(_ioctl.ABORT)

    def _savepoint(self, action: int, number: int = 0) -> int:
        fd = self._descriptor()
        if action != _RELEASE:  # or what was written on one side of it would land on the other
            _buffers.flush(self._root)
        return int(_ioctl.SAVEPOINT(fd, VERSION, action, self.id, number)[-1])

    @contextlib.contextmanager
    def savepoint(self) -> Iterator[None]:
        """An exception takes back the changes of this block alone, and then goes on its way."""
        number = self._savepoint(_SET)
        try:
            yield
        except BaseException:
            if self._open.is_ours_to_end():
                self._savepoint(_ROLLBACK, number)
                self._savepoint(_RELEASE, number)
            raise
        if self._open.is_ours_to_end():
            self._savepoint(_RELEASE, number)


@dataclasses.dataclass
class _Plan:
    directory: StrPath
    isolation: Isolation
    read_only: bool
    optimistic: bool
    lock: Iterable[StrPath]
    lock_shared: Iterable[StrPath]
    label: str | None
    record: bool
    age: int = 0  # of the first attempt, so that a later one wins in the end

    def __post_init__(self) -> None:
        if self.isolation not in typing.get_args(Isolation):
            raise ValueError(f"{self.isolation!r} is no isolation level")
        if isinstance(self.lock, str) or isinstance(self.lock_shared, str):
            raise TypeError("lock and lock_shared take lists of paths")
        self.locks = [mode + _ioctl.from_root(Path(), path)
                      for mode, paths in (("X", self.lock), ("S", self.lock_shared))
                      for path in paths]

    @contextlib.contextmanager
    def begin(self) -> Iterator[View]:
        flags = (_YIELDING | _NESTED | _READ_ONLY * self.read_only | _OPTIMISTIC * self.optimistic |
                 _RECORDED * self.record)
        label = os.path.basename(sys.argv[0]) if self.label is None else self.label
        with _ioctl.opened(self.directory, to_change=not self.read_only) as fd:
            root, below = _ioctl.locate(self.directory)
            opened = Open(fd, flags, self.isolation, label, self.age)
            self.age = opened.age
            with opened.bracket():
                if self.locks:
                    _ioctl.LOCK(fd, VERSION, len(self.locks), opened.id,
                                _ioctl.terminated(self.locks, _ioctl.LOCK_BYTES))
                view = root / ".pactfs/txn" / str(opened.id)
                if not view.exists():  # only a part of the filesystem is bound there
                    raise _ioctl.failure(errno.EXDEV, self.directory)
                yield View(opened, view, below)
                if opened.is_ours_to_end() and (unfinished := _buffers.flush(view)):
                    raise OSError(errno.EBUSY, "nothing was committed, since this file is still "
                                  "being written; close it within the block", unfinished[0])


def transaction(directory: StrPath = ".", *, isolation: Isolation = "serializable",
                read_only: bool = False, optimistic: bool = False, lock: Iterable[StrPath] = (),
                lock_shared: Iterable[StrPath] = (), label: str | None = None,
                record: bool = True) -> contextlib.AbstractContextManager[View]:
    """Commits durably when the block ends, and aborts if it raises. Close your files first:
    one that is unfinished raises OSError. A child that is forked in the block ends nothing.

    The options are those of `pactfs run`; paths to lock are from `directory`. With `record`, the
    commit can be undone. Inside another transaction, this one commits into that.
    """
    return _Plan(directory, isolation, read_only, optimistic, lock, lock_shared, label,
                 record).begin()


def run(directory: StrPath, work: Callable[[View], _Result], *, retries: int = 20,
        isolation: Isolation = "serializable", read_only: bool = False, optimistic: bool = False,
        lock: Iterable[StrPath] = (), lock_shared: Iterable[StrPath] = (), label: str | None = None,
        record: bool = True) -> _Result:
    """Calls `work` in a transaction(), and again after each lost conflict, up to `retries` times.

    Returns what the call that committed did. What `work` does outside the view is done each time.
    """
    plan = _Plan(directory, isolation, read_only, optimistic, lock, lock_shared, label, record)
    pause = _FIRST_PAUSE
    while True:
        try:
            with plan.begin() as view:
                return work(view)
        except Conflict:
            if retries <= 0:
                raise
        retries -= 1
        time.sleep(random.uniform(0, pause))
        pause = min(2 * pause, _LONGEST_PAUSE)
