"""What reaches the disk: whether an fsync does, and how many bytes a stored byte takes."""

import contextlib
import os
import re
import signal
import subprocess
from pathlib import Path

from . import host, process, sources
from .bench import Trial
from .report import ABSENT, number, table
from .subjects import COMPARED, MIB, Pactfs
from .workloads import BLOCK, spread

SYNCED = ("fsync-file", "fsync-dir")
STORED = {
    "space-tiny": "files of 100 bytes",
    "space-4k": "files of 4 KiB",
    "space-tree": "source files",
    "space-large": "one large file",
}
PROBES = 20


@contextlib.contextmanager
def tracing_syncs(subject, counts):
    """Counts the daemon's own successful fsync and fdatasync calls."""
    if not subject.daemon:
        yield
        return
    log, pid = subject.home / "trace", subject.daemon.pid
    command = ["strace", "-f", "-e", "trace=fsync,fdatasync", "-o", log, "-p", pid]
    tracer = process.spawn(command, stderr=subprocess.DEVNULL)

    def attached():
        threads = Path(f"/proc/{pid}/task").iterdir()
        return all(process.status_field(thread.name, "TracerPid") for thread in threads)

    try:
        process.wait_for(attached, tracer, "attach to the daemon")
        yield
        tracer.send_signal(signal.SIGINT)
        tracer.wait(process.PATIENCE)
    finally:
        process.kill(tracer)
    counts["syncs"] = len(re.findall(r"sync.*= 0$", log.read_text(), re.MULTILINE))


def change_and_sync(path, row, index):
    of_file = row == "fsync-file"
    if not of_file:
        (path / str(index)).mkdir()
    fd = os.open(path / "file", os.O_WRONLY | os.O_APPEND) if of_file else os.open(path, 0)
    try:
        if of_file:
            os.write(fd, os.urandom(BLOCK))
        os.fsync(fd)
    finally:
        os.close(fd)


def probe(trial, row):
    counts = {}
    with tracing_syncs(trial.subject, counts):
        before = host.flushes(trial.bench.scratch)
        for index in range(PROBES):
            change_and_sync(trial.path, row, index)
        if before is not None:
            counts["flushes"] = host.flushes(trial.bench.scratch) - before
    trial.record(row, PROBES, 0, 0, 0, counts)
    return counts


def durability(bench):
    wanted = list(filter(bench.wants, SYNCED))
    rows = []
    for subject in bench.chosen(COMPARED):
        cells = [subject.name]
        with subject.fresh():
            trial = Trial(bench, subject)
            (trial.path / "file").touch()
            for counts in (probe(trial, row) for row in wanted):
                each = {name: count / PROBES for name, count in counts.items()}
                # A daemon's own calls decide: other programs flush the same disk.
                evidence = each.get("syncs", each.get("flushes"))
                cells.append(ABSENT if evidence is None else "yes" if evidence >= 1 else "**no**")
                cells += [number(each.get("syncs")), number(each.get("flushes"))]
        rows.append(cells)
    header = [text for row in wanted for text in (f"`{row}` syncs", "Calls", "Flushes")]
    return table(["Filesystem", *header], rows)


def store(trial, row):
    """Returns the number of bytes stored."""
    bench = trial.bench
    if row == "space-tree":
        tree = sources.tree(bench)
        process.execute("tar", "-xf", tree.archive, cwd=trial.path)
        return tree.bytes
    files = 1 if row == "space-large" else bench.scaled(10_000)
    size = {"space-tiny": 100, "space-4k": BLOCK, "space-large": bench.scaled(512) * MIB}[row]
    trial.untimed("create", **spread(files), size=size, call=MIB)
    return files * size


def allocated(subject):
    subject.unmount()
    size = subject.store.stat().st_blocks * 512
    subject.mount()
    return size


def space(bench):
    subject, rows = Pactfs(bench), []
    for row in filter(bench.wants, STORED):
        with subject.fresh():
            trial = Trial(bench, subject)
            empty = allocated(subject)
            stored = store(trial, row)
            image = allocated(subject)
            used = subject.status()["space"]["used"]
            trial.record(row, stored, 0, 0, 0, {"image": image, "empty_image": empty, "used": used})
        figures = stored / MIB, image / MIB, image / stored, used / stored
        rows.append([STORED[row], *map(number, figures)])
    header = ["Stored, MiB", "Image, MiB", "Image bytes per byte", "Used bytes per byte"]
    return table(["Contents", *header], rows) + f"\n\nAn empty image takes {empty / MIB:.1f} MiB."
