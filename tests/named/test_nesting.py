"""`run` inside `run`, and savepoints."""

import errno
import mmap
import os

import pytest

from cli.helpers import shell
from harness import MIB, ioctl, pactfs, raises_errno
from history.helpers import at, entries, plain, record
from named.helpers import files, step, view
from txn.stage import SCHEDULERS


@pytest.mark.quick
@pytest.mark.parametrize("flags", [[], ["--optimistic"], ["--no-namespace"], ["--in", "t"]])
def test_failure_undoes_only_the_inner_command(mounts, anyone, flags):
    mount = mounts(user=anyone)
    script = """echo 1 > a; cat a
        pactfs run -- sh -c 'echo 2 > a; touch bad; exit 3' || echo $?
        pactfs run -- sh -c 'cat a > b; pactfs run -- rm a; pactfs run -- sh -c "rm b; false"; ls'
        ls; cat b"""
    result = at(mount, "run", *flags, "--", "sh", "-ec", script)
    assert result.stdout == "1\n3\nb\nb\n1\n"
    assert ["rolled back" in line for line in result.stderr.splitlines()] == [True, True]
    if "--in" in flags:
        at(mount, "commit", "t")
    assert plain(mount, "ls") == "b\n" and len(entries(mount)) == 1


def test_the_outer_failure_undoes_the_inner_success(mount):
    record(mount, f"pactfs run {mount.path} -- touch {mount.path}/a; test -e a; exit 5", status=5)
    assert not files(mount.path)


def test_begin_review_and_dry_run_work_inside(mount):
    script = """echo 1 > a
        v=$(pactfs begin); echo 2 > "$v/a"; pactfs diff "$v" -p | tail -2; cat a; pactfs commit "$v"
        pactfs run --dry-run -- rm a
        printf 'c\\ny\\nn\\n' | pactfs run --review -- touch b c"""
    assert record(mount, script).stdout == "-1\n+2\n1\nD\ta\nA\tb\nA\tc\n"
    assert files(mount.path) == {"a": "2\n", "b": ""}


def test_nothing_commits_past_the_outer_run(mounts):
    mount, other = mounts(), mounts()
    for flags in [], ["--no-namespace"]:
        result = shell(mount, f"pactfs run {other.path} -- true", *flags, status=125)
        assert "already inside" in result.stderr
    for words in "run --in t -- true", "run --keep t -- true", "begin --name t", "commit t", "undo":
        result = record(mount, f"pactfs {words}", status=None)
        assert result.returncode and "inside a transaction" in result.stderr


@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_parallel_inner_runs(mounts, scheduler):
    mount = mounts(f"scheduler={scheduler}")
    (mount / "Makefile").write_text(
        "all: $(shell seq -f out/%g 12)\n"
        "out/%:\n\t@pactfs run -- sh -c 'mkdir $@; echo $* > $@/f'\n"
        "\t@pactfs run --retry 99 -- sh -c 'n=$$(cat n); echo $$((n + 1)) > n'\n"
        "\t@pactfs run -- sh -c 'touch $@/bad; false' || true\n")
    record(mount, "mkdir out; echo 0 > n; make -j6")
    assert files(mount / "out") == {f"{n}/f": f"{n}\n" for n in range(1, 13)}
    assert (mount / "n").read_text() == "12\n"


def test_inner_transactions_conflict_as_others_do(mount):
    with mount.begin() as outer:
        for name in "abc":
            (outer / name).write_text("0")
        one, two, three = outer.begin(), outer.begin(), outer.begin()
        (one / "a").write_text((one / "b").read_text() + "1")
        (two / "b").write_text((two / "a").read_text() + "2")
        (three / "c").write_text("3")
        (outer / "c").write_text("outer")
        one.commit()
        for loser in two, three:
            with raises_errno(errno.EDEADLK):
                loser.commit()
            loser.abort()
    assert files(mount.path) == {"a": "01", "b": "0", "c": "outer"}


def test_what_an_inner_one_read_counts_for_the_outer(mount):
    plain(mount, "echo 1 > a")
    outer = mount.begin(optimistic=True)
    inner = outer.begin()
    (inner / "a").read_text()
    inner.abort()
    (outer / "b").touch()
    plain(mount, "echo 2 > a")
    with raises_errno(errno.EDEADLK):
        outer.commit()


@pytest.mark.parametrize("end", ["commit", "abort"])
def test_an_inner_one_ends_with_the_outer(mount, end):
    outer = mount.begin()
    (outer / "a").touch()
    inner = outer.begin()
    (inner / "b").touch()
    getattr(outer, end)()
    with pytest.raises(OSError):
        inner.commit()
    inner.close()
    assert set(files(mount.path)) == ({"a"} if end == "commit" else set())


def test_open_files_and_mappings_follow_a_rollback(mount):
    data = os.urandom(MIB)
    with mount.begin() as txn:
        (txn / "a").write_bytes(data)
        with open(txn / "a", "r+b", 0) as file, mmap.mmap(file.fileno(), MIB) as mapped:
            mapped[:2] = b"ok"
            assert txn.savepoint() == 1
            mapped[:5000] = bytes(5000)
            os.pwrite(file.fileno(), b"tail", MIB)
            with open(txn / "new", "wb", 0) as new:
                assert txn.savepoint() == 2
                txn.savepoint(ioctl.ROLLBACK, 1)
                with pytest.raises(OSError):
                    new.write(b"x")
            assert mapped[:] == file.read() == b"ok" + data[2:]
        with raises_errno(errno.ENOENT):
            txn.savepoint(ioctl.ROLLBACK, 2)
    assert os.listdir(mount.path) == ["a"] and (mount / "a").read_bytes() == b"ok" + data[2:]


def test_depth_is_limited(mount):
    with mount.begin() as txn:
        assert [txn.savepoint() for _ in range(16)] == list(range(1, 17))
        for refused in txn.savepoint, txn.begin:
            with raises_errno(errno.ELOOP):
                refused()
    (mount / "deeper").write_text("echo >> depth; pactfs run -- sh deeper || true\n")
    assert "16 deep" in record(mount, "sh deeper").stderr
    assert (mount / "depth").read_text() == "\n" * 17


def test_a_run_in_a_named_view_is_a_step(mount):
    step(mount, "t", "mkdir d")
    pactfs("run", "--", "touch", "a", cwd=view(mount, "t") / "d")
    assert entries(mount, "--in", "t")[0]["command"] == "touch a"
    assert files(view(mount, "t")) == {"d/a": ""} and not files(mount.path)
