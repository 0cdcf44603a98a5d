"""The kernels that are tested, and how each is found among those that Debian has today."""

import dataclasses
import re
import sys

from .archive import Suite, Unavailable


@dataclasses.dataclass(frozen=True)
class Machine:
    architecture: str  # Debian's name
    flavour: str  # what the names of its kernels end in
    page_size: int
    qemu: tuple[str, ...]
    qemu_package: str
    serial: str  # what its serial ports are called in /dev
    triplet: str  # what the name of a compiler for it starts with
    cpu_family: str  # Meson's name


PC = Machine("amd64", "amd64", 4096, ("qemu-system-x86_64", "-machine", "pc"),
             "qemu-system-x86", "ttyS", "x86_64-linux-gnu", "x86_64")
POWER = Machine("ppc64el", "powerpc64le", 65536,
                ("qemu-system-ppc64", "-cpu", "power9", "-machine",
                 "pseries,x-vof=on,cap-cfpc=broken,cap-sbbc=broken,cap-ibs=broken,"
                 "cap-ccf-assist=off"),
                "qemu-system-ppc", "hvc", "powerpc64le-linux-gnu", "ppc64")


@dataclasses.dataclass(frozen=True)
class Kernel:
    machine: Machine
    suite: Suite
    release: str  # as uname -r prints it
    packages: tuple[str, ...]

    def version(self):
        numbers = self.release.removesuffix(self.machine.flavour).partition("+")[0]
        return [int(number) for number in re.findall(r"\d+", numbers)]


@dataclasses.dataclass(frozen=True)
class Wanted:
    machine: Machine
    versions: str  # a pattern for MAJOR.MINOR
    suites: tuple[str, ...]
    search_all: bool = False  # or stop at the first suite that has one

    def _offers(self, suite):
        names = set(suite.names("linux-"))
        release = rf"(?:{self.versions})(?:[.+][\w.+]*)?(?:-\d+)?-{self.machine.flavour}"
        for match in filter(None, (re.fullmatch(f"linux-image-({release})", n) for n in names)):
            # Later kernels come in parts, and a suite keeps the signed part longer than the rest.
            parts = names & {f"linux-{part}-{match[1]}" for part in ("binary", "modules")}
            yield Kernel(self.machine, suite, match[1], tuple(sorted(parts)) or (match[0],))

    def find(self):
        """The latest that fits. Unless all are searched, a suite may have left the archive."""
        found = []
        for name in self.suites:
            try:
                found += self._offers(Suite(name, self.machine.architecture))
            except Unavailable as error:
                if self.search_all:
                    raise
                print(f"Cannot list {name}: {error}", file=sys.stderr)
            if found and not self.search_all:
                break
        if not found:
            raise Unavailable(f"no such kernel is to be had any more from {', '.join(self.suites)}")
        return max(found, key=Kernel.version)


KERNELS = {
    "6.1": Wanted(PC, r"6\.1", ("bookworm",)),
    "6.12": Wanted(PC, r"6\.12", ("trixie", "bookworm-backports")),
    # Invalidating a name misses it in these, if it is cached as absent.
    "7.0": Wanted(PC, r"6\.19|7\.0", ("trixie-backports", "forky", "sid")),
    "newest": Wanted(PC, r"\d+\.\d+", ("trixie-backports", "sid", "experimental"),
                     search_all=True),
    "64k": Wanted(POWER, r"6\.1", ("bookworm",)),
}
