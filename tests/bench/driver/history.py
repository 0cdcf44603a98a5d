"""What keeping the history costs, and what undoing and cloning do."""

import contextlib

from .bench import Trial, duration
from .process import execute
from .report import number, quotient, table, times, verdict
from .subjects import MIB, Pactfs, Subject
from .workloads import spread

ROWS = ("undo-removal", "clone", "run-touch", "log", "log-path", "undo-touch", "many-log",
        "many-log-path", "many-undo", "deep-patch")
REMOVED_FILES = 10
SAME = 1.3  # as in the section on growth


def command(trial, row, *words):
    return trial.measure(row, [trial.bench.pactfs, *words])


def compared(bench, text, row, subject, baseline, most):
    ours, theirs = (bench.median(duration, row, each.name) for each in (subject, baseline))
    ratio = quotient(ours, theirs)
    shown = times(ratio) if ratio >= 0.1 else f"{ratio:.3f}×"
    return [text, number(ours * 1e3), baseline.name, number(theirs * 1e3), shown,
            verdict(ratio, most=most)]


@contextlib.contextmanager
def trials_on(bench, *subjects):
    with contextlib.ExitStack() as stack:
        for subject in subjects:
            stack.enter_context(subject.fresh())
        yield [Trial(bench, subject) for subject in subjects]


def undo_removal(bench):
    """The large files fill 90% of their image."""
    sizes = bench.scaled(1024) * MIB, MIB
    large = Pactfs(bench, f"{REMOVED_FILES * sizes[0] // MIB:,} MiB, 90% full",
                   max_size=round(REMOVED_FILES * sizes[0] / 0.9))
    small = Pactfs(bench, f"{REMOVED_FILES} MiB")
    both = f"'{bench.pactfs}' run -- rm -rf d0 && '{bench.pactfs}' undo"
    with trials_on(bench, large, small) as trials:
        for trial, size in zip(trials, sizes):
            trial.untimed("create", files=REMOVED_FILES, size=size, call=MIB)
            trial.subject.remount()
        bench.settle()
        for trial in bench.turns(trials, bench.repeats(5)):
            trial.measure("undo-removal", ["sh", "-c", both])
        for trial, size in zip(trials, sizes):
            trial.check(files=REMOVED_FILES, size=size, call=MIB)
    return [compared(bench, f"`run -- rm -rf` and `undo`: {large.name}", "undo-removal", large,
                     small, SAME)]


def clone(bench):
    size = bench.scaled(3072) * MIB
    ours, ext4 = Pactfs(bench), Subject(bench)
    with trials_on(bench, ours, ext4) as trials:
        for trial in trials:
            trial.untimed("create", files=1, size=size, call=MIB)
        before = ours.status()["space"]["used"]
        for trial in bench.turns(trials):
            (trial.path / "copy").unlink(missing_ok=True)
            bench.settle()
            trial.measure("clone", ["cp", "d0/f0", "copy"])
        ours.remount()
        share = (ours.status()["space"]["used"] - before) / size
        execute("cmp", "d0/f0", "copy", cwd=trials[0].path)
    text = f"`cp` of {size // MIB:,} MiB, which takes {share:.1%} of that in space"
    return [compared(bench, text, "clone", ours, ext4, 0.05)]


def many_entries(bench):
    counts = 0, bench.scaled(100, 2), bench.scaled(10_000)
    off, few, many = subjects = (Pactfs(bench, "`history=off`", "history=off"),
                                 *(Pactfs(bench, f"{count:,} entries") for count in counts[1:]))
    commands = {"run-touch": "run -- touch f", "many-log": "log -n 20",
                "many-log-path": "log --path rare", "many-undo": "undo"}
    with trials_on(bench, *subjects) as trials:
        for trial, count in zip(trials, counts):
            execute("sh", "-ec", '"$0" run -- touch rare; '
                    f'for n in $(seq {count}); do "$0" run -- touch f; done', bench.pactfs,
                    cwd=trial.path)
        for trial in bench.turns(trials, bench.repeats(4)):
            for row, words in list(commands.items())[:1 if trial.subject is off else None]:
                command(trial, row, *words.split())
    return [compared(bench, f"`{words}`: {many.name}", row, many,
                     *((off, 1.15) if row == "run-touch" else (few, 2)))
            for row, words in commands.items() if bench.wants(row)]


def deep_patch(bench):
    depths = bench.scaled(2000, 2), bench.scaled(1000)
    subjects = [Pactfs(bench, f"{depth:,} deep") for depth in depths]
    with trials_on(bench, *subjects) as trials:
        for trial, below in zip(trials, ("d/" * depth for depth in depths)):
            execute(bench.pactfs, "run", "--", "sh", "-c", f"mkdir -p {below}; echo > {below}f",
                    cwd=trial.path)
        for trial in bench.turns(trials):
            command(trial, "deep-patch", "show", "1", "--patch")
    return [compared(bench, f"`show --patch` of one file: {subjects[0].name}", "deep-patch",
                     *subjects, 2.5)]


def large_tree(bench):
    files = bench.scaled(100_000)
    large, empty = Pactfs(bench, f"{files:,} files"), Pactfs(bench, "no other files")
    with trials_on(bench, large, empty) as trials:
        trials[0].untimed("create", **spread(files))
        for trial in trials:
            trial.subject.remount()
        bench.settle()
        for trial in bench.turns(trials, bench.repeats(10)):
            execute(bench.pactfs, "run", "--", "touch", "f", cwd=trial.path)
            command(trial, "log", "log")
            command(trial, "log-path", "log", "--path", "f")
            command(trial, "undo-touch", "undo")
    commands = {"log": "log", "log-path": "log --path f", "undo-touch": "undo"}
    return [compared(bench, f"`{words}`: {large.name}", row, large, empty, SAME)
            for row, words in commands.items() if bench.wants(row)]


def measure(bench):
    parts = {undo_removal: ROWS[:1], clone: ROWS[1:2], large_tree: ROWS[3:6],
             many_entries: (ROWS[2], *ROWS[6:9]), deep_patch: ROWS[9:]}
    rows = [row for part, names in parts.items() if bench.wants(*names) for row in part(bench)]
    return table(["Work", "ms", "Against", "ms", "Ratio", "Target"], rows)
