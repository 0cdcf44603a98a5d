"""Many committers at once: how they share syncs, and how the schedulers cope with conflicts."""

from .bench import Trial, rate
from .process import Failure
from .report import number, quotient, table, times, verdict, with_cpu
from .subjects import Pactfs
from .workloads import BLOCK

CLIENTS = 8
SHARING_TARGET = 2
# The workload of the C program for each row.
COMMITTERS = {"commit-txn": "atomic-append", "commit-fsync": "append"}
# The number of accounts for each row.
CONTENTION = {"low-contention": 1000, "high-contention": 4}
# The mount options, and whether transactions ask to be optimistic.
SCHEDULERS = {
    "2pl, detect": ("scheduler=2pl,deadlock=detect", 0),
    "2pl, wait-die": ("scheduler=2pl,deadlock=wait-die", 0),
    "2pl, wound-wait": ("scheduler=2pl,deadlock=wound-wait", 0),
    "optimistic": ("scheduler=2pl", 1),
    "to": ("scheduler=to", 0),
    "mvto": ("scheduler=mvto", 0),
}


def syncs_per_commit(sample):
    return sample.counts["syncs"] / sample.amount


def abort_percentage(sample):
    return 100 * sample.counts["aborts"] / (sample.counts["aborts"] + sample.amount)


def commit_together(bench, subject, row, jobs):
    with subject.fresh():
        trial = Trial(bench, subject)
        trial.untimed("create", files=jobs, size=0)
        before = subject.status()["counters"]["syncs"]
        clients = {"jobs": jobs, "ms": bench.milliseconds(1000)}
        sample = trial.work(row, COMMITTERS[row], files=jobs, **clients)
        sample.counts["syncs"] = subject.status()["counters"]["syncs"] - before
        subject.remount()
        if sum(file.stat().st_size for file in trial.path.glob("*/*")) != sample.amount * BLOCK:
            raise Failure(f"wrong data: the files do not hold {sample.amount} appended blocks")


def committers(bench):
    jobs = {"one": 1, "eight": CLIENTS}
    rows = []
    for row in filter(bench.wants, COMMITTERS):
        for subject in bench.turns([Pactfs(bench, name) for name in jobs]):
            commit_together(bench, subject, row, jobs[subject.name])
        cells = [f"`{row}`"]
        for name in jobs:
            cells += [with_cpu(bench, row, name), number(bench.median(syncs_per_commit, row, name))]
        ratio = quotient(bench.median(rate, row, "eight"), bench.median(rate, row, "one"))
        rows.append([*cells, times(ratio), verdict(ratio, least=SHARING_TARGET)])
    header = [text for name in jobs for text in (f"Commits per s, {name}", "Syncs per commit")]
    return table(["Workload", *header, "Eight against one", "Target"], rows)


def move_money(bench, subject, row, optimistic):
    accounts = min(CONTENTION[row], bench.scaled(CONTENTION[row], 50))
    with subject.fresh():
        trial = Trial(bench, subject)
        trial.untimed("deposit", files=accounts)
        subject.remount()
        clients = {"jobs": CLIENTS, "ms": bench.milliseconds(500), "optimistic": optimistic}
        sample = trial.work(row, "transfer", files=accounts, **clients)
        subject.remount()
        trial.untimed("audit", files=accounts, count=sample.amount)


def schedulers(bench):
    subjects = [Pactfs(bench, name, options) for name, (options, _) in SCHEDULERS.items()]
    header, rows = ["Scheduler"], {name: [name] for name in SCHEDULERS}
    for row in filter(bench.wants, CONTENTION):
        for subject in bench.turns(subjects):
            move_money(bench, subject, row, SCHEDULERS[subject.name][1])
        header += [f"Commits per s, {row.replace('-', ' ')}", "Attempts aborted"]
        for name, cells in rows.items():
            aborted = bench.median(abort_percentage, row, name)
            cells += [with_cpu(bench, row, name), f"{aborted:.1f}%"]
    return table(header, rows.values())
