"""What a day's work costs: against ext4, and with the history on against off."""

import shutil

from . import checkout, host, sources
from .bench import duration
from .history import trials_on
from .process import execute
from .report import against, number, table, verdict
from .subjects import Pactfs, Subject

ROWS = {
    "day-search": "`grep -r` of the sources",
    "day-status": "`git status`",
    "day-unpack": "unpack the sources",
    "day-switch": "`git switch`, of a tenth of them",
    "day-build": "compile `pager/`",
}
HISTORY_TARGET = 1.1


def lay_out(trial):
    checkout.lay_out(trial)
    checkout.git(trial.path, "switch -qc other")
    for name in checkout.names(trial.bench)[::10]:
        if name.startswith("src"):
            (trial.path / name).write_text(name)
    checkout.git(trial.path, "commit -qam other", "switch -q main")


def take_turn(trial, row):
    command = {
        "day-search": checkout.SEARCH.split(),
        "day-status": ["git", "status", "--porcelain"],
        "day-unpack": checkout.unpack(trial.bench, "--one-top-level=unpacked", "src"),
        "day-switch": [*sources.GIT, "switch", "-q", "-"],
        "day-build": ["make", "-sBC", "native", f"-j{host.CORES}"],
    }[row]
    if trial.subject.is_pactfs:  # or the filing of earlier rows' work would fall into this one
        execute(trial.bench.pactfs, "log", "-n", 1, cwd=trial.path)
    if row in ("day-search", "day-status"):
        execute(*command, cwd=trial.path)
    trial.measure(row, command)
    if row == "day-unpack":
        shutil.rmtree(trial.path / "unpacked")


def measure(bench):
    subjects = (Pactfs(bench, options=checkout.ADOPTED), Subject(bench),
                Pactfs(bench, "off", "history=off"))
    rows = []
    with trials_on(bench, *subjects) as trials:
        for trial in trials:
            lay_out(trial)
        for row in filter(bench.wants, ROWS):
            for trial in bench.turns(trials, bench.repeats(3 if row == "day-switch" else 1)):
                take_turn(trial, row)
            ours, off = (bench.median(duration, row, name) for name in ("pactfs", "off"))
            rows.append([ROWS[row], number(ours * 1e3),
                         *(against(bench, row, "pactfs", name) for name in ("ext4", "off")),
                         verdict(ours / off, most=HISTORY_TARGET)])
    return table(["Work", "ms", "Against ext4", "Against `history=off`", "Target"], rows)
