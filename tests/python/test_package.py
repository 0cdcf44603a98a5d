"""The Python package, on real mounts."""

import concurrent.futures
import errno
import os
import pickle
import shutil

import pytest

import pactfs
from cli.helpers import AWKWARD
from harness import SOURCE, raises_errno, run
from harness import pactfs as command


def test_a_block_commits_durably_or_not_at_all(mounts, anyone):
    mount = mounts("commit_interval=1h", user=anyone)

    def work():
        (mount / "sub").mkdir()
        with pactfs.transaction(mount / "sub") as view:
            (view / AWKWARD).write_text("1")
            assert os.listdir(view) == [AWKWARD] and os.listdir(mount / "sub") == []
            assert view.changes() == [pactfs.Change("A", f"sub/{AWKWARD}", "file")]
        with pytest.raises(KeyError), pactfs.transaction(mount.path) as view:
            shutil.rmtree(view / "sub")
            raise KeyError
        with pactfs.transaction(mount.path) as view:
            (view / "dropped").touch()
            view.abort()
        assert pactfs.status(mount.path)["transactions"] == []

    mount.call(work)
    mount.kill()
    assert mount.start().call(os.listdir, mount.path) == ["sub"]
    assert mount.call((mount / "sub" / AWKWARD).read_text) == "1"


def test_a_conflict_names_the_file_whatever_became_of_the_error(mount):
    (mount / "f").write_text("0")
    with pytest.raises(pactfs.Conflict) as lost:
        with pactfs.transaction(mount.path, optimistic=True) as view:
            (view / "f").write_text("1")
            (mount / "f").write_text("2")
    assert pickle.loads(pickle.dumps(lost.value)).paths == ["f"] and "'f'" in str(lost.value)
    with pytest.raises(pactfs.Conflict), pactfs.transaction(mount.path) as view:
        (view / "f").read_text()
        (mount / "f").write_text("3")
        try:
            (view / "f").write_text("4")
        except OSError:
            raise RuntimeError("a library's own error") from None
    assert (mount / "f").read_text() == "3"


@pytest.mark.parametrize("options", [{}, {"optimistic": True}, {"lock": ["counter"], "retries": 0}])
def test_threads_count_without_loss(mount, options):
    (mount / "counter").write_text("0")

    def count(view):
        number = int((view / "counter").read_text()) + 1
        (view / "counter").write_text(str(number))
        return number

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        counts = [pool.submit(pactfs.run, mount.path, count, **{"retries": 200, **options})
                  for _ in range(40)]
    assert sorted(each.result() for each in counts) == list(range(1, 41))


def test_retries_end(mount):
    calls = []

    def lose(view):
        calls.append((view / "f").write_text("mine"))
        (mount / "f").write_text("theirs")

    (mount / "f").touch()
    with pytest.raises(pactfs.Conflict):
        pactfs.run(mount.path, lose, retries=2, optimistic=True)
    assert len(calls) == 3


def test_savepoints_and_nesting(mount):
    with pactfs.transaction(mount.path) as view:
        for number in range(20):
            with pytest.raises(KeyError), view.savepoint():
                with view.savepoint():
                    (view / "dropped").touch()
                raise KeyError
            with view.savepoint():
                (view / "kept").write_text(str(number))
        with pactfs.transaction(view) as inner:
            (inner / "inner").touch()
        assert os.listdir(mount.path) == []
    assert sorted(os.listdir(mount.path)) == ["inner", "kept"]
    script = "import pactfs\nwith pactfs.transaction() as view: (view / 'kept').unlink()"
    assert command("run", "--dry-run", "--", "python3", "-B", "-c", script, cwd=mount.path,
                   env={"PYTHONPATH": SOURCE / "tools/python"}).stdout == "D\tkept\n"


def test_a_reader_sees_one_moment(mount):
    (mount / "f").write_text("old")
    with pactfs.transaction(mount.path, read_only=True) as view:
        (mount / "f").write_text("new")
        assert (view / "f").read_text() == "old"
        with raises_errno(errno.EROFS):
            (view / "g").touch()


def test_apply(mount):
    top = mount / "sub"
    top.mkdir()
    pactfs.apply(top, [pactfs.IfAbsent("a"), pactfs.Mkdir("d", 0o700), pactfs.Write("a", b"1"),
                       pactfs.Write("b", b""), pactfs.Rename("a", "d/a"), pactfs.Remove("b")])
    assert os.listdir(top) == ["d"] and (top / "d/a").read_bytes() == b"1"
    with pytest.raises(pactfs.Conflict) as lost:
        pactfs.apply(top, [pactfs.Write("new", b""), pactfs.IfUnchanged("d/a", b"0")])
    assert lost.value.paths == ["sub/d/a"]
    with pytest.raises(FileExistsError) as failed:
        pactfs.apply(top, [pactfs.Write("new", b""), pactfs.IfAbsent("d")])
    assert failed.value.filename == "d" and os.listdir(top) == ["d"]
    with raises_errno(errno.E2BIG):
        pactfs.apply(top, [pactfs.Write("large", bytes(1_000_000))])
    with pactfs.transaction(top) as view, raises_errno(errno.EALREADY):
        pactfs.apply(view, [pactfs.Write("escaped", b"")])
    pactfs.apply(top, [pactfs.Remove("d/a")], record=True)
    assert pactfs.history(top)[0].deleted == 1


def test_snapshots(mount):
    (mount / "sub").mkdir()
    (mount / "sub/f").write_text("old")
    old = pactfs.create_snapshot(mount / "sub", AWKWARD)
    (mount / "sub/f").write_text("new")
    (found,) = pactfs.snapshots(mount.path)
    assert found.name == AWKWARD and found.path / "sub" == old and (old / "f").read_text() == "old"
    with pytest.raises(FileExistsError):
        pactfs.create_snapshot(mount.path, AWKWARD)
    with pytest.raises(ValueError):
        pactfs.restore_snapshot(mount / "sub", AWKWARD)
    pactfs.restore_snapshot(mount.path, AWKWARD)
    pactfs.delete_snapshot(mount.path, AWKWARD)
    pactfs.sync(mount.path)
    assert (mount / "sub/f").read_text() == "old" and pactfs.snapshots(mount.path) == []


def test_history(mount):
    with pytest.raises(LookupError):
        pactfs.undo(mount.path)
    for names, record in ("ab", True), ("c", True), ("d", False):
        with pactfs.transaction(mount.path, label=f"make {names}", record=record) as view:
            for name in names:
                (view / name).touch()
    assert [(each.number, each.command, each.added) for each in pactfs.history(mount.path)] == [
        (2, "make c", 1), (1, "make ab", 2)]
    assert [each.number for each in pactfs.history(mount.path, paths=["b"])] == [1]
    assert pactfs.show(mount.path, 2) == [pactfs.Change("A", "c", "file")]
    assert pactfs.undo(mount.path) == 2 == pactfs.redo(mount.path)
    assert pactfs.undo(mount.path, only=["a"]) == 1
    assert sorted(os.listdir(mount.path)) == ["b", "c", "d"]
    (mount / "c").write_text("later")
    with pytest.raises(pactfs.Conflict) as lost:
        pactfs.undo(mount.path, 2)
    assert lost.value.paths == ["c"]
    pactfs.forget(mount.path, 2)
    assert [each.state for each in pactfs.history(mount.path)] == ["partly-undone"]


def test_mistakes(mount, workdir):
    (workdir / ".pactfs").mkdir()
    (workdir / ".pactfs/apply").touch()
    for call in pactfs.status, lambda top: pactfs.apply(top, []), lambda top: pactfs.run(top, id):
        with pytest.raises(pactfs.NotOnMount):
            call(workdir)
    with pactfs.transaction(mount.path) as view, pytest.raises(ValueError):
        view / "/etc"
    for call in (view.changes, lambda: pactfs.transaction(mount.path, isolation="strong"),
                 lambda: pactfs.create_snapshot(mount.path, "a\0b"),
                 lambda: pactfs.apply(mount.path, [pactfs.Remove("/etc")])):
        with pytest.raises(ValueError):
            call()
    with pytest.raises(TypeError):
        pactfs.transaction(mount.path, lock="name")
    with raises_errno(errno.ENAMETOOLONG):
        pactfs.create_snapshot(mount.path, "n" * 256)


def test_pip_installs_it_from_a_checkout_with_its_types(mount, workdir):
    checkout = shutil.copytree(SOURCE / "tools/python", workdir / "checkout")
    run("python3", "-m", "pip", "install", "--no-index", "--no-build-isolation", "--target",
        workdir / "site", checkout)
    shutil.rmtree(checkout)
    assert (workdir / "site/pactfs/py.typed").exists()
    version = run("python3", "-c", "import importlib.metadata as m, pactfs; pactfs.sync();"
                  "print('pactfs', m.version('pactfs'))", cwd=mount.path,
                  env={"PYTHONPATH": workdir / "site"}).stdout
    assert version == command("--version").stdout
