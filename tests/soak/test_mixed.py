"""Real programs, transactions and snapshots at once, on a daemon that is killed again and again."""

import collections
import concurrent.futures
import contextlib
import faulthandler
import itertools
import os
import random
import sys
import threading
import time
from pathlib import Path

import pytest

from harness import wait_until
from harness.command import PATIENCE
from soak.programs import PROGRAMS, open_bank

SCHEDULERS = ["scheduler=2pl", "scheduler=to", "scheduler=mvto", "deadlock=wound-wait",
              "deadlock=wait-die"]
MINUTES = float(os.environ.get("PACTFS_SOAK_MINUTES", 20))
STEP_PATIENCE = 150  # the work piles up for as long as the slowest program takes


def work(program, killed, steps):
    """Once the daemon has been killed, errors are to be expected."""
    while not killed.is_set():
        try:
            program.step()
        except (AssertionError, OSError):
            if not killed.is_set():
                raise
        else:
            steps[program.name] += 1


def show_processes():
    """For a program that outlives the daemon: the test will time out, and this says where it is."""
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if command := (process / "cmdline").read_bytes():
                print(process.name, command[:200], (process / "wchan").read_text(),
                      (process / "syscall").read_text())


def run_until_killed(mount, programs, seconds):
    """Returns how many steps each program made: at least one."""
    killed = threading.Event()
    steps = collections.Counter()
    with concurrent.futures.ThreadPoolExecutor(len(programs)) as pool:
        futures = [pool.submit(work, program, killed, steps) for program in programs]
        try:
            concurrent.futures.wait(futures, seconds, concurrent.futures.FIRST_EXCEPTION)
            wait_until(lambda: len(steps) == len(programs) or any(f.done() for f in futures),
                       "a step of every program", STEP_PATIENCE)
        except AssertionError as error:
            error.add_note(f"steps: {dict(steps)}\nlocks: {mount.locks()}")
            faulthandler.dump_traceback(sys.__stderr__)
            raise
        finally:
            killed.set()
            mount.kill()
        if concurrent.futures.wait(futures, PATIENCE).not_done:
            show_processes()
    for future in futures:
        future.result()
    return steps


def soak(mounts, workdir, rng, seconds, longest_life):
    mount = mounts(max_size="1G")
    open_bank(mount)
    programs = [kind(mount, workdir / f"{kind.__name__.lower()}{number}",
                     random.Random(rng.random()))
                for number, kind in enumerate(PROGRAMS)]
    mount.sync()
    steps = collections.Counter()
    deadline = time.monotonic() + seconds
    for kills in itertools.count(1):
        steps += run_until_killed(mount, programs, rng.uniform(0, longest_life))
        mount.fsck()
        mount.start(SCHEDULERS[kills % len(SCHEDULERS)])
        for program in programs:
            program.verify()
        if time.monotonic() > deadline:
            print(f"{kills} kills, {steps.total()} steps: {dict(sorted(steps.items()))}")
            return


def test_mixed_programs_survive_kills(mounts, workdir, rng):
    soak(mounts, workdir, rng, seconds=4, longest_life=1)


@pytest.mark.soak
@pytest.mark.timeout(MINUTES * 60 + 600)
def test_mixed_programs_survive_kills_for_long(mounts, workdir, rng):
    soak(mounts, workdir, rng, seconds=MINUTES * 60, longest_life=10)
