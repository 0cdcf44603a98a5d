"""A guest's files: Debian, a kernel's modules and this checkout, as cpio archives end to end.

They are all in the initramfs because a kernel whose modules Debian has dropped can reach no disk.
"""

import hashlib
import shutil
import sys
import tempfile
from pathlib import Path

from .archive import CACHE, Unavailable, cached, output, own_suite

PACKAGES = """
    base-passwd bash dash libc-bin coreutils diffutils findutils grep sed tar mount util-linux
    acl attr e2fsprogs kmod procps strace fuse3 libjansson4 libxxhash0
    bsdutils inotify-tools make sqlite3 python3-pytest python3-pytest-timeout
""".split()
UNUSED = """
    usr/share/doc usr/share/info usr/share/locale usr/share/man usr/share/perl* usr/lib/*/gconv
    usr/lib/*/perl*
""".split()
MODULES = ["fuse", "loop", "ext4", "crc32c_generic", "autofs4", "quota_v2", "utf8data"]

# What is cached depends on these lists and on the code that follows.
RECIPE = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:8]


def pack(top, archive):
    output("bash", "-o", "pipefail", "-c", "chmod -R go=u-w . && "
           'find . -print0 | cpio --quiet -0 -o -H newc -R 0:0 -O "$0"', archive, cwd=top)


def system(machine):
    suite = own_suite(machine.architecture)

    def make(directory):
        top = directory / "top"
        suite.unpack(suite.closure(PACKAGES), top)
        for pattern in UNUSED:
            for path in list(top.glob(pattern)):
                if not path.is_symlink():
                    shutil.rmtree(path)
        for name in "passwd", "group":
            shutil.copy(top / f"usr/share/base-passwd/{name}.master", top / "etc" / name)
        # Compiling under emulation would take longer than booting.
        output(sys.executable, "-m", "compileall", "-q", "-j0", "-s", top, "-p", "/",
               "--invalidation-mode=unchecked-hash", *top.glob("usr/lib/python3*"))
        pack(top, directory / "cpio")
        shutil.rmtree(top)

    return cached(f"{suite.name}-{suite.architecture}-{RECIPE}", make) / "cpio"


def copy_modules(unpacked, release, top):
    output("/sbin/depmod", "-b", unpacked, release)
    home = unpacked / "lib/modules" / release
    wanted = list(home.glob("modules.*"))
    for line in (home / "modules.dep").read_text().splitlines():
        files = line.replace(":", "").split()
        if Path(files[0]).name.partition(".")[0] in MODULES:
            wanted += [home / file for file in files]
    for path in wanted:
        copy = top / "usr" / path.relative_to(unpacked)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)


def kernel_files(kernel):
    """The kernel, and the archive of its modules."""
    def make(directory):
        with tempfile.TemporaryDirectory(dir=directory) as scratch:
            unpacked, top = Path(scratch, "unpacked"), Path(scratch, "top")
            top.mkdir()
            kernel.suite.unpack(kernel.packages, unpacked)
            images = [path for path in unpacked.rglob("vmlinu[xz]*") if not path.is_symlink()]
            if len(images) != 1:
                raise Unavailable(f"{len(images)} kernels in {', '.join(kernel.packages)}")
            shutil.copy(images[0], directory / "linux")
            if (unpacked / "lib/modules" / kernel.release / "kernel").exists():
                copy_modules(unpacked, kernel.release, top)
            pack(top, directory / "cpio")

    directory = cached(f"linux-{kernel.release}-{RECIPE}", make)
    return directory / "linux", directory / "cpio"


def checkout(source, build, script, archive):
    """The tests and the programs go to /pactfs, and `script` is what init runs there."""
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        top = Path(scratch)
        shutil.copytree(source / "tests", top / "pactfs/tests",
                        ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copytree(build / "tools", top / "pactfs/build/tools", symlinks=True,
                        ignore=shutil.ignore_patterns("*.p", "*.a"))
        shutil.copy(source / "pytest.ini", top / "pactfs")
        shutil.copy(source / "tests/kernels/init", top)
        (top / "pactfs/script").write_text(script)
        pack(top, archive)
