"""The ioctls of fs/pactfs_ioctl.h, laid out again here so that a change to them is noticed."""

import contextlib
import ctypes
import json
import os
import struct
from pathlib import Path

VERSION = 1
DETACHED, READ_ONLY, OPTIMISTIC = 1, 2, 4
BENEATH, YIELDING, RECORDED, NESTED, WARM = 0x200, 0x400, 0x800, 0x1000, 0x2000
ISOLATIONS = ["serializable", "snapshot", "repeatable-read", "read-committed"]
STATUS, LOCKS, TRANSACTION, CHANGES, SNAPSHOTS, BACKUP = range(1, 7)
RESCUED, WAITS = 8, 9
CREATE, DELETE, RESTORE = range(1, 4)
APPLY, DISCARD = range(1, 3)
LIST, SHOW, UNDO, REDO, FORGET, FORGET_ALL, RECORD = range(1, 8)
SET, ROLLBACK, RELEASE, KEEP_ONLY = range(1, 5)
MERGE = 3
WRITE, MKDIR, RENAME, REMOVE, IF_ABSENT, IF_UNCHANGED = range(1, 7)

_libc = ctypes.CDLL(None, use_errno=True)

# The bits of a request's number for no argument, one that goes in, one that comes out, and both.
if os.uname().machine.startswith("ppc"):
    _DIRECTIONS = 1 << 29, 4 << 29, 2 << 29, 6 << 29
    _LOCK_PATHS = 8168
else:
    _DIRECTIONS = 0, 1 << 30, 2 << 30, 3 << 30
    _LOCK_PATHS = 8176


class Request:
    def __init__(self, direction, number, layout):
        self.layout = struct.Struct("=" + layout)
        self.code = _DIRECTIONS[direction] | self.layout.size << 16 | 0xe9 << 8 | number

    def __call__(self, fd, *fields):
        """Takes and returns every field of the structure, in order."""
        # Not fcntl.ioctl, which stops other threads while a buffer of over 1,024 bytes is out.
        buffer = bytearray(self.layout.pack(*fields))
        pointer = (ctypes.c_char * len(buffer)).from_buffer(buffer)
        if _libc.ioctl(fd, ctypes.c_ulong(self.code), pointer) < 0:
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        return self.layout.unpack(buffer)


IOC_BEGIN = Request(3, 1, "IIIIQQ64s")
IOC_LOCK = Request(1, 2, f"IIQ{_LOCK_PATHS}s")
IOC_COMMIT = Request(1, 3, "IIQ")
IOC_ABORT = Request(1, 4, "IIQ")
IOC_SYNC = Request(0, 5, "")
IOC_QUERY = Request(1, 6, "IIQ256s256s")
IOC_READ = Request(2, 7, "II16368s")
IOC_SNAPSHOT = Request(1, 8, "II256s")
IOC_RESCUE = Request(1, 9, "IIIIQQ")
IOC_HISTORY = Request(1, 10, "IIIIQQ8128s")
IOC_PATHS = Request(1, 11, "II8152s")
IOC_SAVEPOINT = Request(3, 12, "IIQQ")
IOC_NAMED = Request(1, 13, "IIIIQ256s")
IOC_VACATE = Request(1, 14, "IIQ")


@contextlib.contextmanager
def directory(path):
    fd = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield fd
    finally:
        os.close(fd)


def _answer(fd):
    answer = bytearray()
    while True:
        size, _, data = IOC_READ(fd, 0, 0, b"")
        if size == 0:
            return json.loads(answer)
        answer += data[:size]


def query_on(fd, what, id=0):
    IOC_QUERY(fd, VERSION, what, id, b"", b"")
    return _answer(fd)


def query(path, what, id=0):
    with directory(path) as fd:
        return query_on(fd, what, id)


def history(path, action, entry=0, id=0, strings=(), flags=0):
    with directory(path) as fd:
        IOC_HISTORY(fd, VERSION, action, flags, len(strings), entry, id,
                    b"\0".join(map(os.fsencode, strings)))
        return _answer(fd) if action in (LIST, SHOW) else None


def sync(path):
    with directory(path) as fd:
        IOC_SYNC(fd)


def snapshot(path, action, name):
    with directory(path) as fd:
        IOC_SNAPSHOT(fd, VERSION, action, os.fsencode(name))


def named(path, action, name, flags=0, id=0):
    with directory(path) as fd:
        IOC_NAMED(fd, VERSION, action, flags, 0, id, os.fsencode(name))


def encode_step(action, path, data=b"", mode=None):
    if action == RENAME:
        data = os.fsencode(data) + b"\0"
    if mode is None:
        mode = {WRITE: 0o644, MKDIR: 0o755}.get(action, 0)
    path = os.fsencode(path) + b"\0"
    return struct.pack("=IIII", action, mode, len(path), len(data)) + path + data


def encode_steps(*steps, flags=0):
    return struct.pack("=IIII", VERSION, flags, len(steps), 0) + b"".join(
        encode_step(*step) for step in steps)


def apply(root, *steps, flags=0):
    """Each step is the arguments of encode_step(). Returns None, or the errno and the step."""
    with open(Path(root) / ".pactfs/apply", "r+b", buffering=0) as file:
        try:
            file.write(encode_steps(*steps, flags=flags))
        except OSError as error:
            return error.errno, struct.unpack("=I", os.pread(file.fileno(), 4, 0))[0]
    return None


class Transaction:
    """Work under `path`, or `transaction / name`. A `with` block commits unless it raises."""

    def __init__(self, root, *, detached=False, read_only=False, optimistic=False,
                 isolation="serializable", age=0, label="", yielding=False, flags=0, job=None):
        flags |= DETACHED * detached | READ_ONLY * read_only | OPTIMISTIC * optimistic
        flags |= YIELDING * yielding | WARM * (job is not None)
        self.root = Path(root)
        self.fd = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            *_, self.age, self.id, _ = IOC_BEGIN(
                self.fd, VERSION, flags, ISOLATIONS.index(isolation), 0, age, job or 0,
                os.fsencode(label))
        except OSError:
            self.close()
            raise
        self.path = self.root / ".pactfs/txn" / str(self.id)

    def __truediv__(self, name):
        return self.path / name

    def lock(self, *exclusive, shared=()):
        paths = [b"X" + os.fsencode(path) for path in exclusive]
        paths += [b"S" + os.fsencode(path) for path in shared]
        IOC_LOCK(self.fd, VERSION, len(paths), self.id, b"\0".join(paths))

    def savepoint(self, action=SET, number=0):
        return IOC_SAVEPOINT(self.fd, VERSION, action, self.id, number)[-1]

    def keep_only(self, *paths):
        IOC_PATHS(self.fd, VERSION, len(paths), b"\0".join(map(os.fsencode, paths)))
        self.savepoint(KEEP_ONLY)

    def begin(self, **flags):
        return Transaction(self.path, flags=NESTED, **flags)

    def vacate(self):
        IOC_VACATE(self.fd, VERSION, 0, self.id)

    def commit(self):
        """If it fails, the transaction stays, to be asked why."""
        IOC_COMMIT(self.fd, VERSION, 0, self.id)
        self.close()

    def abort(self):
        IOC_ABORT(self.fd, VERSION, 0, self.id)
        self.close()

    def close(self):
        """Closes the descriptor, which soon aborts the transaction unless it is detached."""
        fd, self.fd = self.fd, None
        if fd is not None:
            os.close(fd)

    def describe(self):
        return query(self.root, TRANSACTION, self.id)

    def changes(self):
        return query(self.root, CHANGES, self.id)["changes"]

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        try:
            if self.fd is not None and failure is None:
                self.commit()
        finally:
            if self.fd is not None:
                with contextlib.suppress(OSError):
                    self.abort()
            self.close()
