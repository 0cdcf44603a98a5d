"""This build against another, on the workloads that the first release had."""

import contextlib
import dataclasses
import shutil
import statistics

from . import concurrency, rates, realwork, storage, workloads
from .bench import PACTFS, Trial, rate
from .report import number, table, times, verdict
from .subjects import MIB, Pactfs, PactfsRun
from .workloads import Group, rows_of, run_groups

TARGET = 0.9
# Rounds are cheap where they take a second, and there they vary most.
SHORT_REPEATS = 3
AGES = ("new", "old")


def run_true(trial, _factor):
    for _ in range(trial.bench.scaled(30, 3)):
        trial.measure("run-true", [trial.subject.program, "run", trial.subject.path, "--", "true"])


def repeated(groups, repeats):
    return tuple(dataclasses.replace(group, repeats=repeats) for group in groups)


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


def measure_files(bench):
    plain, inside = pair(bench, Pactfs, "plain"), pair(bench, PactfsRun, "in `run`")
    run_groups(bench, plain, repeated(PLAIN, 2))
    run_groups(bench, plain + inside, repeated(realwork.PROGRAMS, 1))
    run_groups(bench, pair(bench, Pactfs, "`poll=0`", "poll=0"), repeated(UNPOLLED, 2))
    run_groups(bench, pair(bench, Pactfs, "10×"), repeated(rates.GROWING, 2), lambda subject: 10)
    ours, theirs = pair(bench, rates.Aged, "aged")[0], pair(bench, Borrower, "aged")[1]
    theirs.lender = ours
    with ours.aged():
        run_groups(bench, [ours, theirs], repeated(workloads.BASIC, 2))


def measure_commits(bench):
    repeats = bench.repeats(SHORT_REPEATS)
    for jobs, name in (1, "one thread"), (concurrency.CLIENTS, "eight threads"):
        for row in filter(bench.wants, concurrency.COMMITTERS):
            for subject in bench.turns(pair(bench, Pactfs, name), repeats):
                concurrency.commit_together(bench, subject, row, jobs)
    for name, (options, optimistic) in concurrency.SCHEDULERS.items():
        for row in filter(bench.wants, concurrency.CONTENTION):
            for subject in bench.turns(pair(bench, Pactfs, name, options), repeats):
                concurrency.move_money(bench, subject, row, optimistic)


def measure_space(bench):
    for row in filter(bench.wants, storage.STORED):
        for subject in pair(bench, Pactfs, "KiB stored per MiB of image"):
            with subject.fresh():
                trial = Trial(bench, subject)
                stored = storage.store(trial, row)
                trial.record(row, stored / 1024, storage.allocated(subject) / MIB, 0, 0, {})


def measure(bench):
    measure_files(bench)
    measure_commits(bench)
    measure_space(bench)
    found = {}
    for sample in bench.samples:
        if sample.section == bench.section:
            name, _, age = sample.subject.rpartition(", ")
            found.setdefault((sample.workload, name), {}).setdefault(age, []).append(rate(sample))
    rows = []
    for (row, name), rounds in found.items():
        # The machine's pace drifts, so each round is set against its own.
        ratio = statistics.median(new / old for new, old in zip(*map(rounds.get, AGES)))
        rows.append([f"`{row}`, {name}", *(number(statistics.median(rounds[age])) for age in AGES),
                     times(ratio), verdict(ratio, least=TARGET)])
    return table(["Workload", "Rate now", "In the first release", "Ratio", "Target"], rows)
