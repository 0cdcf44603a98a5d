"""Snapshots and streams by way of the command, and trees worth copying."""

import json
import os
import stat
import struct

from harness import KIB, MIB, ROOT, ioctl, pactfs, run

PAGE = 4096
ACCESS_ACL, DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"
NET_RAW_CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)


def view(mount, name):
    return mount / ".pactfs/snap" / name


def snapshot(mount, name):
    mount.call(ioctl.snapshot, mount.path, ioctl.CREATE, name)
    return view(mount, name)


def delete(mount, name):
    mount.call(ioctl.snapshot, mount.path, ioctl.DELETE, name)


def snapshots(mount):
    listing = pactfs("snapshot", "list", mount.path, "--json", user=mount.user).stdout
    return json.loads(listing)["snapshots"]


def backup(mount, name, since=None, flags=()):
    flags = ["--since", since, *flags] if since else flags
    return pactfs("backup", mount.path, name, *flags, text=False, user=mount.user).stdout


def save(path, data):
    path.write_bytes(data)
    return path


def write_at(path, offset, data):
    fd = os.open(path, os.O_WRONLY | os.O_CREAT, 0o644)
    try:
        assert os.pwrite(fd, data, offset) == len(data)
    finally:
        os.close(fd)


def acl(owner, uid, granted, other=0):
    """Gives `uid` the `granted` bits, beside the owner's and everyone else's."""
    anyone = 0xffffffff
    entries = [(1, owner, anyone), (2, granted, uid), (4, 0, anyone), (0x10, granted, anyone),
               (0x20, other, anyone)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)


def _populate_files(top, rng):
    for size in 0, 1, 1920, 1921, PAGE, PAGE + 1:
        save(top / f"size-{size}", rng.randbytes(size))
    save(top / "ends-in-zeros", b"x" + bytes(3000))
    save(top / "two-maps", rng.randbytes(100) * 2700)
    for offset in 2 * PAGE, 256 * KIB - PAGE, 5 * MIB, 1 << 40:
        write_at(top / "sparse", offset, rng.randbytes(64) * 128)
    os.truncate(top / "sparse", (1 << 40) + MIB)
    os.truncate(save(top / "all-hole", b""), 3 * MIB)
    for name in b"caf\xc3\xa9 \xff\n\x1b[2J", b"-rf", b"n" * 255:
        save(top / os.fsdecode(name), name)


def _populate_privileged(top):
    os.mknod(top / "char", stat.S_IFCHR | 0o600, os.makedev(240, 300))
    os.mknod(top / "block", stat.S_IFBLK | 0o600, os.makedev(241, 7))
    program = save(top / "set-id", b"#!/bin/sh\n")
    os.chown(program, 1234, 4_000_000_000)
    program.chmod(0o6755)
    os.setxattr(program, "security.capability", NET_RAW_CAPABILITY)
    os.chown(top / "link", 7, 8, follow_symlinks=False)
    os.setxattr(top / "link", "trusted.on-link", b"yes", follow_symlinks=False)
    os.chown(top / "dir", 9, 10)
    (top / "dir").chmod(0o3751)
    (top / "dir/sub").chmod(0)


def populate(top, rng, user=ROOT):
    """Fills `top` with every kind of object that `user`, who is calling, can make."""
    _populate_files(top, rng)
    (top / "dir/sub").mkdir(parents=True)
    (top / "empty").mkdir()
    os.link(save(top / "dir/sub/first", b"three names"), top / "second")
    os.link(top / "second", top / "dir/third")
    os.symlink("dir/sub/first", top / "link")
    os.symlink("/nowhere/" + "x" * 3000, top / "long-link")
    os.mkfifo(top / "fifo")
    os.link(top / "fifo", top / "fifo-again")
    os.mknod(top / "socket", stat.S_IFSOCK | 0o755)
    marked = save(top / "marked", b"read-only, with attributes")
    for name, value in ("user.empty", b""), ("user.a", b"\0\xff"), ("user.b", rng.randbytes(3200)):
        os.setxattr(marked, name, value)
    os.setxattr(marked, ACCESS_ACL, acl(4, 4321, 4))
    os.setxattr(top / "dir", DEFAULT_ACL, acl(7, 4321, 5))
    save(top / "dir/inherits", b"has its directory's ACL")
    os.setxattr(top, "user.on-root", b"top")
    if user == ROOT:
        _populate_privileged(top)
    os.utime(top / "size-1", ns=(123_456_789, -86_400_000_000_001))
    os.utime(top / "link", ns=(1, 1_600_000_000_123_456_789), follow_symlinks=False)
    os.utime(top / "dir", ns=(2, 5_000_000_000_000_000_001))


def churn(top, rng, steps):
    """Makes random changes of every kind below `top`/churn."""
    homes = [top / "churn" / name for name in "abc"]
    for home in homes:
        home.mkdir(parents=True, exist_ok=True)
    changes = [
        lambda path, _: save(path, rng.randbytes(rng.choice([0, 50, 1900, 5000, 70_000]))),
        lambda path, _: write_at(path, rng.randrange(MIB), rng.randbytes(rng.randrange(1, 20_000))),
        lambda path, _: write_at(path, 0, rng.randbytes(30)),
        lambda path, _: os.truncate(path, rng.choice([0, 10, 3000, rng.randrange(MIB)])),
        lambda path, _: os.unlink(path),
        os.rename,
        os.link,
        lambda path, _: os.chown(path, rng.randrange(5), rng.randrange(5)),
        lambda path, _: os.utime(path, ns=(0, rng.getrandbits(60))),
        lambda path, _: os.setxattr(path, "user.x", rng.randbytes(rng.choice([3, 2000]))),
        lambda path, _: [os.removexattr(path, name) for name in os.listxattr(path)],
        lambda path, _: os.setxattr(path, ACCESS_ACL, acl(6, rng.randrange(100), 4)),
    ]
    for _ in range(steps):
        paths = [rng.choice(homes) / f"f{rng.randrange(12)}" for _ in range(2)]
        try:
            rng.choice(changes)(*paths)
        except (FileNotFoundError, FileExistsError):
            save(paths[0], rng.randbytes(rng.randrange(9000)))


def make_files(top, count):
    for number in range(count):
        if number % 1000 == 0:
            home = f"{top}/d{number // 1000}"
            os.mkdir(home)
        fd = os.open(f"{home}/f{number}", os.O_WRONLY | os.O_CREAT, 0o644)
        os.write(fd, b"%d" % number)
        os.close(fd)


def image_of_files(home, count):
    """As `make_files` in a new image, but quickly: every d0, d1... is one directory, bound."""
    source = home / f"source-{count}"
    source.mkdir()
    run("mount", "-t", "tmpfs", "source", source)
    make_files(source, min(count, 1000))
    for number in range(1, count // 1000):
        run("mount", "--no-mtab", "--mkdir", "--bind", source / "d0", source / f"d{number}")
    pactfs("mkfs", home / f"image-{count}", "--from", source)
    run("umount", "--lazy", source)
    return home / f"image-{count}"


def descend(top, depth, create=False):
    """A descriptor of the directory that is `depth` long names below `top`."""
    fd = os.open(top, os.O_RDONLY)
    for _ in range(depth):
        if create:
            os.mkdir("d" * 40, dir_fd=fd)
        above, fd = fd, os.open("d" * 40, os.O_RDONLY, dir_fd=fd)
        os.close(above)
    return fd


def damage(image, needle):
    """Flips a byte of each copy of `needle` in the image."""
    data = bytearray(image.read_bytes())
    assert needle in data
    save(image, data.replace(needle, bytes([needle[0] ^ 1]) + needle[1:]))
