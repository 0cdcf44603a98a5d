"""This build against another, on the workloads that the first release had."""

import contextlib
import shutil
import statistics

from . import concurrency, rates, realwork, storage, workloads
from .bench import PACTFS, Trial
from .duel import Duel, interval
from .report import ABSENT, number, table, times, verdict
from .subjects import MIB, Pactfs, PactfsRun
from .workloads import Group, rows_of

TARGET = 0.9
AGES = ("new", "old")


def run_true(trial, _factor):
    for _ in range(trial.bench.scaled(30, 3)):
        trial.measure("run-true", [trial.subject.program, "run", trial.subject.path, "--", "true"])


PLAIN = (*workloads.BASIC, workloads.ONE_DIRECTORY, workloads.ONE_TRANSACTION,
         Group(("run-true",), run_true))
UNPOLLED = realwork.POLLED[:1]
ROWS = (*rows_of(PLAIN), *rows_of(realwork.PROGRAMS), *concurrency.COMMITTERS,
        *concurrency.CONTENTION, *storage.STORED)


def pair(bench, kind, name, options=""):
    """Returns them with this build first."""
    ours, theirs = (kind(bench, f"{name}, {age}", options) for age in AGES)
    theirs.program = bench.options.against.resolve() / PACTFS
    return [ours, theirs]


class Borrower(rates.Aged):
    """Works on another's image. Where the host has put a large file sways its pace by a seventh."""

    @contextlib.contextmanager
    def fresh(self):
        self.lender.unmount()
        self.home, self.path, self.store = self.lender.home, self.lender.path, self.lender.store
        try:
            self.mount()
            yield
            shutil.rmtree(self.path / "work")
            self.unmount()
        finally:
            self.abandon()
        self.lender.mount()


def contest(duel, name, subjects, groups, factor=1):
    for group in groups:
        if duel.bench.wants(*group.rows):
            for subject in duel.turns(name, subjects):
                with subject.fresh():
                    group.run(Trial(duel.bench, subject), factor)


def measure_files(bench, duel):
    for name, kind, options, groups, factor in (
        ("plain", Pactfs, "", (*PLAIN, *realwork.PROGRAMS), 1),
        ("in `run`", PactfsRun, "", realwork.PROGRAMS, 1),
        ("`poll=0`", Pactfs, "poll=0", UNPOLLED, 1),
        ("10×", Pactfs, "", rates.GROWING, 10),
    ):
        contest(duel, name, pair(bench, kind, name, options), groups, factor)
    if not bench.wants(*rows_of(workloads.BASIC)):
        return
    ours, theirs = pair(bench, rates.Aged, "aged")[0], pair(bench, Borrower, "aged")[1]
    theirs.lender = ours
    with ours.aged():
        contest(duel, "aged", [ours, theirs], workloads.BASIC)


def measure_commits(bench, duel):
    for jobs, name in (1, "one thread"), (concurrency.CLIENTS, "eight threads"):
        for row in filter(bench.wants, concurrency.COMMITTERS):
            for subject in duel.turns(name, pair(bench, Pactfs, name)):
                concurrency.commit_together(bench, subject, row, jobs)
    for name, (options, optimistic) in concurrency.SCHEDULERS.items():
        for row in filter(bench.wants, concurrency.CONTENTION):
            for subject in duel.turns(name, pair(bench, Pactfs, name, options)):
                concurrency.move_money(bench, subject, row, optimistic)


def measure_space(bench, duel):
    name = "KiB stored per MiB of image"
    for row in filter(bench.wants, storage.STORED):
        for subject in duel.turns(name, pair(bench, Pactfs, name)):
            with subject.fresh():
                trial = Trial(bench, subject)
                stored = storage.store(trial, row)
                trial.record(row, stored / 1024, storage.allocated(subject) / MIB, 0, 0, {})


def measure(bench):
    duel = Duel(bench, TARGET)
    measure_files(bench, duel)
    measure_commits(bench, duel)
    measure_space(bench, duel)
    rows = []
    for (row, name), rounds in duel.rates.items():
        ratios = duel.ratios((row, name))
        ratio, bounds = statistics.median(ratios), interval(ratios)
        rows.append([f"`{row}`, {name}", *(number(statistics.median(of)) for of in zip(*rounds)),
                     str(len(rounds)), times(ratio),
                     "{:.2f} to {:.2f}".format(*bounds) if bounds else ABSENT,
                     verdict(ratio, least=TARGET)])
    return table(["Workload", "Rate now", "In the first release", "Rounds", "Ratio",
                  "90% interval", "Target"], rows)
