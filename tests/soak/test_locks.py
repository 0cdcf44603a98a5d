"""Counters under flock, lockf and SQLite, raised inside and outside runs at once, with kills."""

import collections
import concurrent.futures
import contextlib
import os
import random
import signal
import subprocess
import threading
import time

import pytest

from harness import run, spawn

MINUTES = float(os.environ.get("PACTFS_SOAK_MINUTES", 10))
LOCK_TIMEOUT = 60
SLOW = LOCK_TIMEOUT / 2  # the shortest wait that a timeout ends

# Each of these adds one to its counter, and prints the new value once that is durable.
ADD = """
import fcntl, os, sys
how, lock, name, times = sys.argv[1:]
held, fd = os.open(lock, os.O_RDWR), None
for _ in range(int(times)):
    getattr(fcntl, how)(held, fcntl.LOCK_EX)
    fd = held if lock == name else os.open(name, os.O_RDWR)
    value = int(os.pread(fd, 20, 0)) + 1
    os.pwrite(fd, b"%d" % value, 0)
    os.fsync(fd)
    if fd != held:
        os.close(fd)
    getattr(fcntl, how)(held, fcntl.LOCK_UN)
    print(value, flush=True)
"""
UPDATE = "begin immediate; update t set n = n + 1, padding = randomblob(9000); " \
         "select n from t; commit;"
FILES = {"flock": ("flock", "flock.lock"), "flock-itself": ("flock", "flock-itself"),
         "lockf": ("lockf", "lockf.lock"), "lockf-itself": ("lockf", "lockf-itself")}
DATABASES = ["delete", "wal"]


def program(name, times):
    if name in FILES:
        return ["/usr/bin/python3", "-ISc", ADD, *FILES[name], name, times]
    # With less than "extra", a crash may bring the journal back, and so undo the last commit.
    return ["sqlite3", "-bail", "-cmd", f".timeout {LOCK_TIMEOUT}000", name,
            "pragma synchronous = extra;" + UPDATE * times]


class Load:
    def __init__(self, mount):
        self.mount = mount
        self.where = {"cwd": mount.path, "user": mount.user}
        self.acknowledged = collections.defaultdict(list)
        self.doubtful = collections.defaultdict(list)  # how many each killed program had to add
        self.outcomes = []
        self.running = set()
        self.stopping = threading.Event()
        for name, (_, lock) in FILES.items():
            run("sh", "-c", f"touch {lock}; printf 0 > {name}", **self.where)
        for mode in DATABASES:
            run("sqlite3", mode, f"pragma journal_mode = {mode}; create table t(n, padding); "
                "insert into t values (0, 0)", **self.where)
        mount.sync()

    def attempt(self, rng, name, inside):
        times = rng.randint(1, 3)
        child = spawn(*(["pactfs", "run", "--"] if inside else []), *program(name, times),
                      stdout=subprocess.PIPE, stderr=subprocess.PIPE, **self.where)
        self.running.add(child)
        is_killed = False
        if rng.random() < 0.15:
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(rng.uniform(0, 0.05))
            if is_killed := child.returncode is None:
                os.killpg(child.pid, signal.SIGKILL)
        out, err = child.communicate(timeout=SLOW)
        self.running.discard(child)
        if child.returncode == 0:
            self.acknowledged[name] += map(int, out.split())
            outcome = "done"
        elif is_killed or self.stopping.is_set():
            self.doubtful[name].append(times)
            outcome = "killed"
        else:
            assert inside and child.returncode == 75 and "too long" not in err, (name, err)
            outcome = "lost"
        self.outcomes.append((name, "inside" if inside else "outside", outcome))

    def work(self, seed, names, inside):
        rng = random.Random(seed)
        while not self.stopping.is_set():
            self.attempt(rng, rng.choice(names), inside)
            time.sleep(rng.uniform(0, 0.02))

    def round(self, rng, names, attempts):
        """It ends with the daemon being killed."""
        goal = len(self.outcomes) + attempts
        self.stopping.clear()
        with concurrent.futures.ThreadPoolExecutor(4) as threads:
            workers = [threads.submit(self.work, rng.random(), names, number % 2)
                       for number in range(4)]
            while len(self.outcomes) < goal and not any(worker.done() for worker in workers):
                concurrent.futures.wait(workers, 0.01)
            self.stopping.set()
            self.mount.kill()
            for child in list(self.running):  # SQLite would go on trying for ten seconds
                if child.poll() is None:
                    with contextlib.suppress(ProcessLookupError):
                        os.killpg(child.pid, signal.SIGKILL)
        self.mount.start()
        for worker in workers:
            worker.result()

    def check(self, name):
        if name in DATABASES:
            verdict, value = run("sqlite3", name, "pragma integrity_check; select n from t",
                                 **self.where).stdout.split()
            assert verdict == "ok"
        else:
            value = run("cat", name, **self.where).stdout
        values = self.acknowledged[name]
        assert len(set(values)) == len(values), f"{name}: an increment was lost"
        most = len(values) + sum(self.doubtful[name])
        assert max(values, default=0) <= int(value) <= most, name


@pytest.mark.parametrize("minutes", [0, pytest.param(
    MINUTES, marks=[pytest.mark.soak, pytest.mark.timeout(MINUTES * 60 + 600)])])
def test_every_acknowledged_increment_counts(mounts, user, rng, minutes):
    mount = mounts(f"lock_timeout={LOCK_TIMEOUT}", user=user)
    mount.allow_log("rescued")
    load = Load(mount)
    names = [*FILES, *DATABASES]
    end = time.monotonic() + minutes * 60
    rounds = [[name] for name in names]
    while rounds or time.monotonic() < end:
        chosen = rounds.pop() if rounds else rng.sample(names, rng.randint(1, 2))
        load.round(rng, chosen, 100 if minutes else 40)
        for name in chosen:
            load.check(name)
    tally = collections.Counter(load.outcomes)
    for name in names:
        print(name, {f"{side} {outcome}": count
                     for (each, side, outcome), count in sorted(tally.items()) if each == name})
        assert tally[name, "outside", "done"]
        assert tally[name, "inside", "done"] or not minutes
    assert any(tally[name, "inside", "done"] for name in names)
