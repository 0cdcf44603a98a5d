"""Running programs so that none outlives the benchmark, and reading what they used."""

import contextlib
import ctypes
import os
import re
import resource
import shlex
import signal
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

LIBC = ctypes.CDLL(None)
PR_SET_PDEATHSIG = 1
STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
PATIENCE = 600


class Failure(Exception):
    """Something that makes a measurement worthless."""


@dataclass
class Finished:
    output: str
    seconds: float
    cpu: float


def words(command):
    return [str(word) for word in command]


def spawn(command, **options):
    """In a session of its own, so that Ctrl-C reaches only the driver, which stops it in order."""

    def follow_parent():
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
        LIBC.prctl(PR_SET_PDEATHSIG, signal.SIGTERM)

    return popen(command, preexec_fn=follow_parent, **options)


def popen(command, **options):
    try:
        return subprocess.Popen(
            words(command), stdin=subprocess.DEVNULL, start_new_session=True, **options
        )
    except OSError as error:
        raise Failure(f"cannot run {command[0]}: {error}") from error


def kill(process):
    """Waits only briefly: a client of a hung mount cannot die until the daemon does."""
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGKILL)
            process.wait(5)


def children_cpu():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def execute(*command, cwd=None, timeout=PATIENCE):
    """Runs a command that must succeed. Not by spawn(), whose fork would be timed with it."""
    cpu, began = children_cpu(), time.perf_counter()
    process = popen(
        command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.PIPE, errors="replace"
    )
    try:
        output, errors = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        raise Failure(f"{shlex.join(words(command))}: not done after {timeout} s") from None
    finally:
        kill(process)
    seconds = time.perf_counter() - began
    if process.returncode != 0:
        said = (output + errors)[-2000:].strip()
        raise Failure(f"{shlex.join(words(command))}: exit {process.returncode}\n{said}")
    return Finished(output, seconds, children_cpu() - cpu)


def wait_for(condition, process, what):
    deadline = time.monotonic() + 60
    while not condition():
        if process.poll() is not None or time.monotonic() > deadline:
            raise Failure(f"{process.args[0]} did not {what}")
        time.sleep(0.005)


@contextlib.contextmanager
def uninterrupted():
    """Holds Ctrl-C back until a clean-up is over."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def cpu_seconds(pid):
    """Of all its threads, to the nanosecond; /proc has only ticks."""
    clock = ctypes.c_int()
    if LIBC.clock_getcpuclockid(pid, ctypes.byref(clock)) != 0:
        raise Failure(f"process {pid} has gone")
    return time.clock_gettime(clock.value)


def status_field(pid, name):
    found = re.search(rf"^{name}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text(), re.MULTILINE)
    if not found:
        raise Failure(f"process {pid} has died")
    return int(found[1])
