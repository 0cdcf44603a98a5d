"""Names, links and listings."""

import ctypes
import errno
import os
import socket
import stat
import struct

from harness import assert_same_tree, describe_tree, raises_errno
from plain.support import EXCHANGE, NOREPLACE, libc, opened, renameat2


def entries_from(path, position, room=512):
    """One getdents on a new descriptor: (name, the position after it) for each entry."""
    buffer = ctypes.create_string_buffer(room)
    with opened(path, os.O_RDONLY) as fd:
        os.lseek(fd, position, os.SEEK_SET)
        size = libc.getdents64(fd, buffer, room)
    assert size >= 0
    entries, offset, data = [], 0, buffer.raw
    while offset < size:
        _, after, length = struct.unpack_from("=QqH", data, offset)
        entries.append((data[offset + 19:].split(b"\0")[0].decode(), after))
        offset += length
    return entries


def listing_from(path, position):
    entries = []
    while more := entries_from(path, position):
        entries += more
        position = more[-1][1]
    return entries


def test_names_are_bytes(site):
    top = os.fsencode(site.path)
    names = [b"x" + bytes([byte]) for byte in range(1, 256) if byte != ord("/")]
    names += [b"n" * 255, "\u00e9".encode(), "e\u0301".encode(), b"...", b"-"]
    for name in names:
        os.symlink(name, top + b"/" + name)
    with raises_errno(errno.ENAMETOOLONG):
        os.mkdir(top + b"/" + b"n" * 256)
    site.remount()
    top = os.fsencode(site.path)
    assert sorted(os.listdir(top)) == sorted(names)
    assert [os.readlink(top + b"/" + name) for name in names] == names


def test_the_longest_symbolic_link(site):
    os.symlink("t" * 4095, site / "link")
    site.remount()
    assert os.readlink(site / "link") == "t" * 4095
    assert os.lstat(site / "link").st_size == 4095


def test_special_files(site):
    os.mkfifo(site / "fifo")
    os.mknod(site / "character", stat.S_IFCHR | 0o600, os.makedev(4095, 1048575))
    os.mknod(site / "block", stat.S_IFBLK | 0o600, os.makedev(7, 300))
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(site / "socket"))
    site.remount()
    found = {entry.name: (stat.filemode(entry.stat().st_mode)[0], entry.stat().st_rdev)
             for entry in os.scandir(site.path)}
    assert found == {"fifo": ("p", 0), "socket": ("s", 0), "block": ("b", os.makedev(7, 300)),
                     "character": ("c", os.makedev(4095, 1048575))}


def test_one_file_can_have_like_names_in_like_directories(site):
    """Neighbouring names and inode numbers must not cancel out in the key of a link."""
    (site / "file").touch()
    paths = [site / f"d{directory}" / f"f{name}" for directory in range(8) for name in range(20)]
    for path in paths:
        path.parent.mkdir(exist_ok=True)
        os.link(site / "file", path)
    site.remount()
    assert {path.stat().st_nlink for path in paths} == {len(paths) + 1}


def test_inode_numbers_and_link_counts_are_stable(site):
    os.makedirs(site / "a/b")
    (site / "a/f").write_text("data")
    os.link(site / "a/f", site / "a/b/g")
    file, directory = (site / "a/f").stat().st_ino, (site / "a/b").stat().st_ino
    os.rename(site / "a/b", site / "b")
    for _ in range(2):
        found = {name: ((site / name).stat().st_ino, (site / name).stat().st_nlink)
                 for name in ("a/f", "b/g", "b")}
        assert found == {"a/f": (file, 2), "b/g": (file, 2), "b": (directory, 2)}
        assert [entry.inode() for entry in os.scandir(site / "b")] == [file]
        assert [(site / name).stat().st_nlink for name in (".", "a")] == [4, 2]
        site.remount()


def test_rename_without_replacing(site):
    for name in "ab":
        (site / name).write_text(name)
    with raises_errno(errno.EEXIST):
        renameat2(site / "a", site / "b", NOREPLACE)
    renameat2(site / "a", site / "c", NOREPLACE)
    site.remount()
    assert {path.name: path.read_text() for path in site.path.iterdir()} == {"b": "b", "c": "a"}


def test_exchanging_a_file_and_a_directory(site):
    os.makedirs(site / "left/x/inner")
    os.mkdir(site / "right")
    (site / "right/y").write_text("file")
    renameat2(site / "left/x", site / "right/y", EXCHANGE)
    with raises_errno(errno.ENOENT):
        renameat2(site / "left/x", site / "absent", EXCHANGE)
    before = describe_tree(site.path)
    site.remount()
    assert_same_tree(before, site.path)
    assert (site / "left/x").read_text() == "file"
    assert os.listdir(site / "right/y") == ["inner"]
    assert [(site / name).stat().st_nlink for name in ("left", "right")] == [2, 3]


def test_listing_positions_survive_changes_and_a_remount(site):
    for number in range(400):
        os.mknod(site / f"old{number}")
    entries = listing_from(site.path, 0)
    assert [name for name, _ in entries[:2]] == [".", ".."] and len(entries) == 402
    for name, _ in entries[2::2]:
        os.unlink(site / name)
        os.mknod(site / name.replace("old", "new"))
    for _ in range(2):
        rest = listing_from(site.path, entries[200][1])
        assert [entry for entry in rest if entry[0].startswith("old")] == entries[201::2]
        site.remount()


def test_a_removed_directory_takes_no_new_names(site):
    os.mkdir(site / "d")
    with opened(site / "d", os.O_RDONLY) as fd:
        os.rmdir(site / "d")
        assert os.fstat(fd).st_nlink == 0
        with raises_errno(errno.ENOENT):
            os.mkdir("child", dir_fd=fd)


def test_the_control_directory_is_unlisted_and_cannot_be_replaced(mount):
    assert os.listdir(mount.path) == []
    assert sorted(os.listdir(mount / ".pactfs")) == ["snap", "txn"]
    os.makedirs(mount / "d/.pactfs")
    assert os.listdir(mount / "d") == [".pactfs"]
    for attempt in (lambda: os.rmdir(mount / ".pactfs"),
                    lambda: os.rename(mount / "d", mount / ".pactfs"),
                    lambda: os.rename(mount / ".pactfs", mount / "moved"),
                    lambda: os.mkdir(mount / ".pactfs/new")):
        with raises_errno(errno.EPERM, errno.EACCES, errno.EROFS, errno.EXDEV):
            attempt()
    assert os.listdir(mount.remount().path) == ["d"]
