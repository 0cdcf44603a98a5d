"""Random operations, made alike in a host directory and in pactfs, must have like results."""

import errno
import mmap
import os
import stat

from plain.support import (EXCHANGE, KEEP_SIZE, NOREPLACE, PUNCH_HOLE, YEAR_2020, ZERO_RANGE, acl,
                           fallocate, renameat2)

SLOTS = 4
CLOSED = 2**30  # no descriptor has this number
ACLS = ["system.posix_acl_access", "system.posix_acl_default"]


def summary(info):
    """What both must agree on. Of a time, that is whether it is still the one that was set."""
    size = None if stat.S_ISDIR(info.st_mode) else info.st_size
    mtime = info.st_mtime_ns if info.st_mtime_ns <= YEAR_2020 else "recent"
    return stat.filemode(info.st_mode), info.st_nlink, info.st_uid, info.st_gid, size, mtime


class Player:
    """Works in one tree. A public method is an operation; its parameters name what to draw."""

    def __init__(self, top):
        self._top = top
        self._fds = [CLOSED] * SLOTS

    def _at(self, path):
        return os.path.join(self._top, path)

    def open(self, slot, path, open_flags, mode):
        self.close(slot)
        self._fds[slot] = os.open(self._at(path), open_flags, mode)

    def close(self, slot):
        fd, self._fds[slot] = self._fds[slot], CLOSED
        if fd != CLOSED:
            os.close(fd)

    def write(self, slot, data, offset):
        return os.pwrite(self._fds[slot], data, offset)

    def read(self, slot, length, offset):
        return os.pread(self._fds[slot], length, offset)

    def ftruncate(self, slot, offset):
        os.ftruncate(self._fds[slot], offset)

    def fallocate(self, slot, fallocate_mode, offset, length):
        fallocate(self._fds[slot], fallocate_mode, offset, length)
        os.utime(self._fds[slot])  # filesystems differ on which of these move the time

    def copy(self, slot, other_slot, length, offset, other_offset):
        done = 0
        while done < length and (step := os.copy_file_range(
                self._fds[slot], self._fds[other_slot], length - done, offset + done,
                other_offset + done)):
            done += step
        return done

    def store(self, slot, data, offset):
        size = os.fstat(self._fds[slot]).st_size
        if stat.S_ISREG(os.fstat(self._fds[slot]).st_mode) and offset < size:
            with mmap.mmap(self._fds[slot], size) as mapping:
                mapping[offset:offset + len(data)] = data[:size - offset]
            os.utime(self._fds[slot])  # POSIX leaves open when a store moves the time

    def fsync(self, slot):
        os.fsync(self._fds[slot])

    def fstat(self, slot):
        return summary(os.fstat(self._fds[slot]))

    def save(self, path, data):
        with open(self._at(path), "wb") as file:
            file.write(data)

    def load(self, path):
        with open(self._at(path), "rb") as file:
            return file.read()

    def truncate(self, path, offset):
        os.truncate(self._at(path), offset)
        os.utime(self._at(path))  # POSIX leaves open whether the same size moves the time

    def mkdir(self, path, mode):
        os.mkdir(self._at(path), mode | 0o700)

    def rmdir(self, path):
        os.rmdir(self._at(path))

    def unlink(self, path):
        os.unlink(self._at(path))

    def rename(self, path, other_path, rename_flags):
        renameat2(self._at(path), self._at(other_path), rename_flags)

    def link(self, path, other_path):
        os.link(self._at(path), self._at(other_path), follow_symlinks=False)

    def symlink(self, path, other_path):
        os.symlink(other_path, self._at(path))

    def readlink(self, path):
        return os.readlink(self._at(path))

    def list(self, path):
        with os.scandir(os.path.dirname(self._at(path))) as entries:
            return sorted((entry.name, entry.is_dir(follow_symlinks=False)) for entry in entries)

    def lstat(self, path):
        return summary(os.lstat(self._at(path)))

    def chmod(self, path, mode):
        os.chmod(self._at(path), mode)

    def chown(self, path, owner):
        os.lchown(self._at(path), *owner)

    def utime(self, path, offset):
        os.utime(self._at(path), ns=(0, YEAR_2020 - offset), follow_symlinks=False)

    def setxattr(self, path, xattr, data, xattr_flags):
        os.setxattr(self._at(path), xattr, data[:500], xattr_flags)

    def setacl(self, path, acl_name, acl_value):
        os.setxattr(self._at(path), acl_name, acl_value)

    def removexattr(self, path, xattr):
        os.removexattr(self._at(path), xattr)

    def xattrs(self, path):
        return {name: os.getxattr(self._at(path), name) for name in os.listxattr(self._at(path))}


OPERATIONS = [method for name, method in vars(Player).items() if not name.startswith("_")]
OPERATIONS += [Player.open, Player.write, Player.mkdir, Player.unlink, Player.rename] * 2


def draw(rng, kind, host):
    def path():
        name = rng.choice("abcde")
        while rng.random() < (0.75 if os.path.isdir(os.path.join(host, name)) else 0.03):
            name += "/" + rng.choice("abcde")
        return name

    def size():
        near_a_page = max(1, 4096 * rng.randrange(5) + rng.randint(-1, 1))
        return rng.choice([rng.randint(1, 100), rng.randint(1, 5000), near_a_page,
                           rng.randint(1, 200_000)])

    return {
        "slot": lambda: rng.randrange(SLOTS),
        "path": path,
        "open_flags": lambda: rng.choice([os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR]) | sum(
            flag for flag, odds in [(os.O_CREAT, 0.7), (os.O_EXCL, 0.1), (os.O_TRUNC, 0.2),
                                    (os.O_APPEND, 0.1)] if rng.random() < odds),
        "mode": lambda: rng.choice([0o644, 0o755, 0o777, 0o700, 0o500, 0o1777, 0o6775]),
        "owner": lambda: rng.choice([(0, 0), (1, 1), (1, -1), (-1, 1)]),
        "offset": lambda: rng.choice([0, size(), size()]),
        "length": size,
        "data": lambda: rng.randbytes(size()),
        "fallocate_mode": lambda: rng.choice(
            [0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE]),
        "rename_flags": lambda: rng.choice([0, 0, NOREPLACE, EXCHANGE]),
        "xattr": lambda: rng.choice(["user.x", "user.y", "user.z"]),
        "xattr_flags": lambda: rng.choice([0, 0, os.XATTR_CREATE, os.XATTR_REPLACE]),
        "acl_name": lambda: rng.choice(ACLS),
        "acl_value": lambda: acl(7, *rng.choices(range(8), k=3), users=[(1, rng.randrange(8))]),
    }[kind.removeprefix("other_")]()


def outcome(operation, player, arguments):
    try:
        return "ok", operation(player, *arguments)
    except OSError as error:
        return errno.errorcode[error.errno], None


def play(rng, host, top, steps):
    """Returns the names of the operations that succeeded at least once."""
    players = [Player(host), Player(top)]
    history, succeeded = [], set()
    try:
        for _ in range(steps):
            operation = rng.choice(OPERATIONS)
            code = operation.__code__
            arguments = [draw(rng, kind, host) for kind in code.co_varnames[1:code.co_argcount]]
            wanted, found = (outcome(operation, player, arguments) for player in players)
            shown = [f"<{len(value)} bytes>" if isinstance(value, bytes) else value
                     for value in arguments]
            history.append(f"{operation.__name__}{shown}: {wanted[0]}")
            if found != wanted:
                raise AssertionError("\n".join([*history[-40:], f"the host: {wanted!r:.300}",
                                                f"pactfs:   {found!r:.300}"]))
            if wanted[0] == "ok":
                succeeded.add(operation.__name__)
    finally:
        for player in players:
            for slot in range(SLOTS):
                player.close(slot)
    return succeeded
