"""An image with known contents, to be damaged in copies."""

import dataclasses
import errno
import hashlib
import json
import os
import random
from pathlib import Path

from fsck.anatomy import PAGE, Anatomy
from harness import Mount, pactfs, run

SNAPSHOT = ".pactfs/snap/kept/"
# Neither the timer nor idleness makes a record or a checkpoint that the test did not ask for.
BY_HAND = "commit_interval=3600"


def data_of(name, size):
    return random.Random(name).randbytes(size)


def save(path, data):
    """Durably."""
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


@dataclasses.dataclass
class Patient:
    image: Path
    earlier: Path  # the same image, some mounts before
    files: dict  # each path in the mount, those in the snapshot too, and its bytes

    @property
    def anatomy(self):
        return Anatomy(self.image)

    def copy_to(self, directory):
        run("cp", "--sparse=always", self.image, directory / "copy.img")
        return directory / "copy.img"

    def newest_files(self):
        return {name: data for name, data in self.files.items() if not name.startswith(SNAPSHOT)}


def _fill(mount, tag):
    files = {f"wide/{n}": data_of(f"{tag}{n}", 1800) for n in range(220)}
    files |= {f"names/{n:0200}": b"" for n in range(60)}
    files |= {f"deep/er/{name}": data_of(tag + name, 3 * PAGE) for name in ("big", "changed")}
    for name, data in files.items():
        (mount / name).parent.mkdir(parents=True, exist_ok=True)
        (mount / name).write_bytes(data)
    return files


def make_patients(home):
    """One that was unmounted, and one whose last commits are only in its log."""
    mount = Mount(home / "fs", BY_HAND)
    try:
        mount.mkfs("--max-size", "16M")
        _fill(mount.start(), "old")
        for n in range(100):  # leaves a record in each page of the log
            save(mount / "wide/0", data_of(n, 1800))
        mount.stop()
        run("cp", mount.image, home / "earlier.img")
        mount.start()
        run("rm", "-r", *mount.path.iterdir())
        files = _fill(mount, "new")
        pactfs("snapshot", "create", mount.path, "kept")
        files |= {SNAPSHOT + name: data for name, data in files.items()}
        for name in "deep/er/changed", "wide/100":
            files[name] = data_of("later" + name, len(files[name]))
            save(mount / name, files[name])
        mount.stop()
        run("cp", mount.image, home / "closed.img")
        mount.start()
        logged = {f"logged-{n}": data_of(n, 2 * PAGE) for n in range(4)}
        for name, data in logged.items():
            save(mount / name, data)
        mount.kill()
    finally:
        mount.destroy()
    return (Patient(home / "closed.img", home / "earlier.img", files),
            Patient(mount.image, home / "earlier.img", files | logged))


def digest(image):
    return hashlib.sha1(Path(image).read_bytes()).digest()


def fsck(image, *flags, status, **options):
    return json.loads(pactfs("fsck", image, "--json", *flags, status=status, **options).stdout)


def named(report):
    """The paths that the losses name, as they are in the mount."""
    return {(f".pactfs/snap/{each['snapshot']}/" if each["snapshot"] else "") + each["path"]
            for each in report["findings"] if each["path"] and each["loss"]}


def kinds(report):
    return {finding["kind"] for finding in report["findings"]}


def unreadable(top, files, allowed=(errno.EIO,)):
    """Reads every file. Each must give its bytes or an allowed error; returns the latter."""
    failed = set()
    for name, data in files.items():
        try:
            assert (top / name).read_bytes() == data, f"{name} has wrong bytes"
        except OSError as error:
            assert error.errno in allowed, error
            failed.add(name)
    return failed
