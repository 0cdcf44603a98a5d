"""What named transactions cost to make, and to keep."""

from .history import SAME, command, compared, trials_on
from .process import execute, status_field
from .report import number, table
from .subjects import Pactfs
from .workloads import spread

ROWS = ("named-begin", "named-step", "named-commit", "named-idle")
WORDS = ("begin --name t", "run --in t -- touch f", "commit t")


def at_two_sizes(bench):
    files = bench.scaled(100_000)
    large, empty = Pactfs(bench, f"{files:,} files"), Pactfs(bench, "no other files")
    with trials_on(bench, large, empty) as trials:
        trials[0].untimed("create", **spread(files))
        for trial in trials:
            trial.subject.remount()
        bench.settle()
        for trial in bench.turns(trials, bench.repeats(10)):
            for row, words in zip(ROWS, WORDS):
                command(trial, row, *words.split())
    return table(["Work", "ms", "Against", "ms", "Ratio", "Target"],
                 [compared(bench, f"`{words}`: {large.name}", row, large, empty, SAME)
                  for row, words in zip(ROWS, WORDS) if bench.wants(row)])


def idle(bench):
    count = bench.scaled(1000)
    with trials_on(bench, Pactfs(bench)) as [trial]:
        def resident():
            return status_field(trial.subject.daemon.pid, "VmRSS")

        empty = resident()
        execute("sh", "-ec", f'for n in $(seq {count}); do "$0" run --in t$n -- touch f$n; done',
                bench.pactfs, cwd=trial.path)
        used = resident()
        trial.subject.remount()
        each = {"used": (used - empty) / count, "remounted": (resident() - empty) / count}
        trial.record("named-idle", count, 0, 0, 0, each)
    return (f"{count:,} idle ones, of one step each, add {number(each['used'])} KiB each to the "
            f"daemon's memory, with its cache; after a remount, {number(each['remounted'])} KiB.")


def measure(bench):
    parts = {at_two_sizes: ROWS[:3], idle: ROWS[3:]}
    return "\n\n".join(part(bench) for part, rows in parts.items() if bench.wants(*rows))
