"""Debian's packages, of any suite and architecture, as files. None is installed or run.

apt fetches them and checks their signatures, with a state directory of its own for each suite.
"""

import contextlib
import fcntl
import functools
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pactfs/kernels"
KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg"
LIST_LIFETIME = 24 * 3600


class Unavailable(Exception):
    """Something that a guest needs cannot be had."""


def output(*argv, **options):
    done = subprocess.run(argv, capture_output=True, text=True, **options)
    if done.returncode:
        said = (done.stdout + done.stderr).strip()[-2000:]
        raise Unavailable(f"{argv[0]} exited {done.returncode}:\n{said}")
    return done.stdout


@contextlib.contextmanager
def locked(name):
    """Checkouts share the cache."""
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def cached(name, make):
    """A directory that `make` fills once. One that was left half made is never returned."""
    with locked(name):
        if not (CACHE / name).exists():
            print(f"Preparing {name}", flush=True)
            draft = CACHE / f"{name}.draft"
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            make(draft)
            draft.rename(CACHE / name)
    return CACHE / name


def codename():
    return platform.freedesktop_os_release()["VERSION_CODENAME"]


@functools.cache
def mirror():
    """Where this machine gets Debian from. A source has a label only once apt has listed it."""
    unlisted = ["--no-release-info", f"Release: {codename()}", "Component: main"]
    for which in ["Label: Debian"], unlisted:
        if uris := output("apt-get", "indextargets", "--format", "$(REPO_URI)", *which).split():
            return uris[0]
    raise Unavailable("apt's sources name no mirror of Debian")


class Suite:
    def __init__(self, name, architecture):
        self.name = name
        self.architecture = architecture
        self._state = CACHE / f"apt-{name}-{architecture}"

    def _apt(self, program, *args, **options):
        # As a file, since only thus are the machine's hooks cleared after they have been read.
        return output(program, "-c", self._state / "apt.conf", *args, **options)

    def _configure(self):
        (self._state / "lists/partial").mkdir(parents=True, exist_ok=True)
        (self._state / "status").touch()
        (self._state / "sources.list").write_text(
            f"deb [signed-by={KEYRING}] {mirror()} {self.name} main\n")
        (self._state / "apt.conf").write_text(f"""
            #clear APT::Update;
            #clear APT::Architectures;
            APT::Architecture "{self.architecture}";
            APT::Default-Release "";
            APT::Install-Recommends "false";
            Acquire::Languages "none";
            Acquire::Retries "3";
            Dir::Cache "{self._state}";
            Dir::Cache::pkgcache "pkgcache.bin";
            Dir::Etc::Preferences "/dev/null";
            Dir::Etc::PreferencesParts "/dev/null";
            Dir::Etc::SourceList "{self._state}/sources.list";
            Dir::Etc::SourceParts "/dev/null";
            Dir::State "{self._state}";
            Dir::State::status "{self._state}/status";
        """)

    @contextlib.contextmanager
    def _lists(self):
        with locked(self._state.name):
            stamp = self._state / "updated"
            if not stamp.exists() or time.time() - stamp.stat().st_mtime > LIST_LIFETIME:
                print(f"Listing {self.name} for {self.architecture}", flush=True)
                self._configure()
                try:
                    self._apt("apt-get", "-qq", "--error-on=any", "update")
                    stamp.touch()
                except Unavailable as error:
                    if not stamp.exists():
                        raise
                    print(f"{error}\nTrying the list that is here.", file=sys.stderr)
            yield

    def names(self, prefix):
        with self._lists():
            return self._apt("apt-cache", "pkgnames", prefix).split()

    def closure(self, packages):
        """The packages, and all that they depend on."""
        with self._lists():
            plan = self._apt("apt-get", "--simulate", "install", *packages)
        return [line.split()[1] for line in plan.splitlines() if line.startswith("Inst ")]

    def unpack(self, packages, top):
        """/bin and its like lead into /usr, whichever of the two a package uses."""
        for name in "bin", "sbin", "lib", "lib64":
            (top / "usr" / name).mkdir(parents=True)
            (top / name).symlink_to(f"usr/{name}")
        with tempfile.TemporaryDirectory(dir=CACHE) as downloads:
            with self._lists():
                self._apt("apt-get", "-qq", "download", *packages, cwd=downloads)
            for package in Path(downloads).iterdir():
                output("bash", "-o", "pipefail", "-c", 'dpkg-deb --fsys-tarfile "$0" | tar -x '
                       "--keep-directory-symlink --no-same-owner --no-same-permissions",
                       package, cwd=top, umask=0o022)


def own_suite(architecture):
    """The suite whose compiler builds pactfs here, and whose Python this is."""
    return Suite(codename(), architecture)
