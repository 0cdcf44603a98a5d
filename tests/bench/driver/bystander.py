"""How long the open of an unrelated file waits while large work is under way."""

import json
import signal
import subprocess
import time

from . import process
from .bench import Trial
from .process import Failure, execute
from .report import number, table, verdict
from .subjects import Pactfs
from .workloads import spread

ROWS = {
    "beside-diff": "`diff` of that many new files",
    "beside-commit": "their commit",
    "beside-log": "`log` of one of them",
    "beside-show": "`show` of that commit",
    "beside-removal": "the commit of their removal",
    "beside-undo": "its undo",
    "beside-restore": "`snapshot restore`, which brings them back",
}
TARGET_MS = 50


def beside(bystander, row, *words):
    """The watch goes on while the daemon tidies up afterwards."""
    bench = bystander.bench
    watcher = process.spawn(bystander.workload("watch-opens"), stdout=subprocess.PIPE)
    try:
        watcher.stdout.readline()
        finished = execute(bench.pactfs, *words)
        time.sleep(bench.milliseconds(2500) / 1000)
        watcher.send_signal(signal.SIGUSR1)
        output, _ = watcher.communicate(timeout=process.PATIENCE)
    finally:
        process.kill(watcher)
    if watcher.returncode:
        raise Failure("the unrelated file could not be read")
    bystander.record(row, 1, finished.seconds, finished.cpu, 0, json.loads(output))


def newest(bench, subject):
    """The number of the last entry."""
    log = json.loads(execute(bench.pactfs, "log", subject.path, "--json").output)
    return log["entries"][0]["number"]


def one_round(bench, subject):
    layout = {**spread(bench.scaled(100_000)), "size": 100}
    bystander, work = Trial(bench, subject, "unrelated"), Trial(bench, subject)
    bystander.untimed("create")

    def begin():
        return execute(bench.pactfs, "begin", work.path).output.strip()

    view = begin()
    execute(bench.workload, "create", view, *(f"{k}={v}" for k, v in layout.items()))
    beside(bystander, "beside-diff", "diff", view)
    beside(bystander, "beside-commit", "commit", view)
    beside(bystander, "beside-log", "log", subject.path, "--path", work.path / "d0/f0")
    beside(bystander, "beside-show", "show", subject.path, newest(bench, subject))
    execute(bench.pactfs, "snapshot", "create", subject.path, "full")
    work.untimed("read", **layout)  # so that the kernel has them all
    view = begin()
    execute("find", view, "-mindepth", 1, "-delete")
    beside(bystander, "beside-removal", "commit", view)
    if any(work.path.iterdir()):
        raise Failure("wrong data: the removal has left files")
    beside(bystander, "beside-undo", "undo", subject.path, newest(bench, subject))
    execute(bench.pactfs, "redo", subject.path)
    beside(bystander, "beside-restore", "snapshot", "restore", subject.path, "full")
    work.untimed("read", **layout)


def measure(bench):
    for subject in bench.turns([Pactfs(bench)]):
        with subject.fresh():
            one_round(bench, subject)
    rows = []
    for row in filter(bench.wants, ROWS):
        took = bench.median(lambda sample: sample.seconds, row, Pactfs.name)
        waits = [1e3 * sample.counts["longest"] for sample in bench.samples
                 if sample.workload == row]
        rows.append([ROWS[row], number(took), number(min(waits)), number(max(waits)),
                     verdict(max(waits), most=TARGET_MS, unit=" ms")])
    return table(["During", "Which takes, s", "Longest wait in the best round, ms",
                  "In the worst, ms", "Target"], rows)
