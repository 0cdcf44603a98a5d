"""What a user feels: commands on a tree that is cached, small commits, and buffered writers."""

import sys
import time

from . import sources
from .bench import duration, rate
from .history import trials_on
from .process import Failure, execute
from .report import number, quotient, table, times, verdict
from .subjects import Pactfs, Subject
from .workloads import REPLACED_FILES, Group, blobs, run_groups, warm_memory

# A title, the command, and how many times the plain mount's time it may take in a repeated run.
COMMANDS = {
    "warm-status": ("git status", ("git", "status", "--porcelain"), 1.5),
    "warm-find": ("find -size", ("find", ".", "-size", "+100k"), 1.5),
    "warm-grep": ("grep -r", ("grep", "-r", "-c", "--exclude-dir=.git", "define", "."), 1.3),
}
ROWS = (*COMMANDS, "apply", "blobs", "lines")
LINES = """
import sys
with open("lines", "w") as file:
    for number in range(int(sys.argv[1])):
        file.write(f"{number:>49}\\n")
"""


def lay_out(trial, files):
    """Copies of the source tree, as one repository."""
    tree = sources.tree(trial.bench)
    for copy in range(max(1, files // len(tree.names))):
        (trial.path / str(copy)).mkdir()
        execute("tar", "--no-same-owner", "-xf", tree.archive, "--exclude=.git",
                cwd=trial.path / str(copy))
    # Or git would read the newest files each time.
    time.sleep(trial.bench.milliseconds(1100) / 1000)
    for step in "init -q", "add .", "commit -qm tree":
        execute(*sources.GIT, *step.split(), cwd=trial.path)
    trial.bench.settle()


def commands(bench):
    rows = []
    with trials_on(bench, Pactfs(bench)) as [trial]:
        lay_out(trial, bench.scaled(16_000))
        ways = {"plain": (), "again": (bench.pactfs, "run", "--"),
                "first": (bench.pactfs, "run", "--cold", "--")}
        for row in filter(bench.wants, COMMANDS):
            title, words, most = COMMANDS[row]
            for way in ["plain", "again"] * 2:
                expected = execute(*ways[way], *words, cwd=trial.path).output

            def parse(finished):
                if finished.output != expected:
                    raise Failure(f"wrong data: {words[0]} has given two results")
                return 1, finished.seconds, {}

            for way in bench.turns(list(ways), bench.repeats(2)):
                trial.subject.name = way
                trial.measure(row, [*ways[way], *words], parse)
                time.sleep(bench.milliseconds(400 if way == "first" else 20) / 1000)
            plain, again, first = (bench.median(duration, row, way) for way in ways)
            rows.append([f"`{title}`", number(plain * 1e3), number(first * 1e3),
                         times(first / plain), number(again * 1e3), times(again / plain),
                         verdict(again / plain, most=most)])
    return table(["Command", "Plain, ms", "First run, ms", "Ratio", "Repeated run, ms", "Ratio",
                  "Target"], rows)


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


def measure(bench):
    parts = {commands: ROWS[:3], writers: ROWS[3:]}
    return "\n\n".join(part(bench) for part, rows in parts.items() if bench.wants(*rows))
