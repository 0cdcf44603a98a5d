"""Steps of a named transaction that start with what the kernel has cached for an earlier one."""

import contextlib
import errno
import os

import pytest

from harness import ioctl, raises_errno
from history.helpers import at, plain
from history.model import change, look
from named.helpers import step, view
from txn.history import Record, find_cycle
from txn.stage import pad, warm_up


@pytest.fixture
def begin(mount):
    """Begins a step of the named transaction `t`."""
    pad(mount)
    plain(mount, "mkdir t; for name in w x y z; do printf 0 > $name; done")
    at(mount, "begin", "--name", "t")
    return lambda: ioctl.Transaction(view(mount, "t"), flags=ioctl.NESTED, job=1)


def end(txn, how="commit"):
    warm_up(txn)
    txn.vacate()
    getattr(txn, how)()


def test_a_repeated_step_asks_for_little_and_sees_all_changes(mounts, anyone):
    mount = mounts(user=anyone)
    plain(mount, "mkdir d; cd d; seq 400 | xargs touch; echo 1 > 1")

    def survey(*flags, name="t"):
        before = mount.counter("requests")
        found = step(mount, name, "find . -type f -size -9 | sort; cat d/1", *flags).stdout
        return found, mount.counter("requests") - before

    first, _ = survey()
    found, requests = survey()
    assert found == first and requests < 150
    step(mount, "t", "echo 2 > d/1; rm d/2; mv d/3 new; seq 9999 > d/4")
    found, requests = survey()
    assert requests < 150 and found == survey("--cold")[0] != first
    assert survey(name="other")[0] == first
    at(mount, "undo", "--in", "t")
    assert survey()[0] == first
    plain(mount, "echo 3 > .pactfs/txn/t/d/1")
    assert survey()[0].endswith("\n3\n")


def test_random_changes_between_and_beside_them(mount, begin, rng):
    for _ in range(40):
        txn = begin()
        assert look(txn / "t") == look(view(mount, "t") / "t")
        if rng.random() < 0.3:
            with begin() as other:
                change(rng, other / "t")
        else:
            for _ in range(rng.randint(0, 3)):
                change(rng, txn / "t")
            look(txn / "t")
        end(txn, rng.choice(["commit", "abort"]))
        change(rng, mount / "t")
        if rng.random() < 0.1:
            change(rng, view(mount, "t") / "t")
    assert mount.counter("warm_starts") > 15


def test_a_read_from_the_cache_counts_against_a_step_beside_it(mount, begin):
    first = begin()
    assert (first / "x").read_text() == "0"
    end(first)
    warm = begin()
    assert mount.counter("warm_starts") == 1 and (warm / "x").read_text() == "0"
    with begin() as other:
        (other / "x").write_text((other / "y").read_text() + "1")
    with raises_errno(errno.EDEADLK):
        (warm / "y").write_text("1")
        warm.commit()
    warm.close()


def test_the_reads_of_an_aborted_step_count_for_the_one_that_has_its_cache(mount, begin):
    first = begin()
    os.stat(first / "x")
    end(first, "abort")
    with begin() as warm:
        (warm / "y").write_text(str(os.stat(warm / "x").st_size))
    assert mount.counter("warm_starts") == 1
    plain(mount, "echo longer > x")
    at(mount, "commit", "t", status=75)


def test_steps_side_by_side_in_reused_views_are_serializable(mount, begin, rng):
    committed, running = [], {}
    for number in range(1, 300):
        if len(running) < 2:
            running[begin()] = Record(number)
        txn, record = rng.choice(list(running.items()))
        name, act = rng.choice("wxyz"), rng.random()
        try:
            if act < 0.4 and name not in record.writes:
                record.reads.add((name, int((txn / name).read_text())))
            elif act < 0.7:
                (txn / name).write_text(str(record.number))
                record.writes.add(name)
            else:
                end(txn)
                del running[txn]
                record.stamp = number
                if record.writes:
                    committed.append(record)
        except OSError as error:
            assert error.errno in (errno.EDEADLK, errno.ECANCELED)
            del running[txn]
            with contextlib.suppress(OSError):
                txn.abort()
    for txn in running:
        txn.abort()
    assert len(committed) > 5 and mount.counter("warm_starts") > 5
    final = {name: int((view(mount, "t") / name).read_text()) for name in "wxyz"}
    assert find_cycle(committed, final) is None
