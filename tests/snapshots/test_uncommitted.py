"""Backups take named transactions and rescued files along."""

import json
import os
import subprocess

import pytest

from cli.helpers import refused
from compat.generate_saves import crashing
from harness import MIB, describe_tree, pactfs, run, spawn, wait_until
from history.helpers import at, plain
from named.helpers import named, pending, step, view
from snapshots import streams
from snapshots.helpers import PAGE, backup, churn, damage, save, snapshot, write_at
from snapshots.test_standby import Pair

RESCUED = ".pactfs/rescued"


def rescued(mount):
    listing = json.loads(at(mount, "rescue", "--json").stdout)["rescued"]
    return {each["path"]: each["state"] for each in listing}


def work_in(mount, name):
    """Looking here is no read of the transaction's."""
    return view(mount, name) / ".pactfs/history/0/after"


def work_of(mount):
    """All that a user can see of the uncommitted work."""
    kept = "uid", "began", "isolation"
    transactions = {name: (pending(mount, name), describe_tree(work_in(mount, name)),
                           [facts[key] for key in kept]) for name, facts in named(mount).items()}
    files = rescued(mount)
    return transactions, files, files and describe_tree(mount / RESCUED)


def cut_off(mount, *names):
    with crashing(mount, *names):
        for name in names:
            write_at(mount / name, PAGE, b"unfinished")
    mount.start()


def leave_work(mount, rng):
    plain(mount, "mkdir src; echo 1 > input")
    for name in "src/large", "table", "stable":
        save(mount / name, rng.randbytes(70 * PAGE - 9))
    cut_off(mount, "table", "src/log")
    step(mount, "parts", "cp src/large copy; echo more >> copy; seq 9000 > done")
    step(mount, "parts", "mv src/large moved; echo more >> moved; setfattr -n user.a -v b src")
    at(mount, "commit", "parts", "--only", "done")
    step(mount, "parts", "echo again >> done")
    step(mount, "reader", "test ! -e absent; cat input > output")
    step(mount, "loose", "cat input > loose", "--isolation", "snapshot")
    plain(mount, "seq 9000 > input; touch absent")
    step(mount, "late", "cat input stable > sum")


def assert_work_goes_on(mount):
    said = at(mount, "commit", "reader", status=75).stderr
    assert "input" in said and "absent" in said
    at(mount, "abort", "reader")
    step(mount, "parts", "touch further")
    for name in "late", "loose", "parts":
        at(mount, "commit", name)
    assert rescued(mount) == {"table": "ready", "src/log": "ready"}
    at(mount, "rescue", "--apply")
    plain(mount, "cmp moved copy; cat input stable | cmp - sum; test $(cat loose) = 1; "
                 "tail -1 done | grep again; grep unfinished table; grep unfinished src/log")


def restored(mounts, workdir, *made, **options):
    paths = [save(workdir / f"stream{number}", each) for number, each in enumerate(made)]
    pactfs("restore", "--force", workdir / "copy", *paths)
    pactfs("fsck", workdir / "copy")
    return mounts(image=workdir / "copy", **options)


@pytest.mark.parametrize("options", ["", "ro"])
def test_they_go_on_after_a_restore(mount, mounts, workdir, rng, options):
    leave_work(mount, rng)
    snapshot(mount, "s")
    stream = backup(mount.remount(options), "s")
    assert len(stream) - len(backup(mount, "s", flags=["--snapshot-only"])) < 170 * PAGE
    copy = restored(mounts, workdir, stream)
    assert work_of(copy) == work_of(mount.remount(""))
    assert_work_goes_on(copy)


def test_they_can_be_left_out(mount, mounts, workdir, rng):
    leave_work(mount, rng)
    snapshot(mount, "s")
    stream = backup(mount, "s", flags=["--snapshot-only"])
    assert stream.startswith(streams.PREAMBLE)
    copy = restored(mounts, workdir, stream)
    assert work_of(copy) == ({}, {}, {})


def test_work_that_is_newer_than_the_snapshot_or_in_no_step_yet(mounts, workdir, rng):
    mount = mounts("save_interval=1h")
    snapshot(mount, "empty")
    leave_work(mount, rng)
    save(view(mount, "late") / "typed", b"just now")
    with open(mount / "stable", "r+b", buffering=0) as still_open:
        still_open.write(b"saved, and not rescued")
        mount.sync()
        save(view(mount, "late") / "typed", b"later still")
        stream = backup(mount, "empty")
    copy = restored(mounts, workdir, stream)
    assert work_of(copy)[::2] == work_of(mount)[::2]
    assert not (copy / "input").exists()
    at(copy, "rescue", "--apply", "--force")


def test_each_stream_replaces_the_work_of_the_one_before(mounts, workdir, rng):
    pair = Pair(mounts(max_size="64M"), workdir)
    mount, made = pair.mount, [(workdir / "first.stream").read_bytes()]
    for number in range(5):
        churn(mount.path, rng, 20)
        step(mount, f"t{number}", "true")
        for name in named(mount):
            churn(view(mount, name), rng, 10)
        if number % 2:
            at(mount, "abort", rng.choice(sorted(named(mount))))
            at(mount, "rescue", "--discard")
        cut_off(mount, f"log{number}")
        stream = pair.stream(f"s{number}")
        made.append(stream.read_bytes())
        pair.onto(stream)
        pactfs("fsck", pair.image)
        standby = mounts(image=pair.image)
        assert work_of(standby) == work_of(mount)
        standby.stop()
    assert work_of(restored(mounts, workdir, *made)) == work_of(mount)


@pytest.mark.parametrize("own", ["step", "rescued file"])
def test_a_standby_keeps_work_of_its_own(mounts, workdir, rng, own):
    pair = Pair(mounts(max_size="64M"), workdir)
    leave_work(pair.mount, rng)
    pair.onto(pair.stream("second"))
    standby = mounts(image=pair.image)
    if own == "step":
        step(standby, "late", "touch mine")
    else:
        cut_off(standby, "mine")
    before = work_of(standby)
    standby.stop()
    pair.refuses(pair.stream("third"), "--force", saying="of its own")
    assert work_of(standby.start()) == before


def test_they_may_end_while_the_backup_runs(mounts, workdir, rng):
    mount = mounts("history=off", max_size="16M")
    save(mount / "first", rng.randbytes(MIB))
    leave_work(mount, rng)
    snapshot(mount, "s")
    before = work_of(mount)
    source = spawn("pactfs", "backup", mount.path, "s", text=False, stdout=subprocess.PIPE)
    stream = source.stdout.read(100)
    for name in named(mount):
        at(mount, "abort", name)
    at(mount, "rescue", "--discard")
    for _ in range(8):
        save(mount / "filler", rng.randbytes(4 * MIB))
        mount.sync()
    stream += source.stdout.read()
    assert source.wait() == 0
    assert work_of(restored(mounts, workdir, stream)) == before


def test_a_killed_backup_holds_none_of_them(mounts):
    mount = mounts("history=off")
    step(mount, "t", "head -c 4M /dev/urandom > large")
    snapshot(mount, "s")
    source = spawn("pactfs", "backup", mount.path, "s", text=False, stdout=subprocess.PIPE)
    source.stdout.read(100)
    at(mount, "abort", "t")
    source.kill()
    wait_until(lambda: mount.status()["space"]["used"] < MIB, "the pages to be freed")


def test_they_stay_their_users(mounts, workdir, user, other_user):
    mount = mounts("allow_other")
    os.chmod(mount.path, 0o777)
    step(mount, "private", "echo secret > note", user=user)
    cut_off(mount, "diary")
    snapshot(mount, "s")
    refused("backup", mount.path, "s", user=other_user, saying="owner and root")
    copy = restored(mounts, workdir, backup(mount, "s"), options="allow_other")
    for path in view(copy, "private") / "note", copy / RESCUED / "diary":
        run("cat", path, user=other_user, status=1)
    at(copy, "commit", "private", user=user)
    assert (copy / "note").read_text() == "secret\n"


def test_damage_to_them_fails_the_backup(mount):
    step(mount, "t", "yes needle | head -c 20000 > file")
    snapshot(mount, "s")
    mount.stop()
    damage(mount.image, b"needle\n" * 100)
    mount.check_image = False
    mount.allow_log("checksum is wrong")
    said = pactfs("backup", mount.start().path, "s", text=False, status=1).stderr
    assert b"incomplete" in said
    backup(mount, "s", flags=["--snapshot-only"])


def test_a_stream_with_one_delta_wrong_is_refused_or_harmless(mounts, workdir, rng):
    pair = Pair(mounts(max_size="8M"), workdir)
    mount, first = pair.mount, workdir / "first.stream"
    plain(mount, "mkdir d; seq 3000 > d/a; seq 3000 > b")
    cut_off(mount, "d/a")
    step(mount, "t", "cat d/a >> b; mv d e")
    plain(mount, "rm b")
    stream = pair.stream("second").read_bytes()
    raw = list(streams.raw_deltas(stream))
    start = next(number for number, each in enumerate(raw) if each[0] == streams.PART)
    standby, refusals = pair.image.read_bytes(), 0
    for number in range(start, len(raw)):
        wrong = raw[:number] + raw[number + 1:]
        if rng.random() < 0.5:
            wrong.insert(rng.randrange(len(raw)), raw[number])
            wrong.insert(number, raw[number])
        path = save(workdir / "wrong", streams.with_deltas(stream, wrong))
        made = pactfs("restore", "--force", workdir / "copy", first, path, status=None)
        save(pair.image, standby)
        taken = pair.onto(path, status=None)
        assert made.returncode == taken.returncode <= 1
        pactfs("fsck", pair.image)
        refusals += made.returncode
    assert refusals > 5
