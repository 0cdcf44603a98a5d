"""libpactfs as it is installed, and all that programs built against release 1 rely on."""

import errno
import os
import re

import pytest

from harness import SOURCE, run, spawn

EXPORTS = ("abort age attach begin close commit describe id lock report snapshot sync view").split()
LATER = ("apply close_applier compare history keep_only named open_applier release rollback "
         "savepoint scrub vacate").split()


@pytest.fixture
def build(client_env, workdir):
    def compile_and_link(source):
        program = workdir / "program"
        flags = run("pkg-config", "--cflags", "--libs", "pactfs", env=client_env).stdout.split()
        run("cc", "-Wall", "-Wextra", "-Werror", "-o", program, SOURCE / source, *flags,
            env=client_env)
        return program

    return compile_and_link


def test_exported_symbols(client_env):
    library = client_env["LD_LIBRARY_PATH"] / "libpactfs.so"
    symbols = run("nm", "--dynamic", "--defined-only", "--format=just-symbols", library).stdout
    assert set(symbols.split()) == {
        "PACTFS_1.0", *(f"pactfs_{name}@@PACTFS_1.0" for name in EXPORTS),
        "PACTFS_1.1", *(f"pactfs_{name}@@PACTFS_1.1" for name in LATER)}
    assert re.search(r"SONAME +libpactfs.so.1\n", run("objdump", "-p", library).stdout)


def test_layouts_and_constants(staged):
    run("cc", "-std=c11", "-pedantic", "-Werror", "-fsyntax-only", f"-I{staged}/include",
        SOURCE / "tests/cli/layouts.c")


def test_calls(build, client_env, mount):
    (mount / "sub").mkdir()
    run(build("tests/cli/library.c"), mount / "sub", env=client_env)
    assert sorted(os.listdir(mount / "sub")) == ["attached", "committed", "forked"]
    assert mount.status()["transactions"] == []


def test_savepoints_and_names(build, client_env, mount):
    run(build("tests/cli/library_nesting.c"), mount.path, env=client_env)
    assert sorted(os.listdir(mount.path)) == ["chosen", "first", "inner", "last"]
    assert mount.status()["transactions"] == mount.status()["named"] == []


def test_apply(build, client_env, mount, workdir):
    program = build("tests/cli/library_apply.c")

    def error_of(*command):
        return int(run(*command, env=client_env).stdout)

    (mount / "sub").mkdir()
    for top in mount.path, mount / "sub":
        assert error_of(program, top) == 0
        assert set(os.listdir(top)) - {"sub"} == {"applied", "large"}
    assert error_of("pactfs", "run", mount.path, "--", program, mount.path) == errno.EALREADY
    with mount.begin() as txn:
        assert error_of(program, txn.path) == errno.EALREADY
    run("mount", "-t", "tmpfs", "none", mount / "sub")
    (mount / "sub/.pactfs").mkdir()
    (mount / "sub/.pactfs/apply").touch()
    assert error_of(program, mount / "sub") == error_of(program, workdir) == errno.ENOTTY
    run("umount", mount / "sub")


def test_example_keeps_the_sum(build, client_env, mount):
    program = build("tools/lib/example.c")
    (mount / "a").write_text("1000\n")
    (mount / "b").write_text("2000\n")
    moves = [("a", "b", 50), ("b", "a", 20)] * 4
    children = [spawn(program, mount.path, *move, env=client_env) for move in moves]
    assert [child.wait() for child in children] == [0] * len(moves)
    run(program, mount.path, "a", "absent", 5, env=client_env, status=1)
    assert [(mount / name).read_text() for name in "ab"] == ["880\n", "2120\n"]
