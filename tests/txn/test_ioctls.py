"""The brackets themselves: whose a transaction is, how long it lives, and what is refused."""

import contextlib
import errno
import json
import os

import pytest

from harness import Transaction, ioctl, raises_errno, wait_until
from harness.ioctl import (IOC_ABORT, IOC_BEGIN, IOC_COMMIT, IOC_LOCK, IOC_QUERY, IOC_SNAPSHOT,
                           VERSION, Request, directory)
from txn.stage import assert_idle, opened, populate, read, write


@pytest.fixture
def shared(mounts):
    """A mount that all users may enter."""
    mount = mounts("allow_other")
    mount.path.chmod(0o777)
    return mount


def request(path, call, *fields):
    with directory(path) as fd:
        return call(fd, *fields)


def begin_and_leave(root):
    txn = Transaction(root, detached=True, label="private label")
    populate(txn, "private name")
    return txn.id, txn.path


def test_another_user_can_neither_read_nor_end_a_transaction(shared, user, other_user):
    number, view = user.call(begin_and_leave, shared.path)
    assert read(view / "private name") == 0  # root may, and so the kernel has it all cached
    assert os.listdir(view) == ["private name"]
    for attempt in (lambda: os.listdir(view), lambda: read(view / "private name"),
                    lambda: os.stat(view / "private name"), lambda: os.stat(view / "absent"),
                    lambda: os.mkdir(view / "new"), lambda: os.chdir(view)):
        with raises_errno(errno.EACCES, errno.EPERM):
            other_user.call(attempt)
    for call, *fields in [(IOC_COMMIT, 0, number), (IOC_ABORT, 0, number),
                          (IOC_LOCK, 1, number, b"Sx"),
                          (IOC_QUERY, ioctl.TRANSACTION, number, b"", b""),
                          (IOC_QUERY, ioctl.CHANGES, number, b"", b"")]:
        with raises_errno(errno.EPERM):
            other_user.call(request, shared.path, call, VERSION, *fields)
    for what in ioctl.STATUS, ioctl.LOCKS:
        assert "private" not in json.dumps(other_user.call(ioctl.query, shared.path, what))
        assert "private" in json.dumps(user.call(ioctl.query, shared.path, what))
    user.call(request, shared.path, IOC_COMMIT, VERSION, 0, number)
    assert (shared / "private name").stat().st_uid == user.uid


def test_root_may_end_anybodys_transaction(shared, user):
    number, _ = user.call(begin_and_leave, shared.path)
    request(shared.path, IOC_ABORT, VERSION, 0, number)
    assert os.listdir(shared.path) == []
    assert_idle(shared)


def test_permissions_hold_in_a_view_and_for_locks(shared, user):
    populate(shared, "closed/f", "open/secret", "open/readable", "open/writable", "own/")
    for name, mode in ("closed", 0o700), ("open/secret", 0o600), ("open/writable", 0o666):
        (shared / name).chmod(mode)
    user.own(shared / "own")

    def attempt(action):
        with Transaction(shared.path) as txn:
            action(txn)

    for refused in (lambda t: read(t / "closed/f"), lambda t: read(t / "open/secret"),
                    lambda t: write(t / "open/readable", 1), lambda t: os.mkdir(t / "open/new"),
                    lambda t: t.lock("open/readable"), lambda t: t.lock("open"),
                    lambda t: t.lock("open/absent"), lambda t: t.lock(shared=["open/secret"]),
                    lambda t: t.lock(shared=["closed"]), lambda t: t.lock(shared=["closed/f"]),
                    lambda t: t.lock(shared=["closed/absent"]),
                    lambda t: t.lock("own", "open/secret")):
        with raises_errno(errno.EACCES):
            user.call(attempt, refused)
    user.call(attempt, lambda t: t.lock("own", "own/absent", "open/writable",
                                        shared=["open/readable"]))
    assert_idle(shared)


def test_a_refused_change_leaves_no_write_lock(shared, user):
    populate(shared, "roots/f")

    def try_to_write(root):
        txn = Transaction(root, detached=True)
        for attempt in (lambda: write(txn / "roots/f", 1), lambda: os.unlink(txn / "roots/f"),
                        lambda: txn.lock("mine", "roots/f")):
            with raises_errno(errno.EACCES):
                attempt()

    user.call(try_to_write, shared.path)
    modes = {party["mode"] for lock in shared.locks()["locks"] for party in lock["holders"]}
    assert modes <= {"IS", "S"}


def malformed_requests(number):
    begin = [VERSION, 0, 0, 0, 0, 0, b""]
    for field, value in [(0, 0), (0, 2), (1, 8), (1, 1 << 31), (2, 4), (2, 2**32 - 1), (3, 1),
                         (4, 2**64 - 1), (6, b"x" * 64)]:
        yield IOC_BEGIN, *begin[:field], value, *begin[field + 1:]
    for flag in ioctl.READ_ONLY, ioctl.OPTIMISTIC:
        yield IOC_BEGIN, VERSION, flag, 3, 0, 0, 0, b""
    for call in IOC_COMMIT, IOC_ABORT:
        yield call, 0, 0, number
        yield call, VERSION, 1, number
    yield IOC_LOCK, 2, 1, number, b"Xf"
    for count, paths in [(1, b""), (1, b"Qf"), (2, b"Xf"), (2**32 - 1, b"Xf\0" * 2725),
                         (1, b"X" + b"f/" * 4087 + b"f"), (1, b"X../f"), (1, b"Xd/../f")]:
        yield IOC_LOCK, VERSION, count, number, paths
    yield IOC_QUERY, 0, ioctl.STATUS, 0, b"", b""
    for what, name, since in [(0, b"", b""), (7, b"", b""), (ioctl.BACKUP, b"n" * 256, b""),
                              (ioctl.BACKUP, b"n", b"s" * 256)]:
        yield IOC_QUERY, VERSION, what, 0, name, since
    for version, action, name in [(0, 1, b"n"), (1, 0, b"n"), (1, 4, b"n"), (1, 1, b"n" * 256)]:
        yield IOC_SNAPSHOT, version, action, name
    yield Request(3, 1, "II"), VERSION, 0
    yield Request(1, 3, "IIQQ"), VERSION, 0, number, 0
    yield Request(0, 3, ""),
    yield Request(0, 99, ""),


def test_malformed_requests_get_einval_and_change_nothing(mount):
    populate(mount, "f", "d/")
    txn = mount.begin()
    write(txn / "f", 1)
    wrong = []
    for call, *fields in malformed_requests(txn.id):
        try:
            request(mount.path, call, *fields)
            answer = "success"
        except OSError as error:
            answer = errno.errorcode[error.errno]
        if answer != "EINVAL":
            wrong.append(f"{call.code:#x} {fields!r:.80}: {answer}")
    assert not wrong, "\n".join(wrong)
    assert [each["id"] for each in mount.status()["transactions"]] == [txn.id]
    assert read(mount / "f") == 0
    txn.commit()
    assert read(mount / "f") == 1


def test_random_requests_do_no_harm(mount, rng):
    populate(mount, "f")
    calls = [IOC_BEGIN, IOC_LOCK, IOC_COMMIT, IOC_ABORT, IOC_QUERY, ioctl.IOC_READ]
    accepted = 0
    for _ in range(200):
        with directory(mount.path) as fd:
            for call in rng.choices(calls, k=8):
                fields = [bytes(rng.choices(b"SXf./\0\xff", k=rng.choice([0, 2, 5, len(zero)])))
                          if isinstance(zero, bytes) else rng.choice([0, 0, 0, 1, 2, 2**31])
                          for zero in call.layout.unpack(bytes(call.layout.size))]
                if call is IOC_BEGIN:
                    fields[1] &= ~ioctl.DETACHED
                with contextlib.suppress(OSError):
                    call(fd, VERSION, *fields[1:])
                    accepted += 1
    assert accepted and read(mount / "f") == 0
    assert_idle(mount)


def test_requests_out_of_place_are_refused(mount):
    populate(mount, "f")
    txn, reader = mount.begin(), mount.begin(read_only=True)
    with raises_errno(errno.EALREADY):
        IOC_BEGIN(txn.fd, VERSION, 0, 0, 0, 0, 0, b"")
    with raises_errno(errno.EALREADY):
        Transaction(txn.path)
    with raises_errno(errno.EINVAL):
        reader.lock("f")
    with raises_errno(errno.ENOTTY), opened(mount / "f") as fd:
        IOC_COMMIT(fd, VERSION, 0, txn.id)
    request(txn.path, IOC_COMMIT, VERSION, 0, 0)
    for number in 0, txn.id, 2**63:
        with raises_errno(errno.ESRCH):
            request(mount.path, IOC_COMMIT, VERSION, 0, number)


def test_a_transaction_lasts_as_long_as_its_descriptor_unless_detached(mount):
    attached, detached = mount.begin(), mount.begin(detached=True)
    for txn in attached, detached:
        populate(txn, f"of {txn.id}", pages=100)
    copy = os.dup(attached.fd)
    attached.close()
    detached.close()
    assert len(mount.status()["transactions"]) == 2
    os.close(copy)
    wait_until(lambda: len(mount.status()["transactions"]) == 1, "the abort")
    request(mount.path, IOC_COMMIT, VERSION, 0, detached.id)
    assert os.listdir(mount.path) == [f"of {detached.id}"]
    assert_idle(mount)


def test_at_most_1024_transactions_are_open(mount):
    def begin():
        return request(mount.path, IOC_BEGIN, VERSION, ioctl.DETACHED, 0, 0, 0, 0, b"")[5]

    numbers = [begin() for _ in range(1024)]
    with raises_errno(errno.EMFILE):
        begin()
    populate(mount, "plain work goes on")
    assert len(mount.status()["transactions"]) == 1024
    request(mount.path, IOC_ABORT, VERSION, 0, numbers[0])
    assert begin() not in numbers


def test_a_reader_beneath_a_transaction_sees_its_version_without_its_changes(mount):
    populate(mount, "mine", "theirs")
    txn = mount.begin(optimistic=True)
    write(txn / "mine", 1)
    write(mount / "theirs", 2)
    with mount.begin(read_only=True, flags=ioctl.BENEATH, age=txn.id) as beneath:
        assert read(beneath / "mine") == read(beneath / "theirs") == 0
    with mount.begin(read_only=True, isolation="snapshot", age=txn.id) as retry:
        assert read(retry / "theirs") == 2
    with raises_errno(errno.EINVAL):
        mount.begin(flags=ioctl.BENEATH, age=txn.id)
    txn.abort()
    with raises_errno(errno.ESRCH):
        mount.begin(read_only=True, flags=ioctl.BENEATH, age=txn.id)
