"""Real programs: on every filesystem, inside `pactfs run`, and with polling off."""

import os
import re
import statistics
import time

from . import host, sources
from .bench import Trial, cpu, duration, rate
from .process import Failure, execute
from .rates import lead
from .report import number, quotient, table, times, verdict, with_cpu
from .subjects import EVERY, PEERS, Pactfs, PactfsRun
from .workloads import MANY_FILES, Group, file_cycle, label, rows_of, run_groups, spread

RUN_TARGET = 1.15
# Its rate leaves out the last second, so this is the least that gives one, at any scale.
DBENCH_SECONDS = 2
# One takes a tenth of a second, and varies by more than the margin that it is judged by.
STATUS_RUNS = 7


def timed(trial, row, *command, **options):
    trial.measure(row, [*trial.subject.prefix, *command], **options)


def untar(trial, _factor):
    tree = sources.tree(trial.bench)
    timed(trial, "untar", "tar", "--no-same-owner", "-xf", tree.archive)
    trial.subject.remount()
    tree.check(trial.path / "tree")


def clean_status(finished):
    if finished.output:
        raise Failure(f"git status finds changes in a new clone:\n{finished.output[:500]}")
    return 1, finished.seconds, {}


def git(trial, _factor):
    tree = sources.tree(trial.bench)
    timed(trial, "git-clone", "git", "clone", "-q", "--no-hardlinks", tree.path, "clone")
    # Git reads every file dated in the same second as its index, and chance decides which are.
    later = time.time() + 2
    os.utime(trial.path / "clone/.git/index", (later, later))
    for _ in range(trial.bench.repeats(STATUS_RUNS)):
        trial.subject.remount()
        timed(trial, "git-status", "git", "-C", "clone", "status", "--porcelain",
              parse=clean_status)
    tree.check(trial.path / "clone")


def build(trial, _factor):
    objects = sources.lay_out_library(trial.bench, trial.path)
    trial.subject.remount()
    timed(trial, "build", "make", "-s", f"-j{host.CORES}")
    if execute("ar", "t", trial.path / "library.a").output.split() != objects:
        raise Failure("the library that was built lacks some of its objects")


def dbench(clients):
    row = f"dbench-{clients}"

    def run(trial, _factor):
        def parse(finished):
            found = re.search(r"^Throughput ([\d.]+) MB/sec", finished.output, re.MULTILINE)
            if not found or not float(found[1]) or "ERROR" in finished.output:
                raise Failure(f"dbench failed:\n{finished.output[-2000:]}")
            return float(found[1]) * DBENCH_SECONDS, DBENCH_SECONDS, {}

        command = "dbench", "--skip-cleanup", "-t", DBENCH_SECONDS, "-D", ".", clients
        timed(trial, row, *command, parse=parse)

    return Group((row,), run)


BUILD = Group(("build",), build, repeats=3)  # the filesystems differ by little more than the noise
PROGRAMS = (
    Group(("untar",), untar),
    Group(("git-clone", "git-status"), git),
    BUILD,
    dbench(1),
    dbench(4),
)


def cells(bench, row, names):
    if row.startswith("dbench"):
        return [f"`{row}`, MB/s", *(with_cpu(bench, row, name, rate, 1e3) for name in names)]
    return [f"`{row}`, s", *(with_cpu(bench, row, name, duration, 1) for name in names)]


def slowdown(bench, row, subject, baseline):
    return quotient(bench.median(duration, row, subject), bench.median(duration, row, baseline))


def compare(bench):
    subjects = bench.chosen(EVERY)
    run_groups(bench, subjects, PROGRAMS)
    names = [subject.name for subject in subjects]
    figures, ratios = [], []
    for row in filter(bench.wants, rows_of(PROGRAMS)):
        figures.append(cells(bench, row, names))
        ratio, text = lead(bench, row, PEERS)
        inside = slowdown(bench, row, PactfsRun.name, Pactfs.name)
        outside = [text, verdict(ratio, least=1)]
        ratios.append([f"`{row}`", *outside, times(inside), verdict(inside, most=RUN_TARGET)])
    header = ["Workload", "Speed against", "Target", "Time inside `pactfs run`", "Target"]
    return table(["Workload", *names], figures) + "\n\n" + table(header, ratios)


def idle(trial, _factor):
    """After some work, and after the sync and the one checkpoint that follow it."""
    trial.untimed("create", files=10)
    time.sleep(trial.bench.milliseconds(3000) / 1000)
    trial.idle("idle", trial.bench.milliseconds(1000) / 1000)


def some_files(trial, _factor):
    file_cycle(trial, "", **spread(trial.bench.scaled(3000)))


POLLED = (Group(MANY_FILES.rows, some_files), BUILD, Group(("idle",), idle))


def polling(bench):
    names = ["default", "poll=0"]
    run_groups(bench, [Pactfs(bench, "default"), Pactfs(bench, "poll=0", "poll=0")], POLLED)
    rows = []
    for row in filter(bench.wants, MANY_FILES.rows):
        rates = [with_cpu(bench, row, name) for name in names]
        rows.append([label(row), *rates, times(slowdown(bench, row, *names))])
    if bench.wants("build"):
        rows.append([*cells(bench, "build", names), times(slowdown(bench, "build", *names))])
    if bench.wants("idle"):
        used = [number(bench.median(cpu, "idle", name) * 1e6) for name in names]
        rows.append(["`idle`, µs of CPU per s", *used, ""])
    return table(["Workload", "Default", "`poll=0`", "Time with polling"], rows)


def start_up(bench):
    files, runs = bench.scaled(30_000), bench.scaled(30, 3)
    small, large = Pactfs(bench, "empty"), Pactfs(bench, f"{files:,} files")
    with small.fresh(), large.fresh():
        trials = [Trial(bench, small), Trial(bench, large)]
        trials[1].untimed("create", **spread(files))
        for trial in bench.turns(trials):
            trial.subject.remount()
            bench.settle()
            for _ in range(runs):
                trial.measure("run-true", [bench.pactfs, "run", trial.subject.path, "--", "true"])
    alone = statistics.median(execute("true").seconds for _ in range(runs))
    rows = []
    for name in (small.name, large.name):
        wall, used = (bench.median(m, "run-true", name) * 1e3 for m in (duration, cpu))
        rows.append([name, f"{number(wall)} ({number(used)})", verdict(wall, most=10, unit=" ms")])
    header = ["Filesystem", "`pactfs run DIR -- true`, ms", "Target"]
    return table(header, rows) + f"\n\n`true` alone takes {number(alone * 1e3)} ms."
