"""Rounds, trials and their samples."""

import json
import shlex
import statistics
import sys
import time
from dataclasses import dataclass, field

from .process import execute

WORKLOAD = "tests/bench/pactfs-workload"
PACTFS = "tools/pactfs"


@dataclass
class Sample:
    section: str
    workload: str
    subject: str
    amount: float  # of work, in the workload's unit
    seconds: float
    client_cpu: float
    daemon_cpu: float
    peak_rss: int
    counts: dict = field(default_factory=dict)


def rate(sample):
    return sample.amount / sample.seconds


def duration(sample):
    return sample.seconds / sample.amount


def cpu(sample):
    return (sample.client_cpu + sample.daemon_cpu) / sample.amount


class Bench:
    def __init__(self, options, build, scratch):
        self.options = options
        self.scratch = scratch
        self.pactfs, self.workload = build / PACTFS, build / WORKLOAD
        self.section = None
        self.samples = []

    def scaled(self, size, least=1):
        return max(least, round(size * self.options.scale))

    def milliseconds(self, full):
        """For work that runs against the clock, which a larger scale would not change."""
        return min(full, self.scaled(full, 50))

    def repeats(self, full):
        return min(full, self.scaled(full))

    def wants(self, *workloads):
        return not self.options.workloads or bool(set(workloads) & set(self.options.workloads))

    def chosen(self, kinds):
        return [kind(self) for kind in kinds if kind.name in self.options.filesystems]

    def settle(self):
        """So that no trial pays for writing back what an earlier one left.

        Not between the rows of a trial: that would make a peer write files, and later discard
        their blocks, which left to itself it would have removed while they were still in memory.
        """
        execute("sync", "--file-system", self.scratch)

    def turns(self, subjects, repeats=1):
        """Each subject once a round. The order rotates, so that none always follows another."""
        for number in range(self.options.rounds * repeats):
            for place in range(len(subjects)):
                yield subjects[(number + place) % len(subjects)]

    def median(self, measure, workload, subject):
        """In the current section; None if there is no such sample."""
        values = [
            measure(sample)
            for sample in self.samples
            if (sample.section, sample.workload, sample.subject)
            == (self.section, workload, subject)
        ]
        return statistics.median(values) if values else None


class Trial:
    """Work in one directory of a mounted subject."""

    def __init__(self, bench, subject, name="work"):
        self.bench, self.subject = bench, subject
        self.path = subject.path / name
        self.path.mkdir()
        bench.settle()

    def workload(self, name, **settings):
        return [self.bench.workload, name, self.path, *(f"{k}={v}" for k, v in settings.items())]

    def untimed(self, name, **settings):
        execute(*self.workload(name, **settings))

    def check(self, **settings):
        """That the files hold what they should, as read from the store."""
        self.subject.remount()
        self.untimed("read", **settings)

    def work(self, row, name, amount=None, **settings):
        """Runs a workload of the C program, which times itself."""

        def parse(finished):
            counts = json.loads(finished.output.splitlines()[-1])
            return amount or counts["done"], counts.pop("seconds"), counts

        return self.measure(row, self.workload(name, **settings), parse)

    def measure(self, row, command, parse=lambda finished: (1, finished.seconds, {})):
        """Runs the command in any case, for later rows build on it; records it if wanted."""
        if self.bench.wants(row):
            wrapper = self.bench.options.wrap.replace("{pid}", self.daemon_pid())
            command = [*shlex.split(wrapper), *command]
        before = self.subject.cpu()
        finished = execute(*command, cwd=self.path)
        daemon_cpu = self.subject.cpu() - before
        amount, seconds, counts = parse(finished)
        return self.record(row, amount, seconds, finished.cpu, daemon_cpu, counts)

    def idle(self, row, seconds):
        before, began = self.subject.cpu(), time.perf_counter()
        time.sleep(seconds)
        passed = time.perf_counter() - began
        self.record(row, passed, passed, 0, self.subject.cpu() - before, {})

    def record(self, row, amount, seconds, client_cpu, daemon_cpu, counts):
        bench, subject = self.bench, self.subject
        usage = client_cpu, daemon_cpu, subject.peak_rss()
        sample = Sample(bench.section, row, subject.name, amount, seconds, *usage, counts)
        if bench.wants(row):
            bench.samples.append(sample)
            if bench.options.verbose:
                print(f"  {row} on {subject.name}: {amount:g} in {seconds:.3f} s", file=sys.stderr)
        return sample

    def daemon_pid(self):
        return str(self.subject.daemon.pid) if self.subject.daemon else ""
