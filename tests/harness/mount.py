"""One image, its mount point and its daemon."""

import contextlib
import os
import re
import signal
from pathlib import Path

from . import ioctl
from .command import CRASH_REPORT, PATIENCE, ROOT, pactfs, spawn, wait_until
from .sandbox import tear_down_mounts

# Anything else in the log fails the test, unless the test declares it.
ROUTINE = re.compile(r"pactfs: (?!error: |warning: )")
READY = re.compile(r": mounted$", re.MULTILINE)


class Mount:
    """Work under `path`, or `mount / name`. Made and finished by the `mounts` fixture."""

    def __init__(self, home, options="", user=ROOT, image=None):
        self.user = user
        self.options = options
        self.image = Path(image or home / "image")
        self.path = home / "mnt"
        self.daemon = None
        self.check_image = True  # a test that leaves the image damaged clears this
        self._log = home / "daemon.log"
        self._expected = []
        self._transactions = []
        for directory in home, self.path:
            directory.mkdir()
            user.own(directory)
        self._log.touch()

    def __truediv__(self, name):
        return self.path / name

    def mkfs(self, *args):
        pactfs("mkfs", self.image, *args, user=self.user)

    def start(self, options=None):
        """Mounts. New `options` replace the old ones."""
        assert self.daemon is None
        if options is not None:
            self.options = options
        flags = ["-o", self.options] if self.options else []
        earlier = len(READY.findall(self.log()))
        with self._log.open("a") as log:
            self.daemon = spawn("pactfs", "mount", "-f", self.image, self.path, *flags,
                                user=self.user, stdout=log, stderr=log)
        wait_until(lambda: self._times_mounted() > earlier, "the mount")
        return self

    def _times_mounted(self):
        assert self.daemon.poll() is None, f"mount exited {self.daemon.returncode}:\n{self.log()}"
        return len(READY.findall(self.log()))

    def stop(self, *flags):
        """Unmounts with `pactfs umount`."""
        pactfs("umount", self.path, *flags, user=self.user, timeout=PATIENCE)
        self.wait()

    def wait(self, status=0):
        """Waits for the daemon to exit with `status`."""
        found = self.daemon.wait(PATIENCE)
        self.daemon = None
        assert found == status, f"the daemon exited {found}:\n{self.log()}"

    def remount(self, options=None):
        self.stop()
        return self.start(options)

    def kill(self):
        """kill -9. The dead mount stays, for `start` to clear."""
        self.daemon.kill()
        self.wait(-signal.SIGKILL)

    def fsck(self, *flags, status=0):
        return pactfs("fsck", self.image, *(flags or ["-n"]), status=status)

    def call(self, function, *args):
        """Calls `function` as the mount's owner, whom alone the kernel lets in."""
        return function(*args) if self.user.uid == os.getuid() else self.user.call(function, *args)

    def status(self):
        return self.call(ioctl.query, self.path, ioctl.STATUS)

    def locks(self):
        return self.call(ioctl.query, self.path, ioctl.LOCKS)

    def counter(self, name):
        return self.status()["counters"][name]

    def sync(self):
        self.call(ioctl.sync, self.path)

    def begin(self, **flags):
        self._transactions.append(ioctl.Transaction(self.path, **flags))
        return self._transactions[-1]

    def peak_memory(self):
        """The most bytes that the daemon has had resident."""
        status = Path(f"/proc/{self.daemon.pid}/status").read_text()
        return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024

    def log(self):
        return self._log.read_text(errors="replace")

    def allow_log(self, pattern):
        """Declares errors or warnings that the test provokes."""
        self._expected.append(re.compile(pattern))

    def wait_for_log(self, pattern):
        """Declares a line, and waits for it."""
        self.allow_log(pattern)
        return wait_until(lambda: re.search(pattern, self.log()), f"{pattern!r} in the log")

    def _is_suspicious(self, line):
        declared = ROUTINE.match(line) or any(p.search(line) for p in self._expected)
        return CRASH_REPORT.search(line) or not declared

    def finish(self):
        """Unmounts, then requires a clean exit, a clean log and a clean image."""
        for transaction in self._transactions:
            with contextlib.suppress(OSError):
                transaction.close()
        if self.daemon:
            assert self.daemon.poll() is None, \
                f"the daemon exited {self.daemon.returncode}:\n{self.log()}"
            self.stop("--force")
        suspicious = [line for line in self.log().splitlines() if self._is_suspicious(line)]
        assert not suspicious, "in the daemon's log:\n" + "\n".join(suspicious)
        if self.check_image and self.image.exists():
            self.fsck()

    def destroy(self):
        if self.daemon:
            self.daemon.kill()
        tear_down_mounts(self.path)
        if self.daemon:
            self.daemon.wait(PATIENCE)
