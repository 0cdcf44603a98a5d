"""Large files and directories, with the daemon's memory bounded. Run with -s for the figures."""

import os

import pytest

from harness import GIB, MIB
from plain.support import opened

pytestmark = [pytest.mark.soak, pytest.mark.timeout(3600)]


def assert_bounded(mount, work):
    peak = mount.peak_memory()
    print(f"{work}: at most {peak // MIB} MiB resident")
    assert peak < 512 * MIB


def test_a_file_of_ten_gibibytes(mount, rng):
    noise = rng.randbytes(MIB - 8)
    pieces = range(10 * GIB // MIB)
    with opened(mount / "f", os.O_WRONLY | os.O_CREAT) as fd:
        for number in pieces:
            assert os.write(fd, b"%08d" % number + noise) == MIB
    mount.sync()
    assert_bounded(mount, "writing")
    with opened(mount.remount() / "f", os.O_RDONLY) as fd:
        assert [n for n in pieces if os.read(fd, MIB) != b"%08d" % n + noise] == []
        assert os.read(fd, 1) == b""
    os.unlink(mount / "f")
    assert_bounded(mount, "reading and removing")


def test_a_directory_of_a_million_names(mount):
    names = [f"file-{number:07}" for number in range(1_000_000)]
    with opened(mount.path, os.O_RDONLY) as top:
        for name in names:
            os.close(os.open(name, os.O_WRONLY | os.O_CREAT, dir_fd=top))
    mount.sync()
    assert_bounded(mount, "creating")
    with opened(mount.remount().path, os.O_RDONLY) as top:
        assert sorted(os.listdir(top)) == names
        assert len({os.stat(name, dir_fd=top).st_ino for name in names}) == len(names)
        for name in names:
            os.unlink(name, dir_fd=top)
    assert os.listdir(mount.path) == []
    assert_bounded(mount, "listing and removing")
