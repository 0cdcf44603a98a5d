"""What conflicts and what does not, where the tree's shape decides it."""

import errno
import os

import pytest

from harness import raises_errno
from plain.support import EXCHANGE, renameat2
from txn.stage import (PAGE, SCHEDULERS, append, assert_idle, opened, populate, read, result,
                       wait_for_sessions_to_end, write)

KINDS = {name: (f"scheduler={name}", {}) for name in SCHEDULERS}
KINDS["optimistic"] = "", {"optimistic": True}
WEAK_KINDS = {name: ("", {"isolation": name})
              for name in ("snapshot", "repeatable-read", "read-committed")}


@pytest.fixture
def pair(request, stages):
    """Two transactions of one kind, on a tree with something of everything."""
    options, flags = {**KINDS, **WEAK_KINDS}[request.param]
    stage = stages(options)
    populate(stage.mount, "a/f", "b/g", "a/sub/", "b/sub/", "empty/", pages=4)
    os.link(stage.mount / "a/f", stage.mount / "b/link")
    return stage.begin(**flags), stage.begin(**flags), stage.mount


serializable = pytest.mark.parametrize("pair", KINDS, indirect=True)
at_any_level = pytest.mark.parametrize("pair", [*KINDS, *WEAK_KINDS], indirect=True)


def winners(t1, t2):
    return sum([result(step) for step in (t1.finish(), t2.finish())])


@at_any_level
def test_different_pages_and_names_commit_without_waiting(pair):
    t1, t2, mount = pair
    for page, actor in enumerate([t1, t2]):
        write(actor / "a/f", read(actor / "a/f", page, os.O_RDWR) + 10 + page, page)
        populate(actor, f"a/file{page}", f"a/dir{page}/")
    os.unlink(t1 / "b/g")
    os.rmdir(t2 / "b/sub")
    times = [(actor / "a").stat().st_mtime_ns for actor in (t1, t2)]
    t2.commit()
    t1.commit()
    assert mount.counter("lock_waits") == 0
    assert [read(mount / "a/f", page) for page in range(4)] == [10, 11, 0, 0]
    assert sorted(os.listdir(mount / "a")) == ["dir0", "dir1", "f", "file0", "file1", "sub"]
    assert os.listdir(mount / "b") == ["link"]
    assert [(mount / name).stat().st_nlink for name in "ab"] == [5, 2]
    assert (mount / "a").stat().st_mtime_ns >= max(times)


@at_any_level
def test_parts_of_one_page_are_not_lost(pair):
    t1, t2, mount = pair

    def poke(actor, offset):
        with opened(actor / "a/f", os.O_WRONLY) as fd:
            os.pwrite(fd, b"!", offset)

    t1.do(poke, t1, 0)
    t2.do(poke, t2, 1)
    assert winners(t1, t2) == (mount / "a/f").read_bytes().count(b"!") > 0


@at_any_level
def test_crossing_renames_make_no_cycle(pair):
    t1, t2, mount = pair
    steps = [t1.do(os.rename, t1 / "a", t1 / "b/sub/a"), t2.do(os.rename, t2 / "b", t2 / "a/sub/b")]
    commits = t1.finish(), t2.finish()
    moved = [result(commit) and not step.exception() for step, commit in zip(steps, commits)]
    assert moved == [True, False]
    assert (mount / "b/sub/a/f").exists() and os.listdir(mount / "b/sub/a/sub") == []


@at_any_level
def test_crossing_renames_through_open_directories_make_no_cycle(pair):
    """Neither looks up the name that the other moves, so only the ancestry tells."""
    t1, t2, mount = pair
    with opened(t1 / "b/sub") as into_b, opened(t2 / "a/sub") as into_a:
        t1.do(lambda: os.rename(t1 / "a", "a", dst_dir_fd=into_b))
        t2.do(lambda: os.rename(t2 / "b", "b", dst_dir_fd=into_a))
        commits = t1.finish(), t2.finish()
        losers = [actor for actor, commit in zip((t1, t2), commits) if not result(commit)]
        assert len(losers) < 2 and all(actor.reason()[0] != "timeout" for actor in losers)
    assert {"f", "g"} <= {name for _, _, names in os.walk(mount.path) for name in names}


@at_any_level
@pytest.mark.parametrize("first", ["create", "remove"])
def test_a_new_file_never_loses_its_directory(pair, first):
    t1, t2, mount = pair
    creator, remover = (t1, t2) if first == "create" else (t2, t1)
    actions = {creator: (os.symlink, "target", creator / "empty/new"),
               remover: (os.rmdir, remover / "empty")}
    steps = [actor.do(*actions[actor]) for actor in (t1, t2)]
    commits = t1.finish(), t2.finish()
    assert sum(result(end) and not step.exception() for step, end in zip(steps, commits)) == 1
    assert not (mount / "empty").exists() or os.listdir(mount / "empty") == ["new"]


@at_any_level
def test_removing_both_links_leaves_no_orphan(pair):
    t1, t2, mount = pair
    t1.do(os.unlink, t1 / "a/f")
    t2.do(os.unlink, t2 / "b/link")
    done = winners(t1, t2)
    left = [path for path in (mount / "a/f", mount / "b/link") if path.exists()]
    assert done > 0 and [path.stat().st_nlink for path in left] == [1] * (2 - done)


@at_any_level
@pytest.mark.parametrize("first", ["write", "truncate"])
def test_truncating_beside_a_write_leaves_no_page_past_the_end(pair, first):
    t1, t2, mount = pair
    writer, cutter = (t1, t2) if first == "write" else (t2, t1)
    actions = {writer: (write, writer / "a/f", 5, 3), cutter: (os.truncate, cutter / "a/f", PAGE)}
    for actor in t1, t2:
        actor.do(*actions[actor])
    assert winners(t1, t2) > 0
    size = (mount / "a/f").stat().st_size
    os.truncate(mount / "a/f", 5 * PAGE)
    assert not any((mount / "a/f").read_bytes()[size:])


@serializable
def test_a_hard_link_is_no_way_round_a_conflict(pair):
    t1, t2, mount = pair
    first, second = read(t1 / "a/f"), read(t2 / "b/link")
    t1.do(write, t1 / "a/f", first + 1)
    t2.do(write, t2 / "b/link", second + 1)
    assert winners(t1, t2) == read(mount / "a/f") == 1


@pytest.mark.parametrize("pair", ["2pl"], indirect=True)
@pytest.mark.parametrize("locked, used", [("a", "b/link"), ("b", "a/f"), ("a/f", "b/link")])
def test_a_hard_link_is_no_way_round_a_lock_on_a_tree(pair, locked, used):
    t1, t2, mount = pair
    plain = t1.stage.plain()
    t1.txn.lock(locked)
    reading = t2.waits(read, t2 / used)
    writing = plain.waits(append, mount / used)
    write(t1 / ("a/f" if locked != "b" else "b/link"), 1)
    t1.commit()
    assert result(reading) == 1
    t2.commit()
    result(writing)


@pytest.mark.parametrize("pair", ["2pl"], indirect=True)
def test_a_lock_on_a_tree_covers_what_is_moved_or_linked_into_it(pair):
    t1, t2, mount = pair
    t1.txn.lock("empty")
    os.rename(t1 / "a/sub", t1 / "empty/sub")
    os.link(t1 / "b/g", t1 / "empty/g")
    write(t1 / "empty/g", 1)
    reading = t2.waits(read, t2 / "b/g")
    creating = t1.stage.plain().waits(os.mkdir, mount / "a/sub/new")
    t1.commit()
    assert result(reading) == 1
    result(creating)
    assert os.listdir(mount / "empty/sub") == ["new"]


@pytest.mark.parametrize("pair", ["2pl"], indirect=True)
def test_moving_a_directory_does_not_smuggle_a_writer_under_a_lock(pair):
    t1, t2, mount = pair
    write(t1 / "b/g", 1)
    plain = t1.stage.plain()
    plain.do(os.rename, mount / "b", mount / "empty/b")
    t2.do(t2.txn.lock, "empty")
    seen = t2.do(lambda: [read(path) for path in (t2 / "empty").glob("b/g")])
    t1.commit()
    assert result(seen) in ([], [1])


def test_many_locks_escalate_to_the_file_and_to_the_directory(stage):
    mount = stage.mount
    populate(mount, "big", pages=1200)
    populate(mount, "d/untouched")
    for number in range(1100):
        os.mknod(mount / f"d/{number}")
    t1 = stage.begin()
    with opened(t1 / "big", os.O_WRONLY) as fd:
        for page in range(1100):
            os.pwrite(fd, b"1", page * PAGE)
    for number in range(1100):
        os.utime(t1 / f"d/{number}")
    whole = {lock["path"] for lock in mount.locks()["locks"]
             if lock["resource"] == "tree" and lock["holders"][0]["mode"] == "X"}
    assert {"big", "d"} <= whole
    t2, t3 = stage.begin(), stage.begin()
    t2.waits(write, t2 / "big", 2, 1199)
    t3.waits(read, t3 / "d/untouched")
    t1.commit()
    assert winners(t2, t3) == 2
    assert_idle(mount)


def test_declared_locks_are_taken_all_together_or_not_at_all(stages):
    for policy in "detect", "wait-die", "wound-wait":
        stage = stages(f"deadlock={policy}")
        populate(stage.mount, "a", "b", "c")
        t1, t2, t3 = stage.begin(), stage.begin(), stage.begin()
        t1.txn.lock("b")
        os.close(os.open(t2.path, os.O_RDONLY))  # as the library does when it begins
        locking = t2.waits(t2.txn.lock, "a", "b", "absent")
        assert t3.at_once(write, t3 / "a", 3) is None
        t1.commit()
        assert locking.done() == (policy == "wound-wait")
        t3.finish()
        result(locking)
        t4 = stage.begin()
        t4.waits(lambda: t4.txn.lock(shared=["c", "absent"]))
        waits = stage.mount.counter("lock_waits")
        write(t2 / "a", 2)
        populate(t2, "absent")
        assert stage.mount.counter("lock_waits") == waits
        t2.commit()
        assert read(t4 / "a") == 2


def test_waiting_for_declared_locks_keeps_what_earlier_work_needs(stage):
    populate(stage.mount, "a", "b", "seen")
    t1, t2, t3 = stage.begin(), stage.begin(), stage.begin()
    t1.txn.lock("b")
    assert read(t2 / "seen") == 0
    locking = t2.waits(t2.txn.lock, "seen", "a", "b")
    assert t3.at_once(read, t3 / "seen") == 0
    writing = t3.waits(write, t3 / "seen", 3)
    t3.abort()
    t1.commit()
    result(locking)
    assert writing.exception().errno == errno.ECANCELED


def test_a_shared_lock_admits_readers_and_no_writer(stage):
    populate(stage.mount, "d/f")
    t1, t2 = stage.begin(), stage.begin()
    t1.txn.lock(shared=["d"])
    t2.txn.lock(shared=["d/f"])
    assert t2.at_once(read, t2 / "d/f") == 0
    t2.commit()
    creating = stage.plain().waits(populate, stage.mount, "d/new")
    t1.commit()
    result(creating)


OBSERVATIONS = {
    "page": (lambda t: read(t / "d/f"), lambda m: write(m / "d/f", 1), "d/f"),
    "size": (lambda t: (t / "d/f").stat(), lambda m: append(m / "d/f"), "d/f"),
    "mode": (lambda t: (t / "d/f").stat(), lambda m: (m / "d/f").chmod(0o600), "d/f"),
    "xattr": (lambda t: os.listxattr(t / "d/f"),
              lambda m: os.setxattr(m / "d/f", "user.a", b""), "d/f"),
    "absent name": (lambda t: (t / "d/new").exists(), lambda m: populate(m, "d/new"), "d/new"),
    "present name": (lambda t: (t / "d/f").exists(),
                     lambda m: os.rename(m / "d/f", m / "moved"), "d/f"),
    "removed name": (lambda t: (t / "d/f").exists(), lambda m: os.unlink(m / "d/f"), "d/f"),
    "replaced name": (lambda t: (t / "d/f").exists(),
                      lambda m: os.rename(m / "spare", m / "d/f"), "d/f"),
    "exchanged name": (lambda t: (t / "d/f").exists(),
                       lambda m: renameat2(m / "spare", m / "d/f", EXCHANGE), "d/f"),
    "second name": (lambda t: (t / "d/two").exists(), lambda m: os.unlink(m / "d/two"), None),
    "directory's name": (lambda t: (t / "empty").exists(),
                         lambda m: os.rmdir(m / "empty"), "empty"),
    "listing": (lambda t: os.listdir(t / "d"), lambda m: populate(m, "d/new/"), "d"),
}


@pytest.mark.parametrize("what", OBSERVATIONS)
def test_what_was_observed_is_locked_or_validated(stage, what):
    observe, change, path = OBSERVATIONS[what]
    mount = stage.mount
    populate(mount, "d/f", "spare", "one", "empty/")
    os.link(mount / "one", mount / "d/two")
    hopeful, locking = stage.begin(optimistic=True), stage.begin()
    observe(hopeful)
    observe(locking)
    populate(hopeful, "result")
    changing = stage.plain().waits(change, mount)
    assert {edge["holder"]["transaction"] for edge in mount.locks()["waits_for"]} == {locking.id}
    locking.commit()
    result(changing)
    wait_for_sessions_to_end(mount)
    with raises_errno(errno.EDEADLK):
        hopeful.txn.commit()
    cause, other, paths = hopeful.reason()
    assert (cause, other) == ("validation", None)
    assert path in paths if path else paths in (["one"], ["d/two"])
    assert not (mount / "result").exists()


@pytest.mark.parametrize("policy", ["detect", "wait-die"])
def test_those_who_lock_together_do_not_hand_their_locks_round_for_ever(stages, policy, rng):
    stage = stages(f"deadlock={policy}")
    populate(stage.mount, "d/a", "d/b")
    holder = stage.begin()
    holder.txn.lock("d/a", "d/b")
    choices = [["d/a", "d/b"], ["d/b", "d/a"]]
    wishes = choices * 2 + rng.choices([*choices, ["d"], ["."]], k=6)

    def lock_and_commit(txn, paths):
        txn.lock(*paths)
        txn.commit()

    actors = [stage.begin() for _ in wishes]
    steps = [actor.waits(lock_and_commit, actor.txn, paths) for actor, paths in zip(actors, wishes)]
    holder.commit()
    assert [result(step) for step in steps] == [None] * len(wishes)
    assert_idle(stage.mount)
