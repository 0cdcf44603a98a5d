"""Marking a point, undoing and forking: with pactfs, and with what people would use instead."""

import itertools
import shlex

from . import checkout, sources
from .bench import duration
from .history import trials_on
from .process import Failure, execute
from .report import ABSENT, number, quotient, table, times, verdict
from .subjects import Btrfs, Pactfs, Subject

ROWS = {
    "mark": "mark a point to return to",
    "undo": "undo an edit of ten files",
    "fork": "fork a workspace",
    "fork-work": "fork, search the sources and compile four files",
    "land": "land a fork's edit of ten files, merging one by line",
}
EDITED_FILES = 10
GIT = shlex.join(sources.GIT)
# For each tool and row, the script that prepares and the one that is timed.
SCRIPTS = {
    "pactfs": {
        "mark": ("{edit}", "{pactfs} snapshot create . s{n}"),
        "undo": ("{pactfs} run -- {edit}", "{pactfs} undo"),
        "fork": (":", "{pactfs} begin --name w{n}"),
        "fork-work": (":", "{pactfs} run --in w{n} -- sh -c '{work}'"),
        "land": ("{pactfs} run --in w{n} -- {edit}; {other}", "{pactfs} commit w{n} --merge"),
    },
    "git": {
        "mark": ("{edit}", "{git} add -A && {git} commit -qm s{n}"),
        "undo": ("{edit}", "{git} reset -q --hard && {git} clean -qfd"),
        "fork": (":", "{git} worktree add -q ../w{n}"),
        "fork-work": (":", "{git} worktree add -q ../w{n} && cd ../w{n} && {work}"),
        "land": ("{git} worktree add -q ../w{n}; (cd ../w{n}; {edit}; {git} commit -qam edit); "
                 "{other}; {git} commit -qam other", "{git} merge -q --no-edit w{n}"),
    },
    "btrfs": {
        "mark": ("{edit}", "btrfs -q subvolume snapshot -r .. ../s{n}"),
        "fork": (":", "btrfs -q subvolume snapshot .. ../w{n}"),
        "fork-work": (":", "btrfs -q subvolume snapshot .. ../w{n} && cd ../w{n}/work && {work}"),
    },
}
# How many times as long as pactfs each should take to mark.
MARK_TARGETS = {"git": 10, "btrfs": 2}


def take_turn(trial, row, serial, build):
    edited = checkout.names(trial.bench)[:EDITED_FILES]
    line = f"edit{serial}"
    before, timed = (
        script.format(pactfs=shlex.quote(str(trial.bench.pactfs)), git=GIT, n=serial,
                      edit=f"sed -i 1i{line} {' '.join(edited)}",
                      other=f"echo {line} >> {edited[0]}",
                      work=f"{checkout.SEARCH} > /dev/null && {build}")
        for script in SCRIPTS[trial.subject.name][row])
    execute("sh", "-ec", before, cwd=trial.path)
    trial.measure(row, ["sh", "-c", timed] if "&&" in timed.split("'")[0] else shlex.split(timed))
    if (trial.path / edited[-1]).read_text().startswith(f"{line}\n") != (row in ("mark", "land")):
        raise Failure(f"wrong data: {row} by {trial.subject.name}")


def cells(bench, row):
    ours = bench.median(duration, row, Pactfs.name)
    figures, targets = [ROWS[row], number(ours * 1e3)], []
    for name, least in MARK_TARGETS.items():
        theirs = bench.median(duration, row, name)
        ratio = quotient(theirs, ours)
        figures.append(f"{number(theirs * 1e3)} ({times(ratio)})" if theirs else ABSENT)
        targets += [f"{name} {verdict(ratio, least=least)}"] if row == "mark" else []
    return [*figures, ", ".join(targets)]


def measure(bench):
    subjects = [Pactfs(bench, options=checkout.ADOPTED), Subject(bench, "git"),
                *([Btrfs(bench)] * Btrfs.is_available())]
    serials = itertools.count()
    with trials_on(bench, *subjects) as trials:
        [build] = {checkout.lay_out(trial) for trial in trials}
        for row in filter(bench.wants, ROWS):
            able = [trial for trial in trials if row in SCRIPTS[trial.subject.name]]
            for trial in bench.turns(able, bench.repeats(3 if row in ("mark", "undo") else 1)):
                take_turn(trial, row, next(serials), build)
            bench.settle()
    return table([f"In {checkout.size(bench):,} files, ms", "pactfs", "git", "btrfs", "Target"],
                 [cells(bench, row) for row in filter(bench.wants, ROWS)])
