"""Under less kind conditions: as an ordinary user, from the disk, and at the tail."""

import json
import os
import shutil

from .bench import Trial, rate
from .history import trials_on
from .process import execute
from .report import number, quotient, table, times
from .subjects import MIB, Bindfs, Pactfs, Subject
from .workloads import REPLACED_FILES, Group, label, run_groups, spread, warm_memory

KINDS = (Pactfs, Subject, Bindfs)
AS_USER = ("user-write-1m", "user-read-1m", "user-create", "user-read", "user-remove")
COLD = ("cold-1m", "cold-random-1", "cold-random-8")
TAILS = ("tail-create", "tail-append", "tail-sqlite")
ROWS = (*AS_USER, *COLD, *TAILS)
QUANTILES = ("median", "p99", "p99.9", "longest")
NOBODY = 65534

# In namespaces of its own, with a /dev/fuse that is open to all, as it is on most machines.
SCRIPT = """
mkdir dev && mount -t tmpfs none dev && mknod -m 666 dev/fuse c 10 229
mount --bind dev/fuse /dev/fuse
user() {{ setpriv --reuid {uid} --regid {uid} --clear-groups "$@"; }}
work() {{ user ./pactfs-workload "$@"; }}
remount() {{ user ./pactfs umount mnt; user ./pactfs mount image mnt; }}
user ./pactfs mount --create image mnt
user mkdir mnt/large
work create mnt/large {large}; remount; work read mnt/large {large}
work create mnt {small}; remount; work read mnt {small}; work remove mnt {small}
user ./pactfs umount mnt
"""


def as_user(bench):
    mib = bench.scaled(512)
    small = " ".join(f"{key}={value}" for key, value in spread(bench.scaled(10_000)).items())
    users = {"root": 0, "an ordinary user": NOBODY}
    bench.scratch.chmod(0o711)
    for name in bench.turns(list(users)):
        with trials_on(bench, Subject(bench, name)) as [trial]:
            trial.subject.home.chmod(0o711)
            os.chown(trial.path, users[name], users[name])
            for program in bench.pactfs, bench.workload:
                shutil.copy(program, trial.path)
            script = SCRIPT.format(uid=users[name], small=small,
                                   large=f"size={mib * MIB} call={MIB}")
            warm_memory(3 * mib)  # for the image and for the mount's own cache
            output = execute("unshare", "--mount", "--pid", "--kill-child", "--mount-proc",
                             "sh", "-ec", script, cwd=trial.path).output
            for row, counts in zip(AS_USER, map(json.loads, output.splitlines()), strict=True):
                amount = mib if row.endswith("-1m") else counts["done"]
                trial.record(row, amount, counts["seconds"], 0, 0, {})
    rows = []
    for row in filter(bench.wants, AS_USER):
        root, user = (bench.median(rate, row, name) for name in users)
        rows.append([label(row), number(root), number(user), times(quotient(user, root))])
    return table(["Workload", "Mounted by root", "By an ordinary user", "Ratio"], rows)


def forget_host_cache(subject):
    subject.unmount()
    subject.bench.settle()
    for path in subject.home.rglob("*"):
        if path.is_file():
            with open(path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    subject.mount()


def read_cold(trial, _factor):
    mib = trial.bench.scaled(512)
    trial.untimed("create", size=mib * MIB, call=MIB)
    forget_host_cache(trial.subject)
    warm_memory(3 * mib)
    trial.work("cold-1m", "read", mib, size=mib * MIB, call=MIB)
    for jobs in 1, 8:
        forget_host_cache(trial.subject)
        trial.work(f"cold-random-{jobs}", "random", size=mib * MIB, jobs=jobs,
                   ms=trial.bench.milliseconds(500))


def rates(bench, rows):
    cells = [[bench.median(rate, row, kind.name) for kind in KINDS] for row in rows]
    return table(["Workload", *(kind.name for kind in KINDS), "Against ext4", "Against bindfs"],
                 [[label(row), *map(number, each), *(times(quotient(each[0], x)) for x in each[1:])]
                  for row, each in zip(rows, cells) if bench.wants(row)])


def cold(bench):
    run_groups(bench, bench.chosen(KINDS), [Group(COLD, read_cold)])
    return rates(bench, COLD)


def work_for_tails(trial, _factor):
    bench = trial.bench
    trial.work("tail-create", "create", **spread(bench.scaled(10_000)))
    log = Trial(bench, trial.subject, "log")
    log.untimed("create", size=0)
    log.work("tail-append", "append", ms=bench.milliseconds(2000))
    log.work("tail-sqlite", "sqlite", files=REPLACED_FILES, ms=bench.milliseconds(2000))


def tails(bench):
    run_groups(bench, bench.chosen(KINDS), [Group(TAILS, work_for_tails)])
    rows = [[f"`{row}` on {kind.name}", number(bench.median(rate, row, kind.name)),
             *(number(bench.median(lambda sample: 1e3 * sample.counts[key], row, kind.name))
               for key in QUANTILES)]
            for row in filter(bench.wants, TAILS) for kind in KINDS]
    return table(["Workload", "Per s", "Median, ms", "99%", "99.9%", "Longest"], rows)


def measure(bench):
    parts = {as_user: AS_USER, cold: COLD, tails: TAILS}
    return "\n\n".join(part(bench) for part, rows in parts.items() if bench.wants(*rows))
