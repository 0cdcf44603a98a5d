"""The filesystems under test: how each is made, mounted and taken down."""

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from . import process
from .process import Failure, execute

MIB = 1 << 20


class Subject:
    """A directory of the host. The others add a daemon."""

    name = "ext4"
    needs = ()
    prefix = ()  # of each command of real work
    is_pactfs = False

    def __init__(self, bench, name=None):
        self.bench = bench
        self.name = name or self.name
        self.home = self.path = self.store = self.daemon = None

    @contextlib.contextmanager
    def fresh(self):
        """An empty, mounted filesystem, of which nothing is left afterwards."""
        self.home = Path(tempfile.mkdtemp(dir=self.bench.scratch))
        self.path, self.store = self.home / "mnt", self.home / "store"
        try:
            self.path.mkdir()
            self.format()
            self.mount()
            yield
            self.unmount()
        finally:
            with process.uninterrupted():
                self.abandon()
                shutil.rmtree(self.home)

    def format(self):
        pass

    def mount(self):
        pass

    def unmount(self):
        pass

    def abandon(self):
        pass

    def remount(self):
        self.unmount()
        self.mount()

    def cpu(self):
        return process.cpu_seconds(self.daemon.pid) if self.daemon else 0

    def peak_rss(self):
        return process.status_field(self.daemon.pid, "VmHWM") * 1024 if self.daemon else 0


class Btrfs(Subject):
    """On a loop device."""

    name = "btrfs"

    @staticmethod
    def is_available():
        known = "btrfs" in Path("/proc/filesystems").read_text()
        return known and os.geteuid() == 0 and bool(shutil.which("mkfs.btrfs"))

    def format(self):
        with open(self.store, "wb") as image:
            image.truncate(self.bench.scaled(4096, 256) * MIB)
        execute("mkfs.btrfs", "-q", self.store)

    def mount(self):
        execute("mount", "-o", "loop", self.store, self.path)

    def unmount(self):
        execute("umount", self.path)

    def abandon(self):
        if self.path.is_mount():
            execute("umount", "--lazy", self.path)


class Fuse(Subject):
    def command(self):
        """Serves in the foreground."""
        raise NotImplementedError

    def unmount_command(self):
        return ["fusermount3", "-u", self.path]

    def mount(self):
        with open(self.home / "log", "ab") as log:
            self.daemon = process.spawn(self.command(), stdout=log, stderr=log)
        with self.explained():
            process.wait_for(self.path.is_mount, self.daemon, "mount")

    def unmount(self):
        if not self.daemon:
            return
        with self.explained():
            execute(*self.unmount_command())
            if self.daemon.wait(process.PATIENCE) != 0:
                raise Failure(f"the daemon exited with {self.daemon.returncode}")
        self.daemon = None

    def abandon(self):
        if self.daemon:
            process.kill(self.daemon)
            with contextlib.suppress(Failure):  # it may never have mounted
                execute("fusermount3", "-uz", self.path)
            self.daemon = None

    @contextlib.contextmanager
    def explained(self):
        try:
            yield
        except (Failure, subprocess.TimeoutExpired) as error:
            log = (self.home / "log").read_text(errors="replace")[-2000:]
            raise Failure(f"{self.name}: {error}\n{log}") from error

    def allocate_image(self):
        """In advance, so that a peer does not pay for growing it as pactfs does."""
        with open(self.store, "wb") as image:
            os.posix_fallocate(image.fileno(), 0, self.bench.scaled(1024, 512) * MIB)


class Fuse2fs(Fuse):
    name = "fuse2fs"
    needs = ("fuse2fs", "mkfs.ext4")

    def format(self):
        self.allocate_image()
        # fuse2fs cannot use a journal.
        extended = f"nodiscard,root_owner={os.getuid()}:{os.getgid()}"
        execute("mkfs.ext4", "-q", "-b", 4096, "-O", "^has_journal", "-E", extended, self.store)

    def command(self):
        return ["fuse2fs", self.store, self.path, "-f", "-o", "big_writes"]


class Ntfs(Fuse):
    name = "ntfs-3g"
    needs = ("ntfs-3g", "mkntfs")

    def format(self):
        self.allocate_image()
        execute("mkntfs", "--quiet", "--force", "--fast", self.store)

    def command(self):
        return ["ntfs-3g", self.store, self.path, "-o", "big_writes,no_detach"]


class Bindfs(Fuse):
    name = "bindfs"
    needs = ("bindfs",)

    def format(self):
        self.store.mkdir()

    def command(self):
        return ["bindfs", "-f", "--no-allow-other", "-o", "big_writes", self.store, self.path]


class Overlay(Fuse):
    name = "fuse-overlayfs"
    needs = ("fuse-overlayfs",)
    LAYERS = ("lowerdir", "upperdir", "workdir")

    def format(self):
        for layer in self.LAYERS:
            (self.store / layer).mkdir(parents=True)

    def command(self):
        layers = ",".join(f"{layer}={self.store / layer}" for layer in self.LAYERS)
        return ["fuse-overlayfs", "-f", "-o", layers, self.path]


class Pactfs(Fuse):
    name = "pactfs"
    is_pactfs = True

    def __init__(self, bench, name=None, options="", max_size=None):
        super().__init__(bench, name)
        self.options = ",".join(filter(None, [bench.options.mount_options, options]))
        self.max_size = max_size

    def format(self):
        limit = ["--max-size", self.max_size] if self.max_size else []
        execute(self.bench.pactfs, "mkfs", self.store, *limit)

    def command(self):
        options = ["-o", self.options] if self.options else []
        return [self.bench.pactfs, "mount", self.store, self.path, "-f", *options]

    def unmount_command(self):
        return [self.bench.pactfs, "umount", self.path]

    def status(self):
        return json.loads(execute(self.bench.pactfs, "status", self.path, "--json").output)


class PactfsRun(Pactfs):
    name = "pactfs-run"

    @property
    def prefix(self):
        return (self.bench.pactfs, "run", self.path, "--")


PEERS = (Fuse2fs, Ntfs, Bindfs, Overlay)
COMPARED = (Pactfs, Subject, *PEERS)
EVERY = (Pactfs, PactfsRun, Subject, *PEERS)
