"""Transactions beside files that plain work has open, and plain programs under each scheduler."""

import contextlib
import errno
import mmap
import os

import pytest

from harness import assert_same_tree, raises_errno, run
from txn.stage import (assert_idle, opened, page_of, populate, read, result,
                       wait_for_sessions_to_end, write)


@pytest.mark.parametrize("sessions", ["shared", "strict"])
def test_no_transaction_sees_a_session_that_has_not_committed(stages, scheduler, sessions):
    stage = stages(f"scheduler={scheduler},sessions={sessions}")
    mount = stage.mount
    populate(mount, "old")
    with opened(mount / "old", os.O_WRONLY | os.O_TRUNC) as old, \
            opened(mount / "new", os.O_WRONLY | os.O_CREAT) as new:
        for fd in old, new:
            os.write(fd, page_of(1))
        for flags in {"read_only": True}, {"optimistic": True}, {"isolation": "read-committed"}:
            with mount.begin(**flags) as txn:
                assert os.listdir(txn.path) == ["old"] and read(txn / "old") == 0
        reader, lister = stage.begin(), stage.begin()
        steps = reader.do(read, reader / "old"), lister.do(os.listdir, lister.path)
        assert [step.done() for step in steps] == [scheduler != "2pl"] * 2
    assert (result(steps[0]), len(result(steps[1]))) == ((1, 2) if scheduler == "2pl" else (0, 1))


def test_a_transaction_begun_after_close_has_the_file(mount):
    for value in range(300):
        (mount / "f").write_bytes(page_of(value))
        with mount.begin(read_only=True) as txn:
            assert read(txn / "f") == value


def test_a_descriptor_open_for_writing_admits_readers_until_it_writes(stage):
    mount = stage.mount
    populate(mount, "f")
    with opened(mount / "f", os.O_RDWR) as fd:
        reader, late, writer = stage.begin(), stage.begin(), stage.begin()
        assert reader.at_once(read, reader / "f") == 0
        writing = stage.plain().waits(os.pwrite, fd, page_of(1), 0)
        reader.commit()
        result(writing)
        reading = late.waits(read, late / "f")
        os.fsync(fd)
        assert result(reading) == 1
        late.commit()
        overwriting = writer.waits(write, writer / "f", 2)
    result(overwriting)
    writer.commit()
    assert read(mount / "f") == 2


@pytest.mark.parametrize("policy", ["detect", "wait-die", "wound-wait"])
def test_plain_work_is_never_the_victim(stages, policy):
    stage = stages(f"deadlock={policy}")
    populate(stage.mount, "f")
    txn = stage.begin()
    with opened(stage.mount / "f", os.O_RDWR) as fd:
        assert read(txn / "f") == 0
        writing = txn.waits(write, txn / "f", 1)
        os.pwrite(fd, page_of(2), 0)
        with raises_errno(errno.EDEADLK):
            result(writing)
    assert txn.reason() == ("deadlock", None, ["f"])
    assert read(stage.mount / "f") == 2


@pytest.mark.parametrize("flags", [{}, {"optimistic": True}], ids=["usual", "optimistic"])
def test_an_open_file_loses_no_update_to_a_transaction(stages, scheduler, flags):
    stage = stages(f"scheduler={scheduler}")
    populate(stage.mount, "counter")
    with opened(stage.mount / "counter", os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:] = page_of(int(mapping[:]) + 1)
        txn = stage.begin(**flags)
        txn.do(lambda: write(txn / "counter", read(txn / "counter") + 1))
        committed = txn.finish()
    wait_for_sessions_to_end(stage.mount)
    assert 1 + result(committed) == read(stage.mount / "counter")
    assert result(committed) or txn.reason()[0] != "timeout"


@pytest.mark.parametrize("flags", [{}, {"optimistic": True}], ids=["usual", "optimistic"])
@pytest.mark.parametrize("rival", [lambda txn: populate(txn, "d/new", value=2),
                                   lambda txn: os.rmdir(txn / "d")], ids=["create", "rmdir"])
def test_a_file_that_is_being_created_keeps_its_name(stages, scheduler, flags, rival):
    stage = stages(f"scheduler={scheduler}")
    populate(stage.mount, "d/")
    with opened(stage.mount / "d/new", os.O_WRONLY | os.O_CREAT) as fd:
        os.write(fd, page_of(1))
        txn = stage.begin(**flags)
        step = txn.do(rival, txn)
        committed = txn.finish()
        assert not committed.done()
    overwritten = result(committed) and not step.exception()
    assert os.listdir(stage.mount / "d") == ["new"]
    assert read(stage.mount / "d/new") == (2 if overwritten else 1)


def test_a_session_whose_directory_was_moved_stays_under_its_locks(stage):
    mount = stage.mount
    populate(mount, "from/d/f", "to/")
    txn = stage.begin()
    with opened(mount / "from/d/f", os.O_RDWR) as fd:
        os.pwrite(fd, page_of(1), 0)
        os.rename(mount / "from/d", mount / "to/d")
        locking = txn.waits(txn.txn.lock, "to")
    result(locking)
    write(txn / "to/d/f", read(txn / "to/d/f") + 1)
    txn.commit()
    assert read(mount / "to/d/f") == 2


SCRIPT = """
set -e
mkdir -p src/lib && seq 20000 > src/numbers && echo one > src/lib/a && ln src/lib/a src/hard
cp -a src copy && sed -i s/1/x/ copy/numbers && echo two >> copy/hard && ln -s lib/a copy/soft
tar cf - copy | (mkdir out && tar xf - -C out)
sort -r src/numbers -o src/numbers && truncate -s 5000 src/numbers && chmod 640 src/numbers
mv src/lib out/lib && rm -r copy
sqlite3 db 'pragma journal_mode=wal; create table t(a); insert into t values (1), (2)' >/dev/null
sqlite3 db 'select sum(a) from t; pragma integrity_check' > answer && rm db*
"""


@pytest.mark.parametrize("where", ["alone", "beside transactions", "in a transaction"])
def test_programs_behave_as_on_the_host_under_each_scheduler(mounts, workdir, scheduler, where):
    mount = mounts(f"scheduler={scheduler}")
    for top in workdir, mount:
        populate(top, "home/", "elsewhere")
    run("sh", "-c", SCRIPT, cwd=workdir / "home")
    with contextlib.ExitStack() as stack:
        top = stack.enter_context(mount.begin()) if where == "in a transaction" else mount
        if where == "beside transactions":
            assert read(stack.enter_context(mount.begin(optimistic=True)) / "elsewhere") == 0
            write(stack.enter_context(mount.begin()) / "elsewhere", 1)
        run("sh", "-c", SCRIPT, cwd=top / "home")
    assert_same_tree(workdir / "home", mount / "home", ignore=["mtime", "holes"])
    assert mount.counter("lock_waits") == 0
    assert_idle(mount)
