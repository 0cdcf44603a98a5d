"""The basic workloads: beside the peers, at ten times the size, and on an aged image."""

import contextlib
import os
import shutil

from . import workloads
from .bench import Trial, duration, rate
from .report import number, quotient, table, times, verdict, with_cpu
from .subjects import COMPARED, MIB, PEERS, Bindfs, Pactfs, Subject
from .workloads import BASIC, BLOCK, label, rows_of, run_groups

# How many times the best FUSE peer's rate pactfs aims for; for `replace`, the host's.
TARGETS = {
    "create": 2,
    "read": 1.8,
    "remove": 1.8,
    "write-4k": 2,
    "write-1m": 1.3,
    "read-1m": 1,
    "append": 1.3,
    "replace": 2,
}
GROWING = (
    workloads.MANY_FILES,
    workloads.ONE_DIRECTORY,
    workloads.ONE_TRANSACTION,
    workloads.LARGE_FILE,
)
GROWTH_TARGET = 1.3
FULLNESS = 0.9


def lead(bench, row, rivals):
    """The rate of pactfs over that of the fastest of the rivals, and which that is."""
    rates = {kind.name: bench.median(rate, row, kind.name) or 0 for kind in rivals}
    best = max(rates, key=rates.get)
    ratio = quotient(bench.median(rate, row, Pactfs.name), rates[best])
    return ratio, times(ratio) + (f" {best}" if ratio else "")


def compare(bench):
    subjects = bench.chosen(COMPARED)
    run_groups(bench, subjects, BASIC)
    names = [subject.name for subject in subjects]
    rows = []
    for row in filter(bench.wants, rows_of(BASIC)):
        ratio, text = lead(bench, row, [Subject] if row == "replace" else PEERS)
        cells = [with_cpu(bench, row, name) for name in names]
        rows.append([label(row), *cells, text, verdict(ratio, least=TARGETS[row])])
    if bench.wants("sqlite") and Subject.name in names:
        run_groups(bench, [Subject(bench)], [workloads.BLOBS])
        cells = [with_cpu(bench, "sqlite", name) for name in names]
        ratio = quotient(
            bench.median(rate, "replace", Pactfs.name), bench.median(rate, "sqlite", Subject.name)
        )
        rows.append([label("sqlite"), *cells, times(ratio) + (" SQLite" if ratio else ""), ""])
    return table(["Workload", *names, "pactfs against", "Target"], rows)


def growth_row(bench, row, names, peer=None):
    small, large = (bench.median(duration, row, name) for name in names)
    ratio = quotient(large, small)
    rates = [with_cpu(bench, row, name) for name in names]
    memory = [number(bench.median(lambda s: s.peak_rss / MIB, row, name)) for name in names]
    title = f"{label(row)}, on {peer.name}" if peer else label(row)
    target = "" if peer else verdict(ratio, most=GROWTH_TARGET)
    return [title, *rates, times(ratio), target, *memory]


def growth(bench):
    factors = {"1×": 1, "10×": 10}
    run_groups(bench, [Pactfs(bench, name) for name in factors], GROWING,
               lambda subject: factors[subject.name])
    rows = [growth_row(bench, row, factors) for row in filter(bench.wants, rows_of(GROWING))]

    # The host's memory and disk need not scale either, and a peer shows by how much.
    controls = {f"bindfs {name}": factor for name, factor in factors.items()}
    if bench.chosen([Bindfs]):
        run_groups(bench, [Bindfs(bench, name) for name in controls], [workloads.LARGE_FILE],
                   lambda subject: controls[subject.name])
        rows += [growth_row(bench, row, controls, Bindfs)
                 for row in filter(bench.wants, workloads.LARGE_FILE.rows)]
    memory_header = [f"Peak RSS at {name}, MiB" for name in factors]
    return table(["Workload", *factors, "Time per operation", "Target", *memory_header], rows)


class Aged(Pactfs):
    """One image for all trials: each finds it as full as the last did, and a little older."""

    def __init__(self, bench, name="aged", options=""):
        # The tenth left free must hold the largest workload.
        super().__init__(bench, name, options, max_size=bench.scaled(7168, 128) * MIB)

    def fullness(self):
        usage = os.statvfs(self.path)
        return 1 - usage.f_bavail / usage.f_blocks

    @contextlib.contextmanager
    def aged(self):
        with super().fresh():
            filler = Trial(self.bench, self, "filler")
            usage = os.statvfs(self.path)
            free = int((1 - FULLNESS) * usage.f_blocks)
            size = (usage.f_bavail - free) * usage.f_frsize
            filler.untimed("create", size=size, call=MIB)
            # Twice the free space, so that all of it has been used and given back piecemeal.
            overwrites = 2 * free * usage.f_frsize // BLOCK
            filler.untimed("age", size=size, count=overwrites)
            self.remount()
            yield (
                f"The image of {self.max_size // MIB:,} MiB was {self.fullness():.0%} full "
                f"after {overwrites:,} random overwrites of 4 KiB."
            )
            filler.check(size=size, call=MIB)

    @contextlib.contextmanager
    def fresh(self):
        yield
        shutil.rmtree(self.path / "work")
        self.remount()


def ageing(bench):
    aged = Aged(bench)
    with aged.aged() as description:
        run_groups(bench, [Pactfs(bench, "new"), aged], BASIC)
    rows = []
    for row in filter(bench.wants, rows_of(BASIC)):
        ratio = quotient(bench.median(rate, row, "aged"), bench.median(rate, row, "new"))
        cells = [with_cpu(bench, row, name) for name in ("new", "aged")]
        rows.append([label(row), *cells, times(ratio)])
    return table(["Workload", "New", "Aged", "Aged against new"], rows) + f"\n\n{description}"
