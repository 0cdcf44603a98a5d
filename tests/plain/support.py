"""What the tests of the plain mount share."""

import contextlib
import ctypes
import errno
import os
import re
import struct

from harness import KIB, ioctl, raises_errno, run

KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 1, 2, 8, 16
NOREPLACE, EXCHANGE = 1, 2
AT_FDCWD = -100
YEAR_2020 = 1_577_836_800_123_456_789

libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def fallocate(fd, mode, offset, length):
    checked(libc.fallocate(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def renameat2(old, new, flags):
    checked(libc.renameat2(AT_FDCWD, os.fsencode(old), AT_FDCWD, os.fsencode(new), flags))


def acl(owner, group, other, mask, users=()):
    """The value of a POSIX ACL's xattr. `users` has (uid, permissions) in order."""
    nobody = 0xffffffff
    entries = [(1, owner, nobody), *((2, bits, uid) for uid, bits in users),
               (4, group, nobody), (16, mask, nobody), (32, other, nobody)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)


@contextlib.contextmanager
def opened(path, flags=os.O_RDWR | os.O_CREAT, mode=0o644):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        with contextlib.suppress(OSError):  # the daemon may have been killed
            os.close(fd)


def permissions(path):
    return os.stat(path).st_mode & 0o7777


def birth_of(path):
    """0 if it has none."""
    return float(run("stat", "-c", "%.9W", path).stdout)


def kernel_asks_for_births():
    return [int(part) for part in re.findall(r"\d+", os.uname().release)[:2]] >= [6, 6]


def crash(mount, sync=True):
    """Kills the daemon and mounts again. With `sync`, all that has committed must survive."""
    if sync:
        mount.sync()
    mount.kill()
    mount.start()


def all_durable(mount):
    commits = mount.status()["commits"]
    return commits["durable"] == commits["last"]


class Site:
    """Where a test works: in the plain mount, or in a transaction's view."""

    def __init__(self, mount, in_transaction, user=None):
        self.mount = mount
        self.in_transaction = in_transaction
        self._user = user or mount.user
        self.enter()

    def __truediv__(self, name):
        return self.path / name

    def enter(self):
        self.path = self.mount.path
        if self.in_transaction:
            self.path = self._user.call(lambda: self.mount.begin(detached=True).path)

    def _commit(self):
        if self.in_transaction:
            with ioctl.directory(self.mount.path) as fd:
                ioctl.IOC_COMMIT(fd, ioctl.VERSION, 0, int(self.path.name))

    def commit(self):
        self.mount.call(self._commit)

    def remount(self):
        """Commits and remounts, so that what is read next comes from the image."""
        self.commit()
        self.mount.remount()
        self.enter()


def fill(path, piece=64 * KIB):
    """Writes until there is no space, and returns how much was accepted."""
    accepted = 0
    with opened(path, os.O_WRONLY | os.O_CREAT) as fd, raises_errno(errno.ENOSPC):
        while True:
            accepted += os.write(fd, b"f" * piece)
    return accepted
