"""The basic workloads. Those that build on each other form a group, which gets a new filesystem."""

import contextlib
import mmap
from dataclasses import dataclass
from typing import Callable

from .bench import Trial
from .process import Failure
from .subjects import MIB

BLOCK = 4096
REPLACED_FILES = 10


@dataclass
class Group:
    rows: tuple
    run: Callable  # of a trial and a factor on the size
    repeats: int = 1  # of all the rounds


def run_groups(bench, subjects, groups, factor=lambda subject: 1):
    for group in groups:
        if bench.wants(*group.rows):
            for subject in bench.turns(subjects, bench.repeats(group.repeats)):
                with subject.fresh():
                    group.run(Trial(bench, subject), factor(subject))


def file_cycle(trial, prefix, **layout):
    trial.work(f"{prefix}create", "create", **layout)
    trial.subject.remount()
    trial.work(f"{prefix}read", "read", **layout)
    if trial.bench.wants(f"{prefix}remove"):
        trial.work(f"{prefix}remove", "remove", **layout)
        if left := list(trial.path.glob("*/*")):
            raise Failure(f"{left[0]} is still there after its removal")


def spread(files):
    return {"files": files, "dirs": max(1, files // 100)}


def many_files(trial, factor):
    file_cycle(trial, "", **spread(trial.bench.scaled(10_000) * factor))


def one_directory(trial, factor):
    file_cycle(trial, "dir-", files=trial.bench.scaled(2000) * factor)


def one_transaction(trial, factor):
    layout = spread(trial.bench.scaled(2000) * factor)
    trial.work("txn-create", "atomic-create", **layout)
    trial.check(**layout)


def small_writes(trial, factor):
    mib = trial.bench.scaled(64) * factor
    trial.work("write-4k", "create", mib, size=mib * MIB, call=BLOCK)
    trial.check(size=mib * MIB, call=MIB)


def warm_memory(mib):
    """A virtual machine hands free memory back to its host, and is slow to touch it again."""
    with mmap.mmap(-1, mib * MIB, mmap.MAP_PRIVATE) as memory:
        with contextlib.suppress(OSError):  # it only makes this quicker
            memory.madvise(mmap.MADV_HUGEPAGE)
        for offset in range(0, mib * MIB, mmap.PAGESIZE):
            memory[offset] = 1


def large_file(trial, factor):
    mib = trial.bench.scaled(512) * factor
    warm_memory(mib + mib // 4)
    trial.work("write-1m", "create", mib, size=mib * MIB, call=MIB)
    trial.subject.remount()
    warm_memory(mib + mib // 4)
    trial.work("read-1m", "read", mib, size=mib * MIB, call=MIB)


def appends(trial, _factor):
    trial.untimed("create", size=0)
    sample = trial.work("append", "append", ms=trial.bench.milliseconds(1000))
    trial.check(size=sample.amount * BLOCK, call=MIB)


def replacements(trial, _factor):
    trial.untimed("create", files=REPLACED_FILES)
    name = "atomic-replace" if trial.subject.is_pactfs else "replace"
    sample = trial.work("replace", name, files=REPLACED_FILES, ms=trial.bench.milliseconds(1000))
    trial.check(files=REPLACED_FILES, version=sample.amount)


def blobs(trial, _factor, row="sqlite"):
    trial.work(row, "sqlite", files=REPLACED_FILES, ms=trial.bench.milliseconds(1000))


MANY_FILES = Group(("create", "read", "remove"), many_files)
ONE_DIRECTORY = Group(("dir-create", "dir-read", "dir-remove"), one_directory)
ONE_TRANSACTION = Group(("txn-create",), one_transaction)
LARGE_FILE = Group(("write-1m", "read-1m"), large_file)
BLOBS = Group(("sqlite",), blobs)
BASIC = (
    MANY_FILES,
    Group(("write-4k",), small_writes),
    LARGE_FILE,
    Group(("append",), appends),
    Group(("replace",), replacements),
)


def rows_of(groups):
    return tuple(row for group in groups for row in group.rows)


def label(row):
    unit = "MiB/s" if row.endswith(("-4k", "-1m")) else "per s"
    return f"`{row}`, {unit}"
