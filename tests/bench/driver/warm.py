"""What a transaction adds to commands on a tree that is cached, and small commits."""

import itertools
import sys
import time

from . import checkout
from .bench import duration, rate
from .history import trials_on
from .process import Failure, execute
from .report import against, number, quotient, table, times, verdict
from .subjects import Pactfs, Subject
from .workloads import REPLACED_FILES, Group, blobs, run_groups, warm_memory

COMMANDS = {
    "warm-status": ("git status", "git status --porcelain"),
    "warm-find": ("find -size", "find . -size +100k"),
    "warm-grep": ("grep -r", checkout.SEARCH),
    "warm-remove": ("rm -rf node_modules", "rm -rf node_modules"),
}
ROWS = tuple(COMMANDS)
WRITERS = ("apply", "blobs", "lines")
# How many times the plain mount's time each way may take; to remove, the least of them.
TARGETS = {"first run": 2, "repeated run": 1.25, "first step": 2, "repeated step": 1.25}
LINES = """
import sys
with open("lines", "w") as file:
    for number in range(int(sys.argv[1])):
        file.write(f"{number:>49}\\n")
"""


def wrapped(bench, way, words, serial):
    """A command that differs from all before it starts cold."""
    if way == "plain":
        return ["env", *words]
    step = ["--in", "t"] if way.endswith("step") else []
    unique = [f"TURN={serial}"] if way.startswith("first") else []
    return [bench.pactfs, "run", *step, "--", "env", *unique, *words]


def take_turn(trial, row, way, serial):
    """Returns what the command printed."""
    bench, printed = trial.bench, []
    words = wrapped(bench, way, COMMANDS[row][1].split(), serial)
    if way == "plain" or way.startswith("repeated"):
        execute(*(["find", "-size", "0"] if row == "warm-remove" else words), cwd=trial.path)
    trial.subject.name = way
    trial.measure(row, words, lambda done: printed.append(done.output) or (1, done.seconds, {}))
    if row == "warm-remove":
        back = "undo --in t" if way.endswith("step") else "snapshot restore . whole"
        execute(bench.pactfs, *back.split(), cwd=trial.subject.path)
    time.sleep(bench.milliseconds(200) / 1000)  # while the kernel forgets a view
    return printed[0]


def measure(bench):
    rows, serials = [], itertools.count()
    with trials_on(bench, Pactfs(bench, options=checkout.ADOPTED)) as [trial]:
        checkout.lay_out(trial)
        checkout.git(trial.path, "repack -adq")
        execute("find", "-type", "d", "-exec", "touch", "-d", "2020-01-01", "{}", "+",
                cwd=trial.path)
        time.sleep(bench.milliseconds(1100) / 1000)  # or git reads the newest files each time
        checkout.git(trial.path, "status")
        execute(bench.pactfs, "snapshot", "create", trial.path, "whole")
        for row in filter(bench.wants, COMMANDS):
            removes = row == "warm-remove"
            ways = ["plain", *(way for way in TARGETS if not removes or way.startswith("first"))]
            if len({take_turn(trial, row, way, next(serials)) for way in bench.turns(ways)}) > 1:
                raise Failure(f"wrong data: {COMMANDS[row][0]} has given two results")
            plain = bench.median(duration, row, "plain")
            ratios = {way: bench.median(duration, row, way) / plain for way in ways[1:]}
            verdicts = [verdict(ratio, most=min(TARGETS.values()) if removes else TARGETS[way])
                        for way, ratio in ratios.items()]
            rows.append([f"`{COMMANDS[row][0]}`", number(plain * 1e3),
                         *(against(bench, row, way, "plain") for way in TARGETS),
                         ", ".join(verdicts)])
    return table(["Command", "Plain, ms", *map(str.capitalize, TARGETS), "Target"], rows)


def small_commits(trial, _factor):
    if not trial.subject.is_pactfs:
        return blobs(trial, 1, "blobs")
    trial.untimed("create", files=REPLACED_FILES)
    sample = trial.work("apply", "apply", files=REPLACED_FILES, ms=trial.bench.milliseconds(1000))
    trial.check(files=REPLACED_FILES, version=sample.amount)


def lines(trial, _factor):
    count = trial.bench.scaled(2_000_000)
    warm_memory(trial.bench.scaled(200))
    trial.measure("lines", [sys.executable, "-c", LINES, count])
    trial.subject.remount()
    written = (trial.path / "lines").read_bytes()
    if len(written) != 50 * count or int(written[-50:]) != count - 1:
        raise Failure("wrong data: lines are missing")


def writers(bench):
    run_groups(bench, [Pactfs(bench), Subject(bench)],
               [Group(("apply", "blobs"), small_commits, 2), Group(("lines",), lines, 6)])
    ours, theirs = bench.median(rate, "apply", "pactfs"), bench.median(rate, "blobs", "ext4")
    rows = [["ten files by `pactfs_apply`, per s", number(ours), "SQLite's blobs", number(theirs),
             times(quotient(ours, theirs)), verdict(quotient(ours, theirs), least=1.2)]]
    ours, theirs = (bench.median(duration, "lines", name) for name in ("pactfs", "ext4"))
    rows.append(["Python writes 100 MB of lines, s", number(ours), "ext4", number(theirs),
                 times(quotient(ours, theirs)), verdict(quotient(ours, theirs), most=1.2)])
    return table(["Work", "pactfs", "Against", "", "Ratio", "Target"], rows)
