"""The mount namespace and the scratch directory that a run of the tests lives in.

No mount is seen outside the run or outlives it, and the machine's /dev/fuse keeps its mode.
"""

import contextlib
import ctypes
import os
import re
import select
import shutil
import signal
import stat
import tempfile
from pathlib import Path

from .command import BUILD, SOURCE, run

CLONE_NEWNS = 0x20000
MNT_FORCE, MNT_DETACH = 1, 2

_libc = ctypes.CDLL(None, use_errno=True)


def mount_table():
    """(path, type) of each mount. Asks no filesystem, so it cannot hang."""
    table = []
    for line in Path("/proc/thread-self/mountinfo").read_bytes().split(b"\n")[:-1]:
        fields = line.split(b" ")
        path = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), fields[4])
        table.append((Path(os.fsdecode(path)), fields[fields.index(b"-") + 1].decode()))
    return table


def is_mounted(path):
    return any(mounted == path for mounted, _ in mount_table())


def tear_down_mounts(top):
    """Detaches the mounts at and below `top`. Forcing fails the requests a daemon sits on."""
    for path, kind in reversed(mount_table()):
        if path.is_relative_to(top):
            force = MNT_FORCE if kind.startswith("fuse") else 0
            _libc.umount2(os.fsencode(path), force | MNT_DETACH)


def remove_tree(top):
    tear_down_mounts(top)
    try:
        shutil.rmtree(top)
    except PermissionError:  # what root has adopted is immutable beneath its mount
        run("chattr", "-R", "-f", "-i", top, status=None)
        shutil.rmtree(top)


class Sandbox:
    def __init__(self):
        self._enter_namespace()
        self.top = Path(tempfile.mkdtemp(prefix="pactfs-tests-")).resolve()
        self.top.chmod(0o755)
        self.work = self._directory("work")
        self.reports = self._directory("reports")
        self._watchdog, self._orders = self._start_watchdog()
        self.shared = self._directory("shared")
        run("mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", self.shared)
        self._open_fuse_to_all()
        self._set_environment()

    def _directory(self, name):
        path = self.top / name
        path.mkdir()
        path.chmod(0o1777)
        return path

    @staticmethod
    def _enter_namespace():
        if _libc.unshare(CLONE_NEWNS) != 0:
            raise OSError(ctypes.get_errno(), "cannot make a mount namespace; run as root")
        run("mount", "--make-rprivate", "/")
        # A copy of somebody's mount would keep its daemon from ending when they unmount it.
        needed = [SOURCE, BUILD, Path(tempfile.gettempdir())]
        for path, kind in mount_table():
            if kind.startswith("fuse") and not any(p.is_relative_to(path) for p in needed):
                _libc.umount2(os.fsencode(path), MNT_DETACH)

    def _open_fuse_to_all(self):
        node = self.shared / "fuse"
        os.mknod(node, stat.S_IFCHR, os.stat("/dev/fuse").st_rdev)
        node.chmod(0o666)
        run("mount", "--bind", node, "/dev/fuse")

    def _set_environment(self):
        # The build may lie under a directory that other users cannot enter.
        build = self.shared / "build"
        build.mkdir()
        run("mount", "--bind", "-o", "ro", BUILD, build)
        os.environ["PATH"] = f"{build}/tools:/usr/sbin:/usr/bin:/sbin:/bin"
        os.environ["LC_ALL"] = "C.UTF-8"
        os.environ["TERM"] = "dumb"  # no colour and no pager, unless a test asks
        for name in "PAGER", "PACTFS_PAGER", "NO_COLOR":
            os.environ.pop(name, None)
        os.umask(0o022)
        # Reports go to files, because a daemon in the background has no stderr.
        for name in "ASAN_OPTIONS", "UBSAN_OPTIONS", "TSAN_OPTIONS":
            ours = f"log_path={self.reports}/report:print_stacktrace=1"
            os.environ[name] = f"{ours}:{os.environ.get(name, '')}"

    def take_reports(self):
        """What the sanitizers of any process have written since the last call."""
        text = ""
        for path in self.reports.iterdir():
            text += path.read_text(errors="replace")
            path.unlink()
        return text

    def _start_watchdog(self):
        """A process, because no signal or thread frees a test that is stuck in a request."""
        reader, writer = os.pipe()
        pid = os.fork()
        if pid:
            os.close(reader)
            return pid, writer
        try:
            os.close(writer)
            os.setsid()
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            self._watch(reader)
        finally:
            os._exit(0)

    def _watch(self, orders):
        seconds = 0
        while True:
            if not select.select([orders], [], [], seconds or None)[0]:
                tear_down_mounts(self.work)
            elif order := os.read(orders, 4):
                seconds = int.from_bytes(order, "little")
            else:
                break
        with contextlib.suppress(OSError):
            remove_tree(self.top)

    def allow(self, seconds):
        """Tears the tests' mounts down unless called again within `seconds` (0 for never)."""
        os.write(self._orders, int(seconds).to_bytes(4, "little"))

    def close(self):
        os.close(self._orders)
        os.waitpid(self._watchdog, 0)
