"""A block commits no file that is half written, and a forked child ends nothing."""

import errno
import gzip
import io
import json
import lzma
import os
import pickle
import sqlite3
import tarfile
import zipfile

import pytest

import pactfs
from harness import SOURCE, raises_errno, run


def dump_json(path):
    json.dump({"a": 1}, file := open(path, "w"))
    return file


def write_in_place(path):
    file = open(path, "r+b")
    file.read(1)
    file.write(b"X")
    return file


def flushed(opener):
    def write(path):
        file = opener(path, "wb")
        file.write(b"data")
        file.flush()
        return file

    return write


def fill_zip(path):
    archive = zipfile.ZipFile(path, "w")
    archive.writestr("member", "data")
    archive.fp.flush()
    return archive


def fill_tar(path):
    archive = tarfile.open(path, "w")
    archive.addfile(tarfile.TarInfo("member"), io.BytesIO())
    archive.fileobj.flush()
    return archive


@pytest.mark.parametrize("write", [
    dump_json, write_in_place, flushed(gzip.open), flushed(lzma.open), fill_zip, fill_tar],
    ids="json in-place gzip lzma zip tar".split())
def test_an_unfinished_file_raises_and_commits_nothing(mounts, user, write):
    mount = mounts(user=user)

    def work():
        (mount / "sub").mkdir()
        (mount / "f").write_text("old")
        with raises_errno(errno.EBUSY), pactfs.transaction(mount / "sub") as view:
            (view / "other").touch()
            file = write(view / "../f")
        assert (mount / "f").read_text() == "old" and os.listdir(mount / "sub") == []
        with pactfs.transaction(mount.path) as view:
            write(view / "f").close()
        assert (mount / "f").read_bytes() != b"old" and file

    mount.call(work)


def test_files_that_hold_nothing_back_may_stay_open(mounts, user, workdir):
    mount = mounts(user=user)

    def work():
        with pactfs.transaction(mount.path) as view:
            written = flushed(open)(view / "f")
            reader = open(view / "f", "r+b")
            reader.read(1)
            database = sqlite3.connect(view / "db")
            database.execute("create table t(n)")
            nameless, elsewhere = dump_json(view / "gone"), dump_json(workdir / "elsewhere")
            (view / "gone").unlink()
        assert (mount / "f").read_text() == "data" and (mount / "db").stat().st_size
        assert not (written.closed or nameless.closed or elsewhere.closed)

    mount.call(work)


def test_buffered_writes_stay_on_their_side_of_a_savepoint(mount):
    with pactfs.transaction(mount.path) as view, open(view / "f", "a") as file:
        file.write("kept")
        with pytest.raises(KeyError), view.savepoint():
            file.write(" dropped")
            raise KeyError
    assert (mount / "f").read_text() == "kept"


def python(mount, script):
    return run("python3", "-B", "-c", script, mount.path, timeout=30,
               env={"PYTHONPATH": SOURCE / "tools/python"}).stdout


@pytest.mark.parametrize("child_does", ["pass", "sys.exit()", "raise KeyError", "view.abort()"])
@pytest.mark.parametrize("commits", [True, False])
def test_only_the_parent_ends_it(mount, child_does, commits):
    python(mount, f"""
import os, sys, pactfs
with pactfs.transaction(sys.argv[1]) as view:
    with view.savepoint():
        (view / "parent").touch()
        if child := os.fork():
            os.waitpid(child, 0)
            assert os.listdir(sys.argv[1]) == []
        else:
            (view / "child").touch()
            {child_does}
    if child and not {commits}:
        view.abort()
""")
    assert sorted(os.listdir(mount.path)) == (["child", "parent"] if commits else [])


def test_every_exception_survives_pickling(mount):
    errors = [pactfs.NotOnMount("place"), pactfs.NotOnMount(), pactfs.Conflict("why", ["path"])]
    assert {type(error) for error in errors} == {
        each for each in vars(pactfs).values()
        if isinstance(each, type) and issubclass(each, BaseException)}
    for error in errors:
        error.add_note("a note")
        copy = pickle.loads(pickle.dumps(error))
        assert (type(copy), str(copy), copy.errno, copy.filename, vars(copy)) == (
            type(error), str(error), error.errno, error.filename, vars(error))
    assert python(mount, """
import multiprocessing, pactfs
with multiprocessing.Pool(1) as pool:
    try:
        pool.map(pactfs.status, ["/"])
    except pactfs.NotOnMount as error:
        print(error.filename)
""") == "/\n"
