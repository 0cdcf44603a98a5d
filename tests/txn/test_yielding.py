"""Read locks that give way: reading and plain work never block each other."""

import errno
import os
import shutil

import pytest

from harness import ioctl, pactfs, raises_errno, run, spawn, wait_until
from txn.stage import (assert_idle, lost, opened, page_of, populate, read, result,
                       wait_for_sessions_to_end, waiters, write)


@pytest.fixture
def patient(mounts):
    """Mounts on which a wait that does not end by itself outlasts the test."""
    return lambda options="": mounts(f"lock_timeout=1000,{options}")


def save(path, value):
    """As an editor does."""
    path.with_suffix(".tmp").write_bytes(page_of(value))
    os.rename(path.with_suffix(".tmp"), path)


def overtaken(mount, *others):
    """A transaction that has read `f`, which has been saved since."""
    populate(mount, "f", *others)
    txn = mount.begin(yielding=True)
    assert read(txn / "f") == 0
    save(mount / "f", 1)
    assert txn.describe()["overtaken"]
    return txn


CHANGES = {
    "write": lambda top: write(top / "d/f", 1),
    "save": lambda top: save(top / "d/f", 1),
    "create": lambda top: populate(top, "d/new", "d/absent"),
    "chmod": lambda top: os.chmod(top / "d/f", 0o600),
    "move": lambda top: os.rename(top / "d", top / "e"),
    "remove": lambda top: shutil.rmtree(top / "d"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_reader_holds_up_no_change_and_goes_on_with_its_version(patient, scheduler, change):
    mount = patient(f"scheduler={scheduler}")
    populate(mount, "d/f", "d/unread", "out", pages=8)
    txn = mount.begin(yielding=True)
    assert sorted(os.listdir(txn / "d")) == ["f", "unread"] and not (txn / "d/absent").exists()
    assert read(txn / "d/f", flags=os.O_RDWR) == 0
    write(txn / "out", 5)
    CHANGES[change](mount)
    wait_for_sessions_to_end(mount)
    assert read(txn / "d/f") == read(txn / "d/f", 7) == read(txn / "d/unread") == 0
    assert sorted(os.listdir(txn / "d")) == ["f", "unread"] and not (txn / "d/new").exists()
    populate(txn, "made")
    txn.commit()
    assert read(mount / "out") == 5 and (mount / "made").exists()
    assert_idle(mount)


@pytest.mark.parametrize("change", ["write", "save", "chmod", "remove"])
@pytest.mark.parametrize("rival", [lambda top: write(top / "d/f", 2),
                                   lambda top: os.unlink(top / "d/f")], ids=["write", "unlink"])
def test_of_two_writers_the_plain_one_wins(patient, scheduler, change, rival):
    mount = patient(f"scheduler={scheduler}")
    populate(mount, "d/f")
    txn = mount.begin(yielding=True)
    assert read(txn / "d/f") == 0
    CHANGES[change](mount)
    wait_for_sessions_to_end(mount)
    assert lost(rival, txn) and lost(txn.commit)
    assert change == "remove" or read(mount / "d/f") == (change != "chmod")


def test_a_reader_gets_the_last_commit_of_a_file_that_is_being_written(patient, scheduler):
    mount = patient(f"scheduler={scheduler}")
    populate(mount, "old", "later")
    with opened(mount / "old", os.O_WRONLY | os.O_TRUNC) as old, \
            opened(mount / "new", os.O_WRONLY | os.O_CREAT) as new:
        txn = mount.begin(yielding=True)
        assert sorted(os.listdir(txn.path)) == ["later", "old"] and read(txn / "old") == 0
        for fd in old, new:
            os.write(fd, page_of(1))
            os.fsync(fd)
        assert read(txn / "old") == 0 and not (txn / "new").exists()
        write(txn / "later", 2)
        txn.commit()
    assert [read(mount / name) for name in ("old", "new", "later")] == [1, 1, 2]


def test_yielding_alone_does_not_make_it_miss_anything(patient):
    mount = patient()
    populate(mount, "counter")
    with opened(mount / "log", os.O_WRONLY | os.O_CREAT):
        txn = mount.begin(yielding=True)
        assert os.listdir(txn.path) == ["counter"]
        write(mount / "counter", 1)
        wait_until(lambda: len(mount.status()["sessions"]) == 1, "the close")
        write(txn / "counter", read(txn / "counter") + 1)
        assert not txn.describe()["overtaken"]
        txn.commit()
    assert read(mount / "counter") == 2


READERS = [{}, {"yielding": True}, {"read_only": True}, {"optimistic": True}]


@pytest.mark.parametrize("flags", READERS, ids=str)
@pytest.mark.parametrize("saw", ["f", "new", None])
def test_it_loses_if_one_who_saw_the_change_has_read_what_it_writes(patient, flags, saw):
    mount = patient()
    txn = overtaken(mount, "g")
    populate(mount, "new", value=1)
    with mount.begin(**flags) as reader:
        assert read(reader / "g") == 0 and (not saw or read(reader / saw) == 1)
    write(txn / "g", 2)
    assert lost(txn.commit) == bool(saw)
    if saw:
        assert [path["path"] for path in txn.describe()["reason"]["paths"]] == ["g"]


@pytest.mark.parametrize("flags", READERS[2:], ids=str)
@pytest.mark.parametrize("when", ["before", "after"])
def test_a_reader_that_saw_the_change_never_misses_the_one_it_overtook(patient, flags, when):
    mount = patient()
    txn = overtaken(mount, "g")
    write(txn / "g", 2)
    reader = mount.begin(**flags)
    assert read(reader / "f") == 1
    if when == "before":
        assert read(reader / "g") == 0 and lost(txn.commit)
    else:
        txn.commit()
        assert read(reader / "g") == 2
    reader.commit()


def test_two_that_are_overtaken_together_cannot_skew(patient):
    mount = patient()
    populate(mount, "f", "a", "b")
    first, second = mount.begin(yielding=True), mount.begin(yielding=True)
    assert read(first / "f") == read(second / "f") == 0
    save(mount / "f", 1)
    write(first / "a", read(first / "b") + 1)
    first.commit()
    write(second / "b", read(second / "a") + 1)
    second.commit()
    assert (read(mount / "a"), read(mount / "b")) == (1, 2)


@pytest.mark.parametrize("how", ["no flag", "read_locks=firm", "write", "lock", "lock after read"])
def test_what_is_firm(mounts, how):
    mount = mounts("lock_timeout=0.8," + (how if "=" in how else ""))
    mount.allow_log("gave up waiting")
    populate(mount, "d/f")
    txn = mount.begin(yielding=how != "no flag")
    if how != "lock":
        assert read(txn / "d/f") == 0
    if how.startswith("lock"):
        txn.lock(shared=["d/f"])
    elif how == "write":
        write(txn / "d/f", 1)
    with raises_errno(errno.EBUSY):
        os.rename(mount / "d", mount / "e")
    with raises_errno(errno.EBUSY):
        os.truncate(mount / "d/f", 0)


def test_among_transactions_read_locks_stay(stage):
    txn = overtaken(stage.mount, "g")
    assert read(txn / "g") == 0
    writer = stage.begin(yielding=True)
    writing = writer.waits(write, writer / "g", 1)
    txn.commit()
    result(writing)


def test_a_short_transaction_is_waited_for(stage):
    """Until one attempt has committed within the grace, however slow the machine."""
    populate(stage.mount, "n")

    def add_one(top):
        with opened(top / "n", os.O_WRONLY | os.O_APPEND) as fd:
            os.write(fd, b"+")

    def commits_first():
        txn = stage.mount.begin(yielding=True)
        size = (txn / "n").stat().st_size
        child = spawn("chmod", "644", stage.mount / "n")
        wait_until(lambda: waiters(stage.mount) or child.poll() is not None)
        won = not lost(add_one, txn) and not lost(txn.commit)
        assert child.wait() == 0 and (stage.mount / "n").stat().st_size == size + won
        return won

    wait_until(commits_first)


def test_plain_work_that_waits_makes_no_deadlock_with_a_reader(patient):
    mount = patient()
    populate(mount, "d/f")
    with opened(mount / "d/f", os.O_RDWR) as fd:
        txn = mount.begin(yielding=True)
        assert read(txn / "d/f") == 0
        child = spawn("sh", "-c", "echo > t && mv t f", cwd=mount / "d")
        assert os.listdir(txn / "d") in (["f"], ["f", "t"], ["t", "f"])
        os.write(fd, page_of(1))
        assert child.wait() == 0
    txn.commit()


def test_setting_a_directory_s_times_keeps_nobody_out_of_it(patient):
    mount = patient()
    populate(mount, "d/")
    txn = mount.begin(yielding=True)
    run("sh", "-c", "touch -d @5 d && chmod --reference=d d", cwd=txn.path)
    populate(mount, "d/new")
    txn.commit()
    assert (mount / "d").stat().st_mtime == 5 and os.listdir(mount / "d") == ["new"]


def test_reading_a_large_directory_does_not_tie_it_to_all_of_that(patient):
    mount = patient()
    populate(mount, *(f"d/{number}" for number in range(1500)), "d/saved")
    txn = mount.begin(yielding=True)
    for number in range(1500):
        os.chmod(txn / f"d/{number}", 0o600)
    save(mount / "d/saved", 1)
    txn.commit()


@pytest.mark.parametrize("by", ["plain work", "run"])
@pytest.mark.parametrize("locks", [False, True], ids=["stat", "lock"])
def test_a_user_cannot_hold_up_what_they_may_not_write(patient, scheduler, user, by, locks):
    mount = patient(f"allow_other,scheduler={scheduler}")
    populate(mount, "secret", "public")
    os.chmod(mount / "secret", 0o600)

    def begin():
        txn = ioctl.Transaction(mount.path, detached=True)
        if locks:
            txn.lock(shared=["public"])
        return txn.path, (txn / "secret").stat().st_size

    view, size = user.call(begin)
    prefix = ["pactfs", "run", mount.path, "--"] if by == "run" else []
    run(*prefix, "sh", "-c", "echo >> secret && echo >> public && touch new", cwd=mount.path)
    assert user.call(os.stat, view / "secret").st_size == size < (mount / "secret").stat().st_size
    pactfs("commit", view, user=user)


@pytest.mark.parametrize("mode, group", [(0o666, False), (0o660, True)])
def test_a_user_s_lock_on_what_they_may_write_is_firm(mounts, user, mode, group):
    mount = mounts("allow_other,lock_timeout=0.8")
    mount.allow_log("gave up waiting")
    populate(mount, "f")
    os.chown(mount / "f", 0, user.gid if group else 0)
    os.chmod(mount / "f", mode)
    pactfs("begin", mount.path, "--lock-shared", mount / "f", user=user)
    with raises_errno(errno.EBUSY):
        os.truncate(mount / "f", 0)


@pytest.mark.parametrize("flag", ["--lock", "--lock-shared"])
@pytest.mark.parametrize("by", ["plain work", "run"])
def test_a_user_s_lock_on_a_directory_does_not_cover_others_files(patient, user, flag, by):
    mount = patient("allow_other")
    populate(mount, "tmp/secret")
    os.chmod(mount / "tmp", 0o1777)
    view = pactfs("begin", mount.path, flag, mount / "tmp", user=user).stdout.strip()
    prefix = ["pactfs", "run", mount.path, "--"] if by == "run" else []
    run(*prefix, "sh", "-c", "echo >> tmp/secret", cwd=mount.path)
    assert "may not write" in pactfs("commit", view, user=user, status=75).stderr


def test_users_cannot_use_up_the_transactions_of_the_owner(mounts, user, other_user):
    mount = mounts("allow_other")

    def begin(count):
        for _ in range(count):
            ioctl.Transaction(mount.path, detached=True).close()

    user.call(begin, 1024)
    with raises_errno(errno.EMFILE):
        other_user.call(begin, 1)
    pactfs("run", mount.path, "--", "touch", mount / "f")


@pytest.mark.bulk
@pytest.mark.parametrize("flags", [{"optimistic": True}, {"yielding": True}], ids=str)
def test_what_is_kept_for_an_idle_reader_is_bounded(patient, flags):
    mount = patient()
    populate(mount, "f", "g", "churn/")
    txn = mount.begin(**flags)
    assert os.listdir(txn / "churn") == []
    other = mount.begin(optimistic=True)
    write(other / "g", read(other / "f") + 1)
    for number in range(20000):
        os.mkdir(mount / f"churn/{number}")
        os.rmdir(mount / f"churn/{number}")
    assert mount.counter("stamps") < 16384 + 100
    other.commit()
    assert lost(lambda: (os.mkdir(txn / "churn/19999"), txn.commit()))


@pytest.mark.bulk
def test_runs_that_lock_first_all_queue(patient, scheduler):
    mount = patient(f"scheduler={scheduler}")
    (mount / "n").write_text("0\n")
    with mount.begin() as gate:
        gate.lock("n")
        runs = [spawn("pactfs", "run", ".", "--lock", "n", "--", "sh", "-c",
                      "read n < n && echo $((n + 1)) > n", cwd=mount.path) for _ in range(150)]
        wait_until(lambda: len(mount.status()["transactions"]) > 75, "half of them to begin")
    assert [child.wait() for child in runs] == [0] * 150
    assert (mount / "n").read_text() == "150\n"
