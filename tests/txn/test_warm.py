"""Views that start with what the kernel has cached for an earlier one."""

import collections
import errno
import os

import pytest

from harness import pactfs, raises_errno, spawn, wait_until
from history.helpers import at, plain, record
from history.model import change, look
from txn.stage import assert_idle, opened, pad, populate, read, result, warm_up, write

KINDS = [{}, {"yielding": True}, {"optimistic": True}, {"read_only": True},
         {"isolation": "snapshot"}]


def starts(mount):
    return mount.counter("warm_starts")


@pytest.mark.parametrize("flags", [[], ["--read-only"], ["--optimistic"], ["--lock", "."],
                                   ["--dry-run"]])
def test_a_repeated_run_asks_for_little_and_sees_all_changes(mounts, anyone, flags):
    mount = mounts(user=anyone)
    plain(mount, "mkdir d; cd d; seq 400 | xargs touch; echo 1 > 1")

    def survey(*more):
        before = mount.counter("requests")
        found = at(mount, "run", *flags, *more, "--", "sh", "-c",
                   "find . -type f -size -9 | sort; cat d/1; test -e new && echo new; true").stdout
        return found, mount.counter("requests") - before

    first, _ = survey()
    found, requests = survey()
    assert found == first and starts(mount) == 1
    assert requests < 100 and survey("--cold")[0] == first and starts(mount) == 1
    plain(mount, "echo 2 > d/1; rm d/2; mv d/3 new; seq 9999 > d/4")
    found, _ = survey()
    assert starts(mount) == 2 and found == survey("--cold")[0] != first


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_random_changes_between_and_beside_them(mount, rng, kind):
    pad(mount)
    (mount / "t").mkdir()
    counts = collections.Counter()
    for _ in range(30):
        txn = mount.begin(job=1, **kind)
        warm_up(txn)
        tree = look(txn / "t")
        assert tree == look(mount / "t")
        if kind.keys() & {"optimistic", "read_only", "isolation"} and rng.random() < 0.3:
            change(rng, mount / "t")
            assert look(txn / "t") == tree
        elif not kind.get("read_only"):
            for _ in range(rng.randint(0, 3)):
                change(rng, txn / "t")
            look(txn / "t")
        txn.vacate()
        end = rng.choice([txn.commit, txn.abort])
        counts[end.__name__] += 1
        end()
        for _ in range(rng.randint(0, 3)):
            change(rng, mount / "t")
    assert starts(mount) > 20 and len(counts) == 2


def warmed(stage, **kind):
    """Its forerunner has read x, and found no y."""
    pad(stage.mount)
    populate(stage.mount.path, "x", "other")
    with stage.mount.begin(job=1, **kind) as txn:
        warm_up(txn)
        assert read(txn / "x") == 0 and not (txn / "y").exists()
        txn.vacate()
    actor = stage.begin(job=1, **kind)
    assert starts(stage.mount) == 1
    return actor


@pytest.mark.parametrize("name, function", [("x", lambda path: write(path, 1)), ("y", os.mkdir)])
def test_what_it_took_over_is_locked(stage, name, function):
    warm, other = warmed(stage), stage.begin()
    other.at_once(write, other / "other", 1)
    step = other.waits(function, other / name)
    warm.commit()
    result(step)


def test_an_optimistic_commit_waits_for_that_too(stage):
    warm, other = warmed(stage), stage.begin(optimistic=True)
    other.at_once(write, other / "x", 1)
    step = other.waits(other.txn.commit)
    warm.commit()
    result(step)


def test_what_an_optimistic_one_took_over_is_validated(stage):
    warm = warmed(stage, optimistic=True)
    os.mkdir(stage.mount / "y")
    assert not (warm / "y").exists()
    write(warm / "other", 1)
    assert not result(warm.finish())


def test_it_is_overtaken_by_a_change_to_what_it_took_over(stage):
    warm = warmed(stage, yielding=True)
    write(stage.mount / "x", 1)
    wait_until(lambda: warm.txn.describe()["overtaken"])
    assert read(warm / "x") == 0
    with raises_errno(errno.EDEADLK):
        write(warm / "x", 2)


def test_it_starts_cold_beside_a_writer_and_warm_beside_a_log(stage):
    mount, first = stage.mount, warmed(stage, yielding=True)
    first.txn.vacate()
    first.commit()
    with mount.begin() as writer:
        write(writer / "x", 1)
        mount.begin(job=1, yielding=True).abort()
    assert starts(mount) == 1
    with opened(mount / "x", os.O_WRONLY | os.O_APPEND) as log:
        os.write(log, b"more")
        with mount.begin(job=1, yielding=True) as txn:
            assert starts(mount) == 2 and read(txn / "x") == 1
            assert (txn / "x").stat().st_size == 4096
    assert_idle(mount)


def test_other_jobs_users_and_schedulers_start_cold(mounts, user):
    for options in "allow_other", "scheduler=mvto":
        mount = mounts(options)
        pad(mount)
        record(mount, "ls -l pad")
        record(mount, "ls -l pad; true")
        if options == "allow_other":
            record(mount, "ls -l pad", user=user)
            pactfs("run", "--", "sh", "-ec", "ls -l pad", cwd=mount / "pad", status=2)
        else:
            record(mount, "ls -l pad")
        assert starts(mount) == 0


def test_what_a_run_left_running_never_gets_into_the_next(mount, workdir):
    pad(mount)
    os.mkfifo(workdir / "go")
    script = f"""ls -l pad > /dev/null
        if mkdir {workdir}/first; then
            (cd /; read x < {workdir}/go; touch {mount.path}/late; echo $? > {workdir}/go
            ) > /dev/null 2>&1 &
        else
            echo > {workdir}/go; cat {workdir}/go
        fi"""
    at(mount, "run", "--", "sh", "-c", script)
    assert at(mount, "run", "--", "sh", "-c", script).stdout == "1\n"
    assert starts(mount) == 0 and not (mount / "late").exists()


def test_nor_does_somebody_who_walked_into_its_view(mount):
    pad(mount)
    with mount.begin(job=1) as txn:
        warm_up(txn)
        visitor = spawn("sh", "-c", f"(cd {txn.path}; echo; read x; touch late); exit", stdin=-1,
                        stdout=-1)
        visitor.stdout.readline()
        txn.vacate()
    with mount.begin(job=1):
        visitor.communicate("\n")
    assert visitor.returncode == 1 and not (mount / "late").exists()


def test_only_a_few_are_kept(mount):
    pad(mount)
    for job in [*range(9), 0, 8]:
        with mount.begin(job=job) as txn:
            warm_up(txn)
            txn.vacate()
    assert starts(mount) == 1
