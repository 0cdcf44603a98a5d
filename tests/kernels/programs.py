"""This checkout's pactfs for a guest: the usual build, or one for another architecture."""

import subprocess
import sys
from pathlib import Path

from .archive import Unavailable, cached, output, own_suite

SOURCE = Path(__file__).resolve().parents[2]
LIBRARIES = """libfuse3-3 libfuse3-dev libjansson4 libjansson-dev libmd0 libmd-dev libxxhash0
    libxxhash-dev zlib1g zlib1g-dev""".split()


def shell(script, *args):
    """Runs bash with the functions of tools/setup."""
    argv = ["bash", "-c", f"source tools/setup/common.sh && {script}", sys.argv[0], *args]
    if subprocess.run(argv, cwd=SOURCE).returncode:
        raise Unavailable("installing or building failed")


def is_foreign(machine):
    return machine.architecture != output("dpkg", "--print-architecture").strip()


def install_tools(machine):
    packages = ["cpio", "debian-archive-keyring", "kmod", machine.qemu_package]
    if is_foreign(machine):
        packages += [f"gcc-{machine.triplet.replace('_', '-')}",
                     f"libc6-dev-{machine.architecture}-cross"]
    shell('install_packages "${build_packages[@]}" "$@"', *packages)


def cross_file(machine):
    """Tells Meson of the compiler, and of the libraries that are unpacked beside the file."""
    suite = own_suite(machine.architecture)

    def make(top):
        suite.unpack(LIBRARIES, top)
        for link in top.glob("usr/lib/*/*.so"):
            target = link.readlink().name  # an absolute one would lead to this machine's
            link.unlink()
            link.symlink_to(target)

    top = cached(f"libraries-{suite.name}-{suite.architecture}-{len(LIBRARIES)}", make)
    return f"""\
[binaries]
c = '{machine.triplet}-gcc'
ar = '{machine.triplet}-ar'
strip = '{machine.triplet}-strip'
pkgconfig = 'pkg-config'

[properties]
sys_root = '{top}'
pkg_config_libdir = '{top}/usr/lib/{machine.triplet}/pkgconfig'

[host_machine]
system = 'linux'
cpu_family = '{machine.cpu_family}'
cpu = '{machine.cpu_family}'
endian = 'little'
"""


def build(machine):
    """Returns the directory."""
    directory, options = SOURCE / "build", []
    if is_foreign(machine):
        directory = SOURCE / f"build-{machine.architecture}"
        directory.mkdir(exist_ok=True)
        file, text = directory / "cross.ini", cross_file(machine)
        if not file.exists():
            file.write_text(text)
        options = [f"--cross-file={file}", "-Dwerror=true"]
    shell('[[ -f $1/build.ninja ]] || build "$@" -Dtests=false && '
          'ninja --quiet -C "$1" tools/pactfs', directory, *options)
    return directory
