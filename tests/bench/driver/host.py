"""The machine: what it must have installed, its scratch space, and its description."""

import contextlib
import os
import platform
import re
import shutil
import sys
import tempfile
from pathlib import Path

from .bench import PACTFS, WORKLOAD
from .process import Failure, execute, uninterrupted

TOP = Path(__file__).resolve().parents[3]
CORES = len(os.sched_getaffinity(0))
# The Debian package of each program or file whose name is not its package's.
PACKAGES = {
    "mkfs.ext4": "e2fsprogs",
    "mkntfs": "ntfs-3g",
    "fusermount3": "fuse3",
    "/usr/include/sqlite3.h": "libsqlite3-dev",
}
VERSIONED = ("libfuse3-3", "fuse2fs", "ntfs-3g", "bindfs", "fuse-overlayfs", "libsqlite3-0")


def prepare_environment():
    os.environ["PATH"] += ":/usr/sbin:/sbin"
    for name in [name for name in os.environ if name.startswith(("GIT_", "MAKE"))]:
        del os.environ[name]
    os.environ.update(GIT_CONFIG_GLOBAL=os.devnull, GIT_CONFIG_NOSYSTEM="1", LC_ALL="C")


def install(needs):
    absent = [n for n in needs if not (os.path.exists(n) if "/" in n else shutil.which(n))]
    packages = sorted({PACKAGES.get(need, need) for need in absent})
    if not packages:
        return
    command = ["apt-get", "install", "-y", "--no-install-recommends", *packages]
    if os.geteuid() != 0 or not shutil.which("apt-get"):
        raise Failure(f"{', '.join(absent)}: not installed; as root, run: {' '.join(command)}")
    print(f"installing {' '.join(packages)}", file=sys.stderr)
    execute("apt-get", "update")
    execute("env", "DEBIAN_FRONTEND=noninteractive", *command)


def build():
    """In a directory of its own, so that no sanitizer or debugging option is measured."""
    install(["/usr/include/sqlite3.h"])
    path = TOP / "build-bench"
    if not (path / "build.ninja").exists():
        execute("meson", "setup", path, TOP)
    execute("ninja", "-C", path, PACTFS, WORKLOAD)
    return path


@contextlib.contextmanager
def scratch(parent):
    path = Path(tempfile.mkdtemp(prefix="pactfs-bench-", dir=parent)).resolve()
    try:
        # Ext4 is slow to create files where it has just deleted some. This spreads the trials
        # over the disk, so that those on host directories do not pay for the ones before.
        with contextlib.suppress(Failure):
            execute("chattr", "+T", path)
        yield path
    finally:
        with uninterrupted():
            shutil.rmtree(path)


def disk(path):
    device = os.stat(path).st_dev
    found = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve()
    return found.parent if (found / "partition").exists() else found


def flushes(path):
    """How often the disk has been told to flush its cache; None if it has none or does not say."""
    try:
        if (disk(path) / "queue/write_cache").read_text().strip() == "write back":
            return int((disk(path) / "stat").read_text().split()[15])
    except (OSError, IndexError):
        pass
    return None


def mount_field(path, name):
    return execute("findmnt", "-no", name, "-T", path).output.split()[-1]


def version(*command):
    try:
        return execute(*command).output.strip()
    except Failure:
        return "unknown"


def describe(path):
    model = re.search(r"^model name\s*: (.*)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    kind = mount_field(path, "FSTYPE")
    if kind == "ext4" and not any(Path("/proc/fs/jbd2").glob(f"{disk(path).name}*")):
        kind += " without a journal"
    if "discard" in mount_field(path, "OPTIONS").split(","):
        kind += ", mounted with discard"
    cache = "no write cache" if flushes(path) is None else "a write cache"
    versions = (f"{name} {version('dpkg-query', '-Wf${Version}', name)}" for name in VERSIONED)
    return {
        "Processor": f"{CORES} × {model[1] if model else platform.machine()}",
        "Memory": f"{memory:.0f} GiB",
        "Host filesystem": f"{kind}, on a disk that reports {cache}",
        "Kernel": f"Linux {platform.release().split('-')[0]}",
        "Software": ", ".join(versions),
    }
