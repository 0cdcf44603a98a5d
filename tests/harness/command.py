"""Running programs and functions, as root or as somebody else, and waiting for a state."""

import contextlib
import dataclasses
import os
import pickle
import pwd
import re
import shlex
import signal
import subprocess
import time
import traceback
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("PACTFS_BUILD", SOURCE / "build")).resolve()

# Long enough for a sanitized build on a busy machine. Only a failing test waits this long.
PATIENCE = 60

CRASH_REPORT = re.compile(r"Sanitizer|runtime error:|Assertion .* failed")

_children = []


@dataclasses.dataclass(frozen=True)
class User:
    uid: int
    gid: int

    @classmethod
    def named(cls, name):
        entry = pwd.getpwnam(name)
        return cls(entry.pw_uid, entry.pw_gid)

    def command(self, argv, cwd=None):
        """Enters `cwd` after changing user, since root may not enter a user's mount."""
        argv = ["env", "-C", cwd, *argv] if cwd else list(argv)
        if self.uid != 0:
            argv = ["setpriv", f"--reuid={self.uid}", f"--regid={self.gid}", "--clear-groups",
                    *argv]
        return [os.fsdecode(word) if isinstance(word, (bytes, Path)) else str(word)
                for word in argv]

    def own(self, path):
        os.chown(path, self.uid, self.gid)
        return path

    def call(self, function, *args, **kwargs):
        """Calls `function` in a child that is this user. Returns or raises what it did."""
        reader, writer = os.pipe()
        pid = os.fork()
        if pid == 0:
            try:
                with open(writer, "wb") as pipe:
                    pickle.dump(self._outcome(function, args, kwargs), pipe)
            finally:
                os._exit(0)
        os.close(writer)
        try:
            with open(reader, "rb") as pipe:
                value, error = pickle.load(pipe)
        finally:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
        if error:
            raise error
        return value

    def _outcome(self, function, args, kwargs):
        try:
            os.setgroups([])
            os.setresgid(self.gid, self.gid, self.gid)
            os.setresuid(self.uid, self.uid, self.uid)
            return function(*args, **kwargs), None
        except OSError as error:
            error.add_note(traceback.format_exc())
            return None, error
        except BaseException:
            return None, AssertionError(traceback.format_exc())


ROOT = User(0, 0)


def spawn(*argv, user=ROOT, cwd=None, env=None, **options):
    """A Popen in a process group of its own, killed after the test. `env` adds variables."""
    options.setdefault("stdin", subprocess.DEVNULL)
    options.setdefault("start_new_session", True)
    if options.setdefault("text", True):
        options.setdefault("errors", "surrogateescape")
    variables = {**os.environ, **{name: str(value) for name, value in (env or {}).items()}}
    child = subprocess.Popen(user.command(argv, cwd), env=variables, **options)
    _children.append(child)
    return child


def kill_children(spare=()):
    for child in _children:
        if child not in spare and child.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
            child.kill()
            # One that is inside a request to a hung daemon ends when the mount is torn down.
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(5)
    _children[:] = [child for child in _children if child.returncode is None]


def run(*argv, status=0, input=None, timeout=None, **options):
    """Runs a program to its end, as `spawn` does. It must exit with `status` (None for any)."""
    options.setdefault("stdout", subprocess.PIPE)
    options.setdefault("stderr", subprocess.PIPE)
    if input is not None:
        options["stdin"] = subprocess.PIPE
    child = spawn(*argv, **options)
    out, err = child.communicate(input, timeout)
    said = os.fsdecode(err or "")
    report = f"{shlex.join(child.args)} exited {child.returncode}\n{(out or '')[-2000:]}\n{said}"
    report = report.encode(errors="backslashreplace").decode()  # xdist can send only UTF-8
    assert not CRASH_REPORT.search(said), report
    assert status is None or child.returncode == status, report
    return subprocess.CompletedProcess(child.args, child.returncode, out, err)


def pactfs(*args, **options):
    """Runs the command that was built, which is first on PATH for every user."""
    return run("pactfs", *args, **options)


def wait_until(probe, what=None, timeout=PATIENCE):
    """Returns the first true value of `probe()`."""
    deadline = time.monotonic() + timeout
    pause = 0.001
    while not (value := probe()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or probe}"
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)
    return value
