"""The table of anomalies. Each is a provocation that says whether it happened."""

import os

import pytest

from txn.stage import PAGE, append, assert_idle, opened, populate, read, result, waiters, write


def dirty_write(t1, t2, mount):
    t1.do(write, t1 / "x", 1)
    t2.do(write, t2 / "x", 2)
    t2.do(write, t2 / "y", 2)
    t2.finish()
    t1.do(write, t1 / "y", 1)
    t1.finish()
    return read(mount / "x") != read(mount / "y")


def dirty_read(t1, t2, mount):
    t1.do(write, t1 / "x", 1)
    seen = t2.do(read, t2 / "x")
    t1.abort()
    return result(seen) != 0


def both_commit(t1, t2):
    return all([result(step) for step in (t1.finish(), t2.finish())])


def lost_update(t1, t2, mount):
    first, second = read(t1 / "x"), read(t2 / "x")
    t1.do(write, t1 / "x", first + 1)
    t2.do(write, t2 / "x", second + 1)
    return both_commit(t1, t2) and read(mount / "x") != 2


def changes_meanwhile(t1, t2, look, change, look_again=None):
    """Whether t1 is shown something else after t2's change, even if it later fails to commit."""
    before = look(t1)
    t2.do(change, t2)
    changed = t2.finish()
    after = t1.do(look_again or look, t1)
    t1.finish()
    assert result(changed)
    return after.exception() is None and result(after) != before


def unrepeatable_read(t1, t2, mount):
    return changes_meanwhile(t1, t2, lambda t: read(t / "x"), lambda t: write(t / "x", 2))


def read_skew(t1, t2, mount):
    return changes_meanwhile(t1, t2, lambda t: read(t / "x"),
                             lambda t: (write(t / "x", 2), write(t / "y", 2)),
                             lambda t: read(t / "y"))


def phantom_in_listing(t1, t2, mount):
    return changes_meanwhile(t1, t2, lambda t: os.listdir(t / "d"), lambda t: populate(t, "d/new"))


def phantom_name(t1, t2, mount):
    return changes_meanwhile(t1, t2, lambda t: (t / "d/new").exists(),
                             lambda t: populate(t, "d/new"))


def changed_end_of_file(t1, t2, mount):
    return changes_meanwhile(t1, t2, lambda t: (t / "x").read_bytes(), lambda t: append(t / "x"))


def write_skew(t1, t2, mount):
    assert read(t1 / "y") == read(t2 / "x") == 0
    t1.do(write, t1 / "x", 1)
    t2.do(write, t2 / "y", 2)
    return both_commit(t1, t2)


def skew_on_listing(t1, t2, mount):
    assert os.listdir(t1 / "d") == os.listdir(t2 / "d") == []
    t1.do(populate, t1, "d/one")
    t2.do(populate, t2, "d/two")
    return both_commit(t1, t2)


def skew_on_absent_name(t1, t2, mount):
    assert not (t1 / "d/two").exists() and not (t2 / "d/one").exists()
    t1.do(populate, t1, "d/one")
    t2.do(populate, t2, "d/two")
    return both_commit(t1, t2)


def skew_on_size(t1, t2, mount):
    assert (t1 / "y").stat().st_size == (t2 / "x").stat().st_size == PAGE
    t1.do(append, t1 / "x")
    t2.do(append, t2 / "y")
    return both_commit(t1, t2)


PHANTOMS = {phantom_in_listing, phantom_name, skew_on_listing, skew_on_absent_name}
SKEWS = {write_skew, skew_on_listing, skew_on_absent_name, skew_on_size}
ON_REREADING = {lost_update, unrepeatable_read, read_skew, changed_end_of_file}
ANOMALIES = sorted({dirty_write, dirty_read} | PHANTOMS | SKEWS | ON_REREADING,
                   key=lambda anomaly: anomaly.__name__)

ALLOWED = {
    "serializable": set(),
    "optimistic": set(),
    "snapshot": SKEWS,
    "repeatable-read": PHANTOMS,
    "read-committed": PHANTOMS | SKEWS | ON_REREADING,
}


class Home:
    """An actor, or the mount, as seen from one directory."""

    def __init__(self, owner, name):
        self._owner = owner
        self._name = name

    def __truediv__(self, name):
        return self._owner / self._name / name

    def __getattr__(self, name):
        return getattr(self._owner, name)


@pytest.mark.parametrize("level", ALLOWED)
def test_a_level_shows_its_anomalies_and_no_others(stages, scheduler, level):
    stage = stages(f"scheduler={scheduler}")
    flags = {"optimistic": True} if level == "optimistic" else {"isolation": level}
    happened = set()
    for anomaly in ANOMALIES:
        name = anomaly.__name__
        print(name)
        populate(stage.mount / name, "x", "y", "d/")
        parties = stage.begin(**flags), stage.begin(**flags), stage.mount
        if anomaly(*(Home(party, name) for party in parties)):
            happened.add(name)
        assert not waiters(stage.mount)
        stage.clear()
    assert happened == {anomaly.__name__ for anomaly in ALLOWED[level]}
    assert_idle(stage.mount)


@pytest.mark.parametrize("writer", ["transaction", "plain"])
def test_read_committed_is_not_served_from_stale_caches(mount, writer):
    populate(mount, "f", "gone", "replaced", "other", "d/")
    reader = mount.begin(isolation="read-committed")

    def look(top, fd):
        return (os.pread(fd, 3 * PAGE, 0), os.fstat(fd).st_size, (top / "f").read_bytes(),
                (top / "f").stat().st_mode, (top / "gone").exists(), (top / "d/new").exists(),
                os.listdir(top / "d"), (top / "replaced").stat().st_ino % 2**32,
                os.listxattr(top / "f"))

    def change(top):
        write(top / "f", 7)
        append(top / "f")
        os.chmod(top / "f", 0o600)
        os.setxattr(top / "f", "user.note", b"new")
        os.unlink(top / "gone")
        os.rename(top / "other", top / "replaced")
        populate(top, "d/new")

    with opened(reader / "f") as inside, opened(mount / "f") as outside:
        before = look(reader, inside)
        if writer == "plain":
            change(mount)
        else:
            with mount.begin() as txn:
                change(txn)
        after = look(reader, inside)
        assert after == look(mount, outside)
    assert all(old != new for old, new in zip(before, after))


@pytest.mark.parametrize("level", ["repeatable-read", "read-committed"])
def test_weak_levels_keep_the_tree_sound(stage, level):
    """Whatever a level lets a program misread, names stay unique and have their directory."""
    populate(stage.mount, "d/", "log")
    t1, t2 = stage.begin(isolation=level), stage.begin(isolation=level)
    assert not (t2 / "same").exists() and os.listdir(t2 / "d") == []
    assert (t1 / "d").is_dir()
    os.mkdir(t1 / "same")
    populate(t1, "d/new")
    twice = t2.waits(os.mkdir, t2 / "same")
    t1.commit()
    assert isinstance(twice.exception(), FileExistsError)
    with pytest.raises(OSError, match="not empty"):
        os.rmdir(t2 / "d")


def test_appends_under_read_committed_do_not_overwrite_each_other(stage):
    (stage.mount / "log").write_bytes(b"")
    t1, t2 = (stage.begin(isolation="read-committed") for _ in range(2))
    append(t1 / "log", b"one")
    t2.waits(append, t2 / "log", b"two")
    t1.commit()
    t2.commit()
    assert (stage.mount / "log").read_bytes() == b"onetwo"
