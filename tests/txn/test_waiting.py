"""Waits: that they hold up nobody else, that they end, and that they can be explained."""

import concurrent.futures
import contextlib
import errno
import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from harness import raises_errno, spawn, wait_until
from txn.stage import PAGE, append, assert_idle, opened, populate, read, result, waiters, write


def waiting_program(mount, *argv):
    """It has Ctrl-C's default action even if the tests were started in the background."""
    before = len(mount.locks()["waits_for"])
    child = spawn("env", "--default-signal=INT", *argv)
    wait_until(lambda: len(mount.locks()["waits_for"]) > before, "the program to queue")
    return child


def is_asleep_in_kernel(parent, program):
    """Whether a child of that name is in a wait that no signal ends."""
    with contextlib.suppress(OSError):
        children = Path(f"/proc/{parent.pid}/task/{parent.pid}/children").read_text().split()
        return any(f"({program}) D" in Path(f"/proc/{pid}/stat").read_text() for pid in children)


def change_names(txn):
    populate(txn, "d/created")
    os.unlink(txn / "d/removed")
    os.rename(txn / "d/spare", txn / "d/replaced")


def warm_names(mount):
    populate(mount, "d/victim", "d/removed", "d/replaced")
    populate(mount, "d/spare", value=5)
    assert not (mount / "d/created").exists() and read(mount / "d/replaced") == 0


def assert_names_changed(mount):
    assert (mount / "d/created").exists() and read(mount / "d/replaced") == 5
    assert not (mount / "d/removed").exists() and not (mount / "d/spare").exists()


def test_a_commit_goes_through_while_rm_in_its_directory_waits_for_it(mount):
    warm_names(mount)
    txn = mount.begin()
    write(txn / "d/victim", 1)
    change_names(txn)
    rm = waiting_program(mount, "rm", mount / "d/victim")
    txn.commit()
    assert_names_changed(mount)
    assert rm.wait() == 0  # so it did not have to time out
    assert sorted(os.listdir(mount / "d")) == ["created", "replaced"]


def test_a_commit_goes_through_while_rm_in_its_directory_waits_for_a_third(mount):
    warm_names(mount)
    third, txn = mount.begin(), mount.begin()
    write(third / "d/victim", 1)
    change_names(txn)
    rm = waiting_program(mount, "rm", mount / "d/victim")
    txn.commit()
    wait_until(lambda: waiters(mount) == {None}, "rm to be waiting still")
    assert rm.poll() is None
    assert_names_changed(mount)
    third.commit()
    assert rm.wait() == 0


def test_an_open_file_shows_a_commit_no_sooner_than_cached_names_do(mount):
    populate(mount, "open")
    warm_names(mount)
    third, txn = mount.begin(), mount.begin()
    write(third / "d/victim", 1)
    write(txn / "open", 1)
    change_names(txn)
    rm = waiting_program(mount, "rm", mount / "d/victim")

    def watch(fd):
        while not int(os.pread(fd, PAGE, 0)):
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        return (mount / "d/created").exists()

    with opened(mount / "open") as fd, concurrent.futures.ThreadPoolExecutor() as threads:
        watching = threads.submit(watch, fd)
        txn.commit()
        third.commit()
        assert result(watching)
    assert rm.wait() == 0


@pytest.mark.parametrize("script", [
    "rm d/victim", "rmdir d/empty", "mkdir d/taken.d", "echo > d/taken", "ln -s x d/taken.l",
    "ln d/victim d/new", "mv d/victim d/new", "mv d/victim elsewhere",
])
def test_a_change_to_names_waits_without_holding_up_its_directory(mount, script):
    populate(mount, "d/empty/")
    warm_names(mount)
    third, txn = mount.begin(), mount.begin()
    third.lock("d/victim", "d/empty", "d/taken", "d/taken.d", "d/taken.l")
    change_names(txn)
    change = waiting_program(mount, "env", "-C", mount.path, "sh", "-c", script)
    populate(mount, "d/unrelated")
    os.rename(mount / "d/unrelated", mount / "unrelated")
    txn.commit()
    assert_names_changed(mount)
    assert "victim" in os.listdir(mount / "d") and waiters(mount) == {None}
    third.commit()
    assert change.wait() == 0


@pytest.mark.parametrize("script", [
    "chmod 750 d", "setfattr -n user.note -v 1 d",
    "/usr/bin/python3 -c 'import socket; socket.socket(socket.AF_UNIX).bind(\"d/socket\")'",
    "chmod 600 d/victim & until pactfs locks . | grep -q waits; do :; done; rm d/victim; wait $!",
], ids=["chmod", "xattr", "bind", "behind another"])
def test_a_change_that_keeps_its_directory_does_not_hold_up_a_commit_there(mount, script):
    """These cannot be made to let go. Where names cannot be expired instead, they give way."""
    mount.allow_log("gave up waiting")
    populate(mount, "open")
    warm_names(mount)
    third, txn = mount.begin(), mount.begin()
    third.lock("d/victim", "d/socket")
    write(txn / "open", 1)
    os.unlink(txn / "d/removed")
    change = waiting_program(mount, "env", "-C", mount.path, "sh", "-c", script)
    if "rm" in script.split():
        wait_until(lambda: is_asleep_in_kernel(change, "rm"), "rm to have locked the directory")

    def watch(fd):
        while not int(os.pread(fd, PAGE, 0)):
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        return (mount / "d/removed").exists()

    with opened(mount / "open") as fd, concurrent.futures.ThreadPoolExecutor() as threads:
        watching = threads.submit(watch, fd)
        txn.commit()
        assert read(mount / "open") == 1
        third.commit()
        assert not result(watching)
    assert (change.wait() == 0) == mount.status()["kernel"]["expires_all_names"]


@pytest.mark.parametrize("change", [
    lambda path: os.truncate(path, 10), lambda path: os.chmod(path, 0o600), append,
    lambda path: path.write_bytes(b"new"), lambda path: os.rename(path, path.with_name("g")),
    lambda path: os.link(path, path.with_name("g")),
], ids=["truncate", "chmod", "append", "replace", "rename", "link"])
def test_a_commit_goes_through_while_a_change_to_its_file_waits(stage, change):
    populate(stage.mount, "d/f")
    assert read(stage.mount / "d/f") == 0
    txn = stage.begin()
    txn.txn.lock("d")
    write(txn / "d/f", 1)
    populate(txn, "d/new")
    changing = stage.plain().waits(change, stage.mount / "d/f")
    assert read(stage.mount / "d/f") == 0
    txn.commit()
    result(changing)
    assert_idle(stage.mount)


def test_a_reader_opens_and_closes_a_file_while_an_update_of_it_waits(stage):
    populate(stage.mount, "f", pages=2)
    with opened(stage.mount / "f", os.O_RDWR) as fd:
        txn = stage.begin()
        assert read(txn / "f") == read(stage.mount / "f") == 0
        updating = stage.plain().waits(os.pwrite, fd, bytes(PAGE), PAGE)
        assert read(stage.mount / "f") == 0 and not updating.done()
        txn.commit()
        result(updating)


@pytest.mark.parametrize("waiter", ["plain writers", "reading transactions"])
def test_200_waiters_do_not_stall_unrelated_work(mounts, waiter):
    mount = mounts("lock_timeout=170")
    names = [f"held/{number}" for number in range(200)]
    populate(mount, *names, "other", pages=2)
    mount.remount()
    holder = mount.begin()
    for name in names:
        write(holder / name, 1)
    with concurrent.futures.ThreadPoolExecutor(200) as threads, holder:
        if waiter == "plain writers":
            steps = [threads.submit(write, mount / name, 2) for name in names]
        else:
            steps = [threads.submit(read, mount.begin() / names[0]) for _ in names]

        def queued():
            return sum(len(lock["waiters"]) for lock in mount.locks()["locks"])

        wait_until(lambda: queued() == 200, "200 waiters")
        assert read(mount / "other") == read(mount / names[0]) == 0
        populate(mount, "free/new", pages=300)
        with mount.begin() as txn:
            write(txn / "other", read(txn / "free/new", 299) + 3)
        assert read(mount / "other") == 3 and queued() == 200
        assert len(os.listdir(f"/proc/{mount.daemon.pid}/task")) < 50
    assert {result(step) for step in steps} == {None if waiter == "plain writers" else 1}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "kill"])
@pytest.mark.parametrize("command", ["rm", "cat", "tee -a", "truncate -s 0"])
def test_a_signal_frees_one_waiter(mount, command, number):
    populate(mount, "f")
    holder, other = mount.begin(), mount.begin()
    write(holder / "f", 1)
    patient = waiting_program(mount, "cp", mount.begin() / "f", "/dev/null")
    child = waiting_program(mount, *command.split(), (other if command == "cat" else mount) / "f")
    child.send_signal(number)
    assert child.wait(20) == -number
    assert patient.poll() is None and other.describe()["state"] == "active"
    holder.commit()
    assert patient.wait() == 0
    assert read(mount / "f") == read(other / "f") == 1


def test_ctrl_c_frees_a_command_that_waits_for_its_locks(mount):
    populate(mount, "f")
    holder = mount.begin()
    holder.lock("f")
    child = waiting_program(mount, "pactfs", "run", mount.path, "--lock", mount / "f", "--", "true")
    child.send_signal(signal.SIGINT)
    assert child.wait(20) != 0
    holder.commit()
    assert_idle(mount)


def test_plain_work_times_out_with_ebusy_and_the_log_names_the_holder(mounts):
    mount = mounts("lock_timeout=1")
    populate(mount, "d/f")
    holder = mount.begin(label="migration")
    write(holder / "d/f", 1)
    with raises_errno(errno.EBUSY):
        os.unlink(mount / "d/f")
    line = mount.wait_for_log(rf".*transaction {holder.id} \(migration.*")[0]
    assert "d/f" in line and not waiters(mount)
    holder.commit()
    assert read(mount / "d/f") == 1


def test_a_transaction_that_times_out_is_aborted(stages, scheduler):
    stage = stages(f"lock_timeout=1,scheduler={scheduler}")
    stage.mount.allow_log("transaction")
    populate(stage.mount, "d/f", "mine")
    holder, waiter = stage.begin(), stage.begin()
    write(holder / "d/f", 1)
    write(waiter / "mine", 2)
    with raises_errno(errno.EDEADLK):
        write(waiter / "d/f", 2)
    assert waiter.reason() == ("timeout", holder.id, ["d/f"])
    with raises_errno(errno.ECANCELED):
        waiter.txn.commit()
    holder.commit()
    assert read(stage.mount / "mine") == 0


def test_the_blocked_can_learn_by_whom_and_where(stage):
    mount = stage.mount
    populate(mount, "d/f", pages=2)
    holder, waiter = stage.begin(label="holder"), stage.begin(label="waiter")
    write(holder / "d/f", 1, page=1)
    # Started later, it would close a copy of the waiter's descriptor. On older kernels that waits.
    asker = spawn("sh", "-c", 'read _; pactfs locks "$0" --json', mount.path,
                  stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    waiter.waits(write, waiter / "d/f", 2, 1)
    report = json.loads(asker.communicate("\n")[0])
    (edge,) = report["waits_for"]
    assert (edge["path"], edge["resource"], edge["mode"]) == ("d/f", "page", "X")
    assert [(edge[role]["transaction"], edge[role]["label"], edge[role]["pid"])
            for role in ("holder", "waiter")] == \
        [(holder.id, "holder", os.getpid()), (waiter.id, "waiter", os.getpid())]
    assert mount.status()["waits_for"] == [edge]
    held = {(lock["path"], lock["resource"], lock.get("page")): party["mode"]
            for lock in report["locks"] for party in lock["holders"]
            if party["transaction"] == holder.id}
    assert [held[path, "tree", None] for path in (".", "d", "d/f")] == ["IX"] * 3
    assert held["d/f", "page", 1] == "X"


def test_a_loser_is_told_once_then_refused_and_can_learn_why(stage):
    mount = stage.mount
    populate(mount, "d/a", "d/b", "untouched")
    winner, loser = stage.begin(label="winner"), stage.begin()
    write(winner / "d/a", 1)
    write(loser / "d/b", 2)
    winner.waits(write, winner / "d/b", 1)
    with opened(loser / "d/b", os.O_RDWR) as fd:
        assert int(os.pread(fd, 4096, 0)) == 2
        with raises_errno(errno.EDEADLK):
            write(loser / "d/a", 2)
        for attempt in (lambda: os.pwrite(fd, b"x", 0), lambda: os.fsync(fd),
                        lambda: read(loser / "untouched"), lambda: read(loser / "d/b"),
                        lambda: os.listdir(loser.path), lambda: os.mkdir(loser / "new"),
                        lambda: loser.txn.lock("untouched"), loser.txn.commit):
            with raises_errno(errno.ECANCELED):
                attempt()
    assert loser.reason() == ("deadlock", winner.id, ["d/a"])
    (listed,) = [txn for txn in mount.status()["transactions"] if txn["state"] == "doomed"]
    assert "d/a" in listed["reason"]["message"] and "winner" in listed["reason"]["message"]
    winner.commit()
    loser.abort()
    assert read(mount / "d/b") == 1
    assert_idle(mount)


@pytest.mark.parametrize("ending", ["abort", "close"])
def test_ending_a_transaction_frees_those_who_wait_in_it_and_for_it(stage, ending):
    populate(stage.mount, "a", "b")
    holder, middle = stage.begin(), stage.begin()
    write(holder / "a", 1)
    write(middle / "b", 2)
    inside = middle.waits(write, middle / "a", 2)
    behind = stage.plain().waits(write, stage.mount / "b", 3)
    getattr(middle.txn, ending)()
    result(behind)
    with raises_errno(errno.ECANCELED):
        result(inside)
    assert read(stage.mount / "b") == 3


def test_a_forced_unmount_frees_the_waiters(mount):
    populate(mount, "f")
    holder = mount.begin(detached=True)
    write(holder / "f", 1)
    holder.close()
    child = waiting_program(mount, "chmod", "600", mount / "f")
    mount.stop("--force")
    child.wait(20)
    assert read(mount.start() / "f") == 0


def test_a_write_that_was_cut_off_makes_no_older_one_obsolete(stages):
    """It had claimed its first page, and was waiting for the second."""
    mount = stages("scheduler=to").mount
    populate(mount, "f", "other", pages=2)
    older, holder, younger = mount.begin(), mount.begin(), mount.begin()
    write(holder / "f", 2, page=1)
    dd = waiting_program(mount, "dd", "if=/dev/zero", f"of={younger / 'f'}", f"bs={2 * PAGE}",
                         "count=1", "conv=notrunc")
    dd.kill()
    dd.wait()
    holder.abort()
    write(younger / "other", 3)
    younger.commit()
    write(older / "f", 1)
    older.commit()
    assert read(mount / "f") == 1


def test_changes_that_wait_in_one_directory_wait_side_by_side(mounts):
    mount = mounts("lock_timeout=1000")
    names = [f"d/{number}" for number in range(6)]
    populate(mount, *names)
    holder = mount.begin()
    holder.lock(*names)
    children = [waiting_program(mount, "rm", mount / name) for name in names]
    for child in children[:2:-1]:
        child.kill()
        assert child.wait(20) == -signal.SIGKILL
    assert len(os.listdir(mount / "d")) == 6
    holder.commit()
    assert [child.wait() for child in children[:3]] == [0] * 3


@pytest.mark.parametrize("yielding", [False, True])
def test_a_chmod_that_waits_holds_up_no_commit_and_no_open(mounts, scheduler, yielding):
    mount = mounts(f"scheduler={scheduler},lock_timeout=1000")
    mount.allow_log("gave up waiting")
    populate(mount, "d/", "other")
    first, second = mount.begin(yielding=yielding), mount.begin(yielding=yielding)
    populate(first, "d/a")
    populate(second, "d/b")
    chmod = spawn("chmod", "775", mount / "d")
    wait_until(lambda: waiters(mount) or chmod.poll() is not None, "chmod to queue or end")
    second.commit()
    assert read(mount / "other") == 0
    first.commit()
    assert chmod.wait() == 0 or not mount.status()["kernel"]["expires_all_names"]
    assert sorted(os.listdir(mount / "d")) == ["a", "b"]
