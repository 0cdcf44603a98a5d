"""What a file that is held open has not committed is saved, and can be had back after a crash."""

import contextlib
import errno
import json
import os
import signal
import subprocess

import pytest

from fsck.anatomy import Anatomy
from harness import KIB, MIB, ROOT, ioctl, pactfs, raises_errno, run, spawn, wait_until
from history.helpers import at, entries, plain, record
from plain.support import (KEEP_SIZE, PUNCH_HOLE, acl, all_durable, crash, fallocate, fill, opened,
                           permissions)

ACCESS_ACL = "system.posix_acl_access"


def rescued(mount, name=""):
    return mount / ".pactfs/rescued" / name


def listed(mount, user=ROOT):
    return json.loads(pactfs("rescue", mount.path, "--json", user=user).stdout)["rescued"]


def paths(mount, user=ROOT):
    return sorted(entry["path"] for entry in listed(mount, user))


@contextlib.contextmanager
def at_the_end(path):
    """Not with O_APPEND, or the file would commit instead of being saved."""
    with opened(path, os.O_WRONLY | os.O_CREAT) as fd:
        os.lseek(fd, 0, os.SEEK_END)
        yield fd


def crash_while_appending(mount, texts):
    """Appends to each file, and kills the daemon once that is saved."""
    with contextlib.ExitStack() as stack:
        for name, text in texts.items():
            os.write(stack.enter_context(at_the_end(mount / name)), text)
        crash(mount)


def refused(mount, *args, saying, user=ROOT):
    assert saying in pactfs("rescue", mount.path, *args, status=1, user=user).stderr


def used(mount):
    return mount.status()["space"]["used"]


def has_saves(mount):
    return bool(Anatomy(mount.image).extras() & {"saves", "shares"})


def is_saved(mount):
    return all(session["saved"] for session in mount.status()["sessions"]) and all_durable(mount)


def test_a_log_is_saved_unasked_and_comes_back(mounts, user):
    mount = mounts("commit_interval=1h", user=user)
    run("mkdir", mount / "var", user=user)
    writer = spawn("sh", "-c", "exec > var/log; seq 5000; echo >&2; exec sleep 100", user=user,
                   cwd=mount.path, stderr=subprocess.PIPE)
    writer.stderr.readline()
    wait_until(lambda: is_saved(mount), "the save")
    crash(mount, sync=False)
    lines = "".join(f"{n}\n" for n in range(1, 5001))
    assert mount.call(os.listdir, mount / "var") == []
    assert mount.call(rescued(mount, "var/log").read_text) == lines
    assert "1 file is in .pactfs/rescued" in mount.log()
    assert "Rescued:  1 file" in pactfs("status", mount.path, user=user).stdout
    assert "var/log" in pactfs("rescue", mount.path, user=user).stdout
    [entry] = listed(mount, user)
    assert (entry["path"], entry["size"], entry["state"]) == ("var/log", len(lines), "ready")
    assert entry["expires"] is None

    pactfs("rescue", mount.path, "--apply", user=user)
    assert mount.call((mount / "var/log").read_text) == lines
    crash(mount, sync=False)
    assert mount.call((mount / "var/log").read_text) == lines
    assert listed(mount, user) == mount.call(os.listdir, rescued(mount)) == []


def test_saving_goes_on_and_costs_what_has_changed(mounts):
    mount = mounts("save_interval=50ms")
    with at_the_end(mount / "log") as fd:
        for _ in range(64):
            os.write(fd, b"x" * MIB)
        mount.sync()
        for number in range(3):
            before = mount.status()
            os.write(fd, b"%d" % number)
            wait_until(lambda: mount.status()["commits"]["durable"] > before["commits"]["last"])
            assert mount.counter("pages_written") - before["counters"]["pages_written"] < 20
        crash(mount, sync=False)
    assert rescued(mount, "log").read_bytes() == b"x" * 64 * MIB + b"012"


def test_idle_and_short_sessions_are_not_saved(mount):
    for number in range(100):
        (mount / str(number)).write_text("short")
    mount.sync()
    assert not has_saves(mount)
    with opened(mount / "idle") as fd, opened(mount / "1", os.O_WRONLY):
        os.write(fd, b"once")
        mount.sync()
        last = mount.status()["commits"]["last"]
        mount.sync()
        assert mount.status()["commits"]["last"] == last
        crash(mount)
    assert paths(mount) == ["idle"]


def test_many_sessions_share_a_checkpoint(mounts):
    mount = mounts("save_interval=1")
    texts = {f"log{number}": b"%d" % number * 3000 for number in range(300)}
    with contextlib.ExitStack() as stack:
        for name, text in texts.items():
            os.write(stack.enter_context(at_the_end(mount / name)), text)
        wait_until(lambda: is_saved(mount), "the saves")
        assert mount.counter("checkpoints") < 30
        crash(mount, sync=False)
    pactfs("rescue", mount.path, "--apply")
    assert {name: (mount / name).read_bytes() for name in texts} == texts


@pytest.mark.parametrize("how", ["signal", "force"])
def test_a_forced_stop_saves_even_the_youngest(mount, how):
    (mount / "f").write_text("old")
    with opened(mount / "f", os.O_WRONLY | os.O_TRUNC) as fd:
        os.write(fd, b"half")
        if how == "force":
            mount.stop("--force")
        else:
            for _ in range(2):
                mount.daemon.send_signal(signal.SIGTERM)
                mount.daemon.send_signal(signal.SIGINT)
            mount.wait()
    mount.start()
    assert ((mount / "f").read_text(), rescued(mount, "f").read_text()) == ("old", "half")


@pytest.mark.parametrize("end", ["close", "fsync", "rename", "unlink"])
def test_what_has_committed_or_gone_is_not_rescued(mount, end):
    with opened(mount / "f") as fd:
        os.write(fd, b"a" * 9000)
        if end == "unlink":
            os.fsync(fd)
            os.write(fd, b"more")
        mount.sync()
        assert has_saves(mount)
        os.pwrite(fd, b"b", 0)
        if end != "close":
            {"fsync": lambda: os.fsync(fd), "rename": lambda: os.rename(mount / "f", mount / "g"),
             "unlink": lambda: os.unlink(mount / "f")}[end]()
            crash(mount)
    crash(mount)
    assert listed(mount) == []
    contents = [(mount / name).read_bytes() for name in os.listdir(mount.path)]
    assert contents == ([] if end == "unlink" else [b"b" + b"a" * 8999])
    mount.stop()
    assert not has_saves(mount)


def test_a_killed_strict_writer_takes_its_save_along(mounts):
    mount = mounts("sessions=strict")
    (mount / "f").write_text("old")
    writer = spawn("sh", "-c", "exec 3> f; seq 9000 >&3; echo; read _", cwd=mount.path,
                   stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    writer.stdout.readline()
    mount.sync()
    assert is_saved(mount)
    writer.kill()
    mount.wait_for_log("rolled back")
    crash(mount)
    assert ((mount / "f").read_text(), listed(mount)) == ("old", [])


def test_a_failed_replacement_is_rescued_at_once(mounts):
    mount = mounts(max_size="8M")
    (mount / "f").write_text("old")
    with opened(mount / "f", os.O_WRONLY | os.O_TRUNC) as fd:
        os.write(fd, b"x" * MIB)
        mount.sync()
        with raises_errno(errno.ENOSPC):
            while True:
                os.write(fd, b"x" * 64 * KIB)
    mount.wait_for_log("rolled back")
    assert rescued(mount, "f").read_bytes() == b"x" * MIB
    assert fill(mount / "other") > 5 * MIB
    crash(mount)
    assert ((mount / "f").read_text(), paths(mount)) == ("old", ["f"])


def test_a_large_file_is_rescued_and_applied_without_room_for_a_copy(mounts, rng):
    mount = mounts(max_size="32M")
    old, new = rng.randbytes(14 * MIB + 5), rng.randbytes(14 * MIB)
    (mount / "log").write_bytes(old)
    crash_while_appending(mount, {"log": new})
    assert ((mount / "log").read_bytes(), rescued(mount, "log").read_bytes()) == (old, old + new)
    pactfs("rescue", mount.path, "--apply")
    assert (mount / "log").read_bytes() == old + new
    mount.remount()
    assert (mount / "log").read_bytes() == old + new
    pactfs("forget", mount.path, "--all")
    mount.remount()
    assert not has_saves(mount)


def test_a_rescued_file_outlasts_the_file(mounts, rng):
    mount = mounts(max_size="16M")
    empty = used(mount)
    old = rng.randbytes(2 * MIB)
    (mount / "log").write_bytes(old)
    crash_while_appending(mount, {"log": b"tail"})
    (mount / "log").write_bytes(b"rotated")
    crash(mount)
    for _ in range(8):
        (mount / "churn").write_bytes(bytes(4 * MIB))
    os.unlink(mount / "churn")
    os.unlink(mount / "log")
    mount.remount()
    assert rescued(mount, "log").read_bytes() == old + b"tail"
    pactfs("rescue", mount.path, "--discard")
    assert used(mount) < empty + 64 * KIB


def test_a_read_only_mount_shows_it_and_writes_nothing(mount):
    (mount / "log").write_bytes(b"a" * 9000)
    with at_the_end(mount / "log") as fd:
        os.write(fd, b"b")
        mount.sync()
        mount.kill()
    image = mount.image.read_bytes()
    mount.start("ro")
    assert rescued(mount, "log").read_bytes() == b"a" * 9000 + b"b"
    refused(mount, "--discard", saying="read-only")
    refused(mount, "--apply", saying="read-only")
    mount.stop()
    assert mount.image.read_bytes() == image


def test_the_view_cannot_be_changed_and_is_in_no_snapshot(mount):
    crash_while_appending(mount, {"log": b"text"})
    for change in (lambda: rescued(mount, "log").write_text(""), rescued(mount, "log").unlink,
                   rescued(mount, "new").mkdir, lambda: rescued(mount, "log").chmod(0)):
        with raises_errno(errno.EROFS):
            change()
    assert "rescued" in os.listdir(mount / ".pactfs")
    assert "log" in run("diff", "-r", mount.path, rescued(mount), status=1).stdout
    ioctl.snapshot(mount.path, ioctl.CREATE, "s")
    assert os.listdir(mount / ".pactfs/snap/s") == []
    ioctl.snapshot(mount.path, ioctl.RESTORE, "s")
    assert rescued(mount, "log").read_text() == "text"


@pytest.mark.parametrize("change", ["appended", "removed", "replaced", "created", "no directory"])
def test_applying_over_a_change_takes_force(mount, change):
    log = mount / "d/log"
    log.parent.mkdir(0o750)
    old = b"" if change in ("created", "no directory") else b"old" * 5000
    if old:
        log.write_bytes(old)
    crash_while_appending(mount, {"d/log": b"lost", "other": b"fine"})
    scripts = {"appended": "echo x >> d/log", "removed": "rm d/log", "created": ": > d/log",
               "replaced": "cp -p d/log new; mv new d/log", "no directory": "rmdir d"}
    run("sh", "-ec", scripts[change], cwd=mount.path)
    assert {e["path"]: e["state"] for e in listed(mount)} == {"d/log": "changed", "other": "ready"}
    refused(mount, "--apply", saying="d/log: has changed since the crash")
    assert not (mount / "other").exists() and paths(mount) == ["d/log", "other"]
    pactfs("rescue", mount.path, "--apply", "--force", "d/log")
    assert (log.read_bytes(), permissions(log.parent)) == (old + b"lost", 0o750)
    assert paths(mount) == ["other"]


def test_applying_spares_an_open_file_and_what_is_of_another_kind(mounts):
    mount = mounts("lock_timeout=0.1")
    mount.allow_log("waited|gave up")
    crash_while_appending(mount, {"log": b"lost"})
    with at_the_end(mount / "log") as fd:
        os.write(fd, b"new")
        assert listed(mount)[0]["state"] == "open"
        refused(mount, "--apply", saying="open for writing")
        pactfs("rescue", mount.path, "--apply", "--force", status=75)
    assert (mount / "log").read_text() == "new"
    os.rename(mount / "log", mount / "target")
    os.symlink("target", mount / "log")
    refused(mount, "--apply", "--force", saying="in the way")
    assert ((mount / "target").read_text(), rescued(mount, "log").read_text()) == ("new", "lost")


def test_applying_brings_back_attributes_and_every_name(mount, user):
    (mount / "f").write_bytes(b"x" * 9000)
    for name in "g", "gone":
        os.link(mount / "f", mount / name)
    for name in "kept", "dropped":
        os.setxattr(mount / "f", "user." + name, b"v" * 4000)
    with opened(mount / "f") as fd:
        os.ftruncate(fd, 5)
        mount.sync()
        os.unlink(mount / "gone")
        os.removexattr(fd, "user.dropped")
        os.setxattr(fd, "user.new", b"n")
        os.fchown(fd, user.uid, user.gid)
        os.fchmod(fd, 0o4750)
        os.utime(fd, (1, 2))
        crash(mount)
    assert paths(mount) == ["f", "g"] and mount.status()["rescued"] == {"files": 1, "bytes": 5}
    assert permissions(rescued(mount, "g")) == 0o750
    assert (mount / "g").stat().st_size == 9000
    pactfs("rescue", mount.path, "--apply")
    found = (mount / "g").stat()
    assert (found.st_mode & 0o7777, found.st_uid, found.st_mtime) == (0o4750, user.uid, 2)
    assert sorted(os.listxattr(mount / "f")) == ["user.kept", "user.new"]
    assert ((mount / "g").read_text(), paths(mount)) == ("xxxxx", [])


def test_an_aborted_apply_loses_nothing(mount):
    crash_while_appending(mount, {"log": b"x" * 99000})
    [entry] = listed(mount)

    def request(action, id=0, flags=0, link=0):
        with ioctl.directory(mount.path) as fd:
            ioctl.IOC_RESCUE(fd, ioctl.VERSION, action, flags, link, entry["id"], id)

    optimist = mount.begin(optimistic=True)
    for bad in (0,), (3,), (ioctl.DISCARD, 1), (ioctl.APPLY, 0, 2), (ioctl.APPLY, optimist.id):
        with raises_errno(errno.EINVAL):
            request(*bad)
    with raises_errno(errno.ENOENT):
        request(ioctl.DISCARD, link=2 ** 32 - 1)
    transaction = mount.begin(isolation="repeatable-read")
    request(ioctl.APPLY, transaction.id)
    with opened(transaction / "log") as fd:
        os.write(fd, b"y" * 50000)
        os.ftruncate(fd, 60000)
    refused(mount, "--discard", saying="applying it")
    transaction.abort()
    (mount / "churn").write_bytes(bytes(MIB))
    optimist.abort()
    mount.remount()
    assert rescued(mount, "log").read_bytes() == b"x" * 99000


def test_paths_choose_files(mount):
    awkward = os.fsdecode(b"d/\x1b[31m\n\xff")
    (mount / "d").mkdir()
    names = ["a", "b", "c", "d/e", "d/f", "dd", awkward]
    crash_while_appending(mount, dict.fromkeys(names, b"text"))
    assert "\x1b" not in pactfs("rescue", mount.path).stdout
    assert os.fsencode(awkward).hex() in [entry.get("path_hex") for entry in listed(mount)]
    refused(mount, "--discard", "a", "typo", saying="typo: nothing is rescued")
    refused(mount, "--discard", "", saying="nothing is rescued")
    pactfs("rescue", mount.path, "--discard", "a", mount / "b", rescued(mount, "c"))
    pactfs("rescue", ".", "--apply", "e", cwd=mount / "d")
    pactfs("rescue", mount / "d", "--apply")
    assert paths(mount) == ["dd"]
    assert sorted(os.listdir(mount / "d")) == sorted(name[2:] for name in names if "/" in name)
    for flags in ["--apply", "--discard"], ["--force"], ["--discard", "--json"]:
        pactfs("rescue", mount.path, *flags, status=2)


def test_each_crash_keeps_its_own_version(mount):
    name = "n" * 255
    for text in b"first", b"second", b"third":
        crash_while_appending(mount, {name: text})
    found = listed(mount)
    assert [rescued(mount, e["copy"]).read_text() for e in found] == ["first", "second", "third"]
    assert [e["path"] for e in found] == [name] * 3 and found[2]["copy"] == name
    assert "another version stays" in pactfs("rescue", mount.path, "--apply").stderr
    assert (mount / name).read_text() == "third"
    pactfs("rescue", mount.path, "--apply", "--force", found[0]["copy"])
    assert (mount / name).read_text() == "first"

    os.unlink(mount / name)
    for directory in "x", "x/y":
        crash_while_appending(mount, {directory: b"file"})
        (mount / directory).mkdir()
    assert rescued(mount, "x/y").is_file() and paths(mount) == [name, "x", "x/y"]


def readable(user, path):
    return run("sh", "-c", 'cat "$0" > /dev/null 2>&1; echo $?', path, user=user).stdout == "0\n"


def test_only_those_who_could_read_it_can(mounts, user, other_user):
    mount = mounts("allow_other")
    for name, mode in ("closed", 0o700), ("unlisted", 0o711), ("by_acl", 0o700):
        (mount / name).mkdir(mode)
    os.setxattr(mount / "by_acl", ACCESS_ACL, acl(7, 0, 0, 5, [(user.uid, 5)]))
    for name in "private", "shared", "own":
        (mount / name).touch(0o600)
    os.setxattr(mount / "shared", ACCESS_ACL, acl(6, 0, 0, 4, [(user.uid, 4)]))
    user.own(mount / "own")
    names = ["closed/f", "unlisted/f", "by_acl/f", "private", "shared", "own", "public"]
    crash_while_appending(mount, dict.fromkeys(names, b"text"))
    run("chmod", "-R", "a+rwx", mount.path)

    for who, reads in [(user, {"unlisted/f", "by_acl/f", "shared", "own", "public"}),
                       (other_user, {"unlisted/f", "public"})]:
        assert {name for name in names if readable(who, rescued(mount, name))} == reads
        assert set(paths(mount, who)) == reads - {"unlisted/f"}
        status = json.loads(pactfs("status", mount.path, "--json", user=who).stdout)
        assert status["rescued"]["files"] == len(reads) - 1
    for action in "--apply", "--discard":
        refused(mount, action, "--", "public", saying="permission denied", user=user)

    def discard(entry):
        with ioctl.directory(mount.path) as fd, raises_errno(errno.EACCES):
            ioctl.IOC_RESCUE(fd, ioctl.VERSION, ioctl.DISCARD, 0, 0, entry["id"], 0)

    for entry in listed(mount):
        other_user.call(discard, entry)
    pactfs("rescue", mount.path, "--discard", "own", user=user)
    assert len(paths(mount)) == len(names) - 1


@pytest.mark.parametrize("directory", [".", "d"])
def test_a_later_crash_does_not_open_up_an_earlier_one(mounts, user, directory):
    mount = mounts("allow_other")
    (mount / "d").mkdir()
    (mount / directory).chmod(0o700)
    crash_while_appending(mount, {"d/secret": b"text"})
    (mount / directory).chmod(0o755)
    assert not readable(user, rescued(mount, "d/secret"))
    crash_while_appending(mount, {"d/public": b"text"})
    copies = {entry["path"]: rescued(mount, entry["copy"]) for entry in listed(mount)}
    assert readable(user, rescued(mount, "d/public")) and not readable(user, copies["d/secret"])
    assert paths(mount, user) == ["d/public"]
    pactfs("rescue", mount.path, "--apply")
    assert sorted(os.listdir(mount / "d")) == ["public", "secret"]


def test_applying_takes_todays_permissions(mounts, user):
    mount = mounts("allow_other")
    (mount / "d").mkdir()
    for name in "d/own", "anyones":
        (mount / name).touch()
    user.own(mount / "d/own")
    (mount / "anyones").chmod(0o4777)
    crash_while_appending(mount, {"d/own": b"text", "anyones": b"text"})
    (mount / "d").chmod(0o700)
    refused(mount, "--apply", "d/own", saying="permission denied", user=user)
    (mount / "d").chmod(0o755)
    ROOT.own(mount / "d/own")
    refused(mount, "--apply", "--force", "d/own", saying="permission denied", user=user)
    os.unlink(mount / "d/own")
    refused(mount, "--apply", "--force", "d/own", saying="permission denied", user=user)
    pactfs("rescue", mount.path, "--apply", "anyones", user=user)
    found = (mount / "anyones").stat()
    assert (found.st_size, found.st_uid, found.st_mode & 0o7777) == (4, 0, 0o777)


def test_it_expires_if_asked_but_not_while_it_is_read(mount):
    crash_while_appending(mount, {"a": b"text", "b": b"text"})
    entry = listed(mount.remount("keep_rescued=7d"))[0]
    assert 0 <= entry["expires"] - entry["rescued"] - 7 * 86400 <= 1
    mount.remount("keep_rescued=2s")
    with rescued(mount, "a").open() as reader:
        mount.wait_for_log("b: its rescued work was discarded, since it has expired")
        assert not rescued(mount, "b").exists() and reader.read() == "text"
    wait_until(lambda: not listed(mount), "the other to expire")


@pytest.mark.parametrize("full", ["image", "host"])
def test_it_stays_until_it_is_discarded_though_room_is_short(mounts, workdir, full):
    host = workdir / "host"
    host.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=18M", "tmpfs", host)
    mount = mounts(image=host / "image", start=False)
    mount.mkfs("--max-size", "16M" if full == "image" else "32M")
    crash_while_appending(mount.start(), {"log": b"r" * 8 * MIB})
    with opened(mount / "f") as fd, raises_errno(errno.ENOSPC):
        fallocate(fd, 0, 0, 12 * MIB)
    assert fill(mount / "f") < 10 * MIB
    crash(mount)
    assert rescued(mount, "log").read_bytes() == b"r" * 8 * MIB
    pactfs("rescue", mount.path, "--discard")
    assert fill(mount / "g") > 7 * MIB


def test_applying_is_an_entry_that_undo_takes_back(mounts, anyone):
    mount = mounts(user=anyone)
    writer = spawn("sh", "-c", "exec 3> f; seq 9000 >&3; echo; exec sleep 100", user=anyone,
                   cwd=mount.path, stdout=subprocess.PIPE)
    writer.stdout.readline()
    crash(mount)
    record(mount, "echo newer > f")
    record(mount, "touch unrelated")
    at(mount, "rescue", "--apply", "--force")
    assert entries(mount)[0]["command"] == "pactfs rescue --apply --force"
    at(mount, "undo")
    assert plain(mount, "cat f; ls") == "newer\nf\nunrelated\n"
    at(mount.remount(), "redo")
    assert plain(mount, "wc -l < f") == "9000\n"


def test_it_is_not_lost_to_a_copy_of_itself(mounts):
    mount = mounts(max_size="16M")
    crash_while_appending(mount, {"log": b"r" * 10 * MIB})
    assert "No space" in run("cp", rescued(mount, "log"), mount / "copy", status=1).stderr
    assert rescued(mount, "log").read_bytes() == b"r" * 10 * MIB


def test_saves_take_no_room_from_their_writer(mounts):
    mount = mounts(max_size="16M")
    with opened(mount / "f") as fd:
        for letter in b"abc":
            for offset in range(0, 12 * MIB, 256 * KIB):
                os.pwrite(fd, bytes([letter]) * 256 * KIB, offset)
            mount.sync()
        os.ftruncate(fd, 3)
        accepted = fill(mount / "g")
        assert accepted > 14 * MIB
        os.unlink(mount / "g")
        crash(mount)
    assert rescued(mount, "f").read_bytes() == b"ccc"


def test_a_log_that_filled_the_image_is_rescued(mounts):
    mount = mounts(max_size="8M")
    accepted = 0
    with at_the_end(mount / "log") as fd:
        with raises_errno(errno.ENOSPC):
            while True:
                accepted += os.write(fd, b"x" * 4000)
        crash(mount)
    assert rescued(mount, "log").stat().st_size == accepted
    pactfs("rescue", mount.path, "--apply")
    assert (mount / "log").read_bytes() == b"x" * accepted


def scribble(fd, data, rng):
    start = rng.randrange(rng.choice([3000, 600 * KIB]))
    size = rng.randrange(1, rng.choice([100, 300 * KIB]))
    choice = rng.random()
    if choice < 0.15:
        os.ftruncate(fd, start)
        data[:] = data[:start].ljust(start, b"\0")
    elif choice < 0.3:
        fallocate(fd, PUNCH_HOLE | KEEP_SIZE, start, size)
        data[start:start + size] = bytes(len(data[start:start + size]))
    else:
        data[:] = data.ljust(start, b"\0")
        data[start:start + size] = rng.randbytes(size)
        os.pwrite(fd, data[start:start + size], start)


def test_random_work_against_a_model(mounts, rng):
    mount = mounts("save_interval=1h,cache_size=256K")
    committed, versions, snapshots = b"", [], {}
    (mount / "f").touch()
    mount.sync()
    for number in range(12):
        data, saved = bytearray(committed), None
        with opened(mount / "f") as fd:
            for _ in range(rng.randrange(1, 12)):
                scribble(fd, data, rng)
                if rng.random() < 0.5:
                    mount.sync()
                    saved = bytes(data)
                elif rng.random() < 0.2:
                    os.fsync(fd)
                    committed, saved = bytes(data), None
            mount.kill()
        mount.fsck()
        mount.start()
        versions += [] if saved is None else [saved]
        found = listed(mount)
        assert [rescued(mount, entry["copy"]).read_bytes() for entry in found] == versions
        assert (mount / "f").read_bytes() == committed
        if found and rng.random() < 0.6:
            index = rng.randrange(len(found))
            action = rng.choice([["--discard"], ["--apply", "--force"]])
            with mount.begin(read_only=True) as reader:
                pactfs("rescue", mount.path, *action, rescued(mount, found[index]["copy"]))
                assert (reader / "f").read_bytes() == committed
            gone = versions.pop(index)
            committed = gone if "--apply" in action else committed
        if rng.random() < 0.3:
            ioctl.snapshot(mount.path, ioctl.CREATE, str(number))
            snapshots[str(number)] = committed
        elif snapshots and rng.random() < 0.4:
            name = rng.choice(sorted(snapshots))
            assert (mount / ".pactfs/snap" / name / "f").read_bytes() == snapshots.pop(name)
            ioctl.snapshot(mount.path, ioctl.DELETE, name)
