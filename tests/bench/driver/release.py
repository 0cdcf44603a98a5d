"""This build against another, on the workloads that the first release had."""

from . import concurrency, realwork, workloads
from .bench import PACTFS, rate
from .report import number, quotient, table, times, verdict
from .subjects import Pactfs, PactfsRun
from .workloads import Group, rows_of, run_groups

TARGET = 0.9


def run_true(trial, _factor):
    for _ in range(trial.bench.scaled(30, 3)):
        trial.measure("run-true", [trial.subject.program, "run", trial.subject.path, "--", "true"])


PLAIN = (*workloads.BASIC, workloads.ONE_DIRECTORY, workloads.ONE_TRANSACTION,
         Group(("run-true",), run_true))
# One round of the build is enough to tell a tenth.
PROGRAMS = tuple(Group(group.rows, group.run) for group in realwork.PROGRAMS)
ROWS = (*rows_of(PLAIN), *rows_of(PROGRAMS), *concurrency.COMMITTERS, *concurrency.CONTENTION)


def pair(bench, kind, name, options=""):
    """Returns them with this build first."""
    ours, theirs = (kind(bench, f"{name}, {which}", options) for which in ("new", "old"))
    theirs.program = bench.options.against.resolve() / PACTFS
    return [ours, theirs]


def measure(bench):
    plain, inside = pair(bench, Pactfs, "plain"), pair(bench, PactfsRun, "in `run`")
    run_groups(bench, plain, PLAIN)
    run_groups(bench, plain + inside, PROGRAMS)
    for jobs, name in (1, "one thread"), (concurrency.CLIENTS, "eight threads"):
        for row in filter(bench.wants, concurrency.COMMITTERS):
            for subject in bench.turns(pair(bench, Pactfs, name)):
                concurrency.commit_together(bench, subject, row, jobs)
    for name, (options, optimistic) in concurrency.SCHEDULERS.items():
        for row in filter(bench.wants, concurrency.CONTENTION):
            for subject in bench.turns(pair(bench, Pactfs, name, options)):
                concurrency.move_money(bench, subject, row, optimistic)
    rows = []
    for row, name in dict.fromkeys((sample.workload, sample.subject.rpartition(", ")[0])
                                   for sample in bench.samples if sample.section == bench.section):
        new, old = (bench.median(rate, row, f"{name}, {which}") for which in ("new", "old"))
        rows.append([f"`{row}`, {name}", number(new), number(old), times(quotient(new, old)),
                     verdict(quotient(new, old), least=TARGET)])
    return table(["Workload", "Rate now", "In the first release", "Ratio", "Target"], rows)
