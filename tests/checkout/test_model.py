"""Jobs and turns at the same time, undo, redo, expiry and crashes, at random against a model.

Each job has a directory of its own, so what the history must say of it does not depend on how the
jobs interleave: its entries are taken back newest first, each to the state that it found.
"""

import subprocess

import pytest

from harness import KIB, spawn, wait_until
from history.helpers import at, entries, plain

JOBS = "abc"
EDITS = ["echo {n} > {d}/{f}", "echo {n} > {d}/t; mv {d}/t {d}/{f}", "rm -f {d}/{f}",
         "mkdir -p {d}/sub; seq {n} > {d}/sub/{f}", "rm -rf {d}/sub", "seq {n} 40000 > {d}/{f}",
         "touch {d}/{f}; chmod 600 {d}/{f}", "ln -sfn {n} {d}/link",
         "touch {d}/{f}; sed -i s/1/{n}/ {d}/{f}"]


class Game:
    def __init__(self, mount, rng):
        self.mount, self.rng, self.serial = mount, rng, 0
        self.done = {job: [] for job in JOBS}  # of each command: its mark, and before and after
        self.undone = {job: [] for job in JOBS}
        self.toggles = 0
        plain(mount, "mkdir " + " ".join(JOBS))

    def look(self, job):
        return plain(self.mount, f"cd {job}; find . -printf '%p %y %m %l\\n' | sort; "
                     "find . -type f | sort | xargs -r cksum")

    def script(self, job):
        self.serial += 1
        mark = f"mark-{self.serial}."
        edits = [self.rng.choice(EDITS).format(d=job, f=self.rng.choice("xyz"), n=self.serial)
                 for _ in range(self.rng.randint(1, 4))] + [f"echo {mark} > {job}/last"]
        start = self.rng.choice([f": {mark}", f"pactfs turn {mark}"])
        argv = ["sh", "-ec", "; ".join([start, *edits])]
        return mark, ["pactfs", "run", "--", *argv] if self.rng.random() < 0.2 else argv

    def work(self):
        jobs = {job: (self.look(job), *self.script(job))
                for job in self.rng.sample(JOBS, self.rng.randint(1, 3))}
        children = [spawn(*argv, cwd=self.mount.path, stdin=subprocess.DEVNULL)
                    for _, _, argv in jobs.values()]
        assert not any([child.wait() for child in children])
        for job, (before, mark, _) in jobs.items():
            self.done[job].append((mark, before, self.look(job)))
            self.undone[job].clear()

    def parts(self, mark):
        """A command that rewrites what has stood for a second has several, newest first."""
        return [entry for entry in entries(self.mount) if mark in (entry["command"] or "")]

    def toggle(self):
        job, forward = self.rng.choice(JOBS), self.rng.random() < 0.4
        source, target = (self.undone, self.done) if forward else (self.done, self.undone)
        if source[job]:
            mark, before, after = source[job][-1]
            others = {other: self.look(other) for other in JOBS if other != job}
            at(self.mount, "redo" if forward else "undo", self.parts(mark)[0]["number"])
            assert self.look(job) == (after if forward else before), mark
            assert others == {other: self.look(other) for other in others}
            target[job].append(source[job].pop())
            self.toggles += 1

    def crash(self):
        self.mount.sync()
        self.mount.kill()
        self.mount.fsck()
        self.mount.start()

    def expire(self):
        options = self.mount.options
        commands = [each for job in JOBS for each in self.done[job] + self.undone[job]]
        counts = {mark: len(self.parts(mark)) for mark, _, _ in commands}
        limit = max(64 * KIB, self.mount.status()["history"]["bytes"] * 2 // 3)
        self.mount.remount(f"{options},history_size={limit}")
        wait_until(lambda: self.mount.status()["history"]["bytes"] <= limit)
        self.mount.remount(options)
        for stack in *self.done.values(), *self.undone.values():
            for index in reversed(range(len(stack))):
                parts = self.parts(stack[index][0])
                if len(parts) < counts[stack[index][0]] or any(p["left_out"] for p in parts):
                    del stack[:index + 1]
                    break


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("rounds", [100, pytest.param(3000, marks=pytest.mark.soak)])
def test_against_the_model(mounts, rng, rounds):
    game = Game(mounts("history=all"), rng)
    steps = [game.work] * 10 + [game.toggle] * 14 + [game.crash, game.expire]
    for _ in range(rounds):
        rng.choice(steps)()
    assert game.toggles
