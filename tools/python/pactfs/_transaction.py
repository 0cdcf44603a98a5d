"""Transactions, their savepoints, and trying again."""

import contextlib
import dataclasses
import errno
import os
import random
import sys
import threading
import time
import typing
from collections.abc import Callable, Iterable, Iterator
from ctypes import byref, c_void_p
from pathlib import Path

from . import _buffers, _library
from ._library import NESTED, OPTIMISTIC, READ_ONLY, RECORDED, YIELDING, Report, StrPath

Isolation = typing.Literal["serializable", "snapshot", "repeatable-read", "read-committed"]
_Result = typing.TypeVar("_Result")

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


def inside(view: StrPath, name: StrPath) -> Path:
    if os.path.isabs(name):
        raise ValueError(f"{os.fspath(name)!r} is absolute, and so outside the transaction")
    return Path(view, name)


class Open:
    """A transaction of the library, which lasts for one bracket()."""

    def __init__(self, flags: int, isolation: Isolation, label: str,
                 locks: typing.Sequence[_library.Lock] = (), age: int = 0) -> None:
        self.options = _library.Options(flags, typing.get_args(Isolation).index(isolation), age,
                                        os.fsencode(label).replace(b"\0", b" "),
                                        (_library.Lock * len(locks))(*locks), len(locks))
        self._handle = c_void_p()
        self._mutex = threading.RLock()  # keeps one thread from freeing what another is using
        self._beginner = os.getpid()
        self._is_over = False
        self.id = 0

    def _begin(self, directory: StrPath) -> None:
        library, result = _library.load(), -errno.EINTR
        while result == -errno.EINTR:
            self._close()
            result = library.pactfs_begin(_library.text(directory), byref(self.options),
                                          byref(self._handle))
            if self._handle:
                self.options.age = library.pactfs_age(self._handle)
        if result < 0:
            raise _library.failure(-result, directory)
        self.id = library.pactfs_id(self._handle)
        self.view = Path(os.fsdecode(library.pactfs_view(self._handle)))

    def _close(self) -> None:
        with self._mutex:
            handle, self._handle = self._handle, c_void_p()
            _library.load().pactfs_close(handle)

    def is_ours(self) -> bool:
        """A forked child has the handle too, but must leave the transaction to its parent."""
        return os.getpid() == self._beginner

    def is_ours_to_end(self) -> bool:
        return self.is_ours() and bool(self._handle) and not self._is_over

    @contextlib.contextmanager
    def handle(self) -> Iterator[c_void_p]:
        if not self.is_ours():
            raise ValueError("the transaction is that of another process")
        with self._mutex:
            if not self.is_ours_to_end():
                raise ValueError("the transaction has ended")
            yield self._handle

    def describe(self, what: int) -> Report:
        with self.handle() as handle:
            return _library.ask("describe", handle, what)

    def end(self, how: typing.Literal["commit", "abort"]) -> None:
        with self._mutex:
            if self.is_ours_to_end():
                _library.call(how, self._handle)
            self._is_over = True

    def _explain(self, error: Exception) -> OSError | None:
        """A library may have wrapped or swallowed the error, so the daemon is asked."""
        with contextlib.suppress(OSError):
            report = self.describe(_library.QUERY_TRANSACTION)
            reason, obstacle = report["reason"], report.get("obstacle")
            if reason and reason["cause"] != "error":
                return Conflict(reason["message"], [each["path"] for each in reason["paths"]])
            if obstacle and isinstance(error, OSError) and error.errno == errno.ENOTEMPTY:
                needs = [each["path"] for each in obstacle["paths"]]
                return OSError(errno.ENOTEMPTY, f"the chosen paths also need {needs}")
        return None

    @contextlib.contextmanager
    def bracket(self, directory: StrPath) -> Iterator[None]:
        try:
            self._begin(directory)
            yield
            self.end("commit")
        except Exception as error:
            if self.is_ours_to_end() and (clearer := self._explain(error)):
                raise clearer from error
            raise
        finally:
            if self._handle:
                self._close()


class View(os.PathLike[str]):
    """A directory inside a transaction. It serves as a path, and `view / name` is a Path."""

    def __init__(self, opened: Open, directory: StrPath) -> None:
        self._open = opened
        self.id = opened.id
        self.path = opened.view / Path(directory).resolve().relative_to(opened.view.parents[2])

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def __repr__(self) -> str:
        return f"<pactfs.View {self.path}>"

    def __truediv__(self, name: StrPath) -> Path:
        return inside(self, name)

    def changes(self) -> list[Change]:
        """All that it would commit, in the order of their paths."""
        return changes_in(self._open.describe(_library.QUERY_CHANGES))

    def abort(self) -> None:
        """Drops all changes now. The block then ends without a commit."""
        if not self._open.is_ours():
            raise ValueError("only the process that began the transaction can abort it")
        self._open.end("abort")

    def _savepoint(self, function: str, *number: int) -> int:
        with self._open.handle() as handle:
            if function != "release":  # or what was written on one side would land on the other
                _buffers.flush(self._open.view)
            return _library.call(function, handle, *number)

    @contextlib.contextmanager
    def savepoint(self) -> Iterator[None]:
        """An exception takes back the changes of this block alone, and then goes on its way."""
        number = self._savepoint("savepoint")
        try:
            yield
        except BaseException:
            if self._open.is_ours_to_end():
                self._savepoint("rollback", number)
                self._savepoint("release", number)
            raise
        if self._open.is_ours_to_end():
            self._savepoint("release", number)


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
        self.locks = [_library.Lock(_library.text(path), ord(mode))
                      for mode, paths in (("X", self.lock), ("S", self.lock_shared))
                      for path in _library.listed(paths)]

    @contextlib.contextmanager
    def begin(self) -> Iterator[View]:
        flags = (YIELDING | NESTED | READ_ONLY * self.read_only | OPTIMISTIC * self.optimistic |
                 RECORDED * self.record)
        label = os.path.basename(sys.argv[0]) if self.label is None else self.label
        opened = Open(flags, self.isolation, label, self.locks, self.age)
        try:
            with opened.bracket(self.directory):
                yield View(opened, self.directory)
                if opened.is_ours_to_end() and (unfinished := _buffers.flush(opened.view)):
                    raise OSError(errno.EBUSY, "nothing was committed, since this file is still "
                                  "being written; close it within the block", unfinished[0])
        finally:
            self.age = opened.options.age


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
