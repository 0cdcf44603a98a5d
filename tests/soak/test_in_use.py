"""An editor, a server, a watcher and a database outside, while builds and git go on in `run`."""

import collections
import concurrent.futures
import contextlib
import itertools
import os
import sqlite3
import subprocess
import threading
import time

import pytest

from harness import pactfs, run, spawn, wait_until

MINUTES = float(os.environ.get("PACTFS_SOAK_MINUTES", 10))
SOURCES = [f"src/s{number}.c" for number in range(8)]
MAKEFILE = """
program: $(patsubst src/%.c,out/%.o,$(wildcard src/*.c))
\tcc -shared -o out/program $^
out/%.o: src/%.c
\tcc -c -fPIC -o $@ $<
"""
SCRIPTS = [
    "make -s -j2", "git add -A && git commit -q --allow-empty -m work", "git status --short",
    "ls -lR", "grep -rs value src server.log; true", "rm -f out/*; make -s",
    "find . -type f -exec cksum {} + > out/sums",
]
FORMATTER = "sed -i s/value/value/ src/s0.c"  # the one that writes what the editor does


class Outside:
    """Each method makes one step of a program."""

    def __init__(self, mount, rng):
        self.top, self.rng = mount.path, rng
        self.saved = {}
        self.lines = self.rows = self.saves = 0
        self.longest = collections.defaultdict(float)
        self.log = os.open(mount / "server.log", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
        self.db = sqlite3.connect(mount / "app.db", isolation_level=None, check_same_thread=False)
        self.db.execute("create table t(n)")

    @contextlib.contextmanager
    def timed(self, what):
        began = time.monotonic()
        yield
        self.longest[what] = max(self.longest[what], time.monotonic() - began)

    def edit(self):
        name = self.rng.choice(SOURCES)
        self.saves += 1
        text = f"int value_{name[4:6]} = {self.saves};\n"
        with self.timed("save"):
            assert name not in self.saved or (self.top / name).read_text() == self.saved[name]
            if self.rng.random() < 0.5:
                (self.top / name).write_text(text)
            else:
                (self.top / f"{name}~").write_text(text)
                os.rename(self.top / f"{name}~", self.top / name)
        self.saved[name] = text

    def serve(self):
        with self.timed("log"):
            os.write(self.log, b"a request\n")
            if self.lines % 50 == 0:
                os.fsync(self.log)
        self.lines += 1

    def query(self):
        with self.timed("sqlite"):
            self.db.execute("insert into t values (1)")
            self.rows += 1
            assert self.db.execute("select sum(n) from t").fetchone() == (self.rows,)

    def browse(self):
        with self.timed("list"):
            for name in os.listdir(self.top / "src") + os.listdir(self.top / "out"):
                os.path.exists(self.top / "out" / name)


def soak(mount, workdir, rng, seconds):
    """Returns the longest that each kind of plain step took."""
    run("sh", "-ec", "git init -q; git config user.name n; git config user.email n@example.org; "
        r"mkdir src out; printf 'out\nserver.log\napp.db*\n*~\n' > .gitignore", cwd=mount.path)
    (mount / "Makefile").write_text(MAKEFILE)
    for name in SOURCES:
        (mount / name).write_text(f"int value_{name[4:6]};\n")
    with open(workdir / "events", "w") as events:
        watcher = spawn("inotifywait", "-m", "-e", "modify,create,delete", "out", "src",
                        cwd=mount.path, stdout=events, stderr=subprocess.PIPE)
    while "established" not in watcher.stderr.readline():
        pass
    outside, stop, counts = Outside(mount, rng), threading.Event(), collections.Counter()

    def repeat(step, pause):
        while not stop.wait(pause):
            step()

    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        programs = [threads.submit(repeat, *each) for each in [
            (outside.edit, 0.1), (outside.serve, 0.01), (outside.query, 0.02),
            (outside.browse, 0.05)]]
        deadline = time.monotonic() + seconds
        try:
            for script in itertools.cycle([*SCRIPTS, FORMATTER]):
                done = pactfs("run", ".", "--", "sh", "-ec", script, cwd=mount.path, status=None)
                counts[done.returncode] += 1
                lost_to_editor = script == FORMATTER and done.returncode == 75 and \
                    "conflict: src/s0.c" in done.stderr
                assert done.returncode == 0 or lost_to_editor, f"{script}: {done.stderr}"
                if any(program.done() for program in programs) or \
                        (time.monotonic() > deadline and script == FORMATTER):
                    break
        finally:
            stop.set()
            concurrent.futures.wait(programs)
            os.close(outside.log)
            outside.db.close()
    for program in programs:
        program.result()
    wait_until(lambda: "out/ MODIFY program" in (workdir / "events").read_text(), "an event")
    watcher.kill()
    mount.remount()
    assert all((mount / name).read_text() == text for name, text in outside.saved.items())
    assert (mount / "server.log").read_text().count("\n") == outside.lines
    assert run("sqlite3", mount / "app.db", "pragma integrity_check; select sum(n) from t") \
        .stdout == f"ok\n{outside.rows}\n"
    run("git", "fsck", "--full", cwd=mount.path)
    print(f"runs by exit status: {dict(counts)}; {outside.saves} saves, {outside.lines} lines, "
          f"{outside.rows} rows; longest, in seconds: {dict(outside.longest)}")
    return outside.longest


def test_work_inside_and_outside(mounts, workdir, rng):
    soak(mounts(), workdir, rng, seconds=3)


@pytest.mark.soak
@pytest.mark.timeout(MINUTES * 60 + 600)
def test_work_inside_and_outside_for_long(mounts, workdir, rng):
    assert max(soak(mounts(), workdir, rng, seconds=MINUTES * 60).values()) < 1
