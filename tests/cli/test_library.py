"""libpactfs as it is installed, and all that programs built against release 1 rely on."""

import errno
import os
import re

import pytest

from harness import BUILD, SOURCE, run, spawn

# For each version of the symbols: the first package that is sure to have them, and their names.
EXPORTS = {
    "PACTFS_1.0": ("1.0.0", "abort age attach begin close commit describe id lock report snapshot "
                            "sync view"),
    "PACTFS_1.1": ("2.0.0", "apply close_applier compare history keep_only named open_applier "
                            "release rollback savepoint scrub vacate"),
    "PACTFS_1.2": ("2.0.0", "root"),
}
FUNCTIONS = {f"pactfs_{name}": version
             for version, (_, names) in EXPORTS.items() for name in names.split()}


@pytest.fixture
def build(client_env, build_options, workdir):
    # The shared library is never sanitized, but the command's copy is.
    copy = [] if build_options["b_sanitize"] == "none" else [BUILD / "tools/lib/libclient.a"]

    def compile_and_link(source):
        program = workdir / "program"
        flags = run("pkg-config", "--cflags", "--libs", "pactfs", env=client_env).stdout.split()
        run("cc", "-Wall", "-Wextra", "-Werror", "-o", program, SOURCE / source, *copy, *flags,
            env=client_env)
        return program

    return compile_and_link


def test_exported_symbols(client_env):
    library = client_env["LD_LIBRARY_PATH"] / "libpactfs.so"
    symbols = run("nm", "--dynamic", "--defined-only", "--format=just-symbols", library).stdout
    assert set(symbols.split()) == {*EXPORTS, *map("@@".join, FUNCTIONS.items())}
    assert re.search(r"SONAME +libpactfs.so.1\n", run("objdump", "-p", library).stdout)


def test_the_header_the_version_script_and_the_packages_agree():
    def found(pattern, path):
        return re.findall(pattern, (SOURCE / path).read_text(), re.MULTILINE | re.DOTALL)

    assert set(found(r"^\w[\w *]*\b(pactfs_\w+)\(", "tools/lib/pactfs.h")) == set(FUNCTIONS)
    assert {name: version
            for version, body in found(r"^(PACTFS_\S+) {(.*?)}", "tools/lib/libpactfs.map")
            for name in re.findall(r"pactfs_\w+", body)} == FUNCTIONS
    assert dict(found(r"\(symver\)(\S+) (\S+)", "debian/libpactfs1.symbols")) == {
        version: package for version, (package, _) in EXPORTS.items()}
    packages = found(r"^pactfs \((.*?)\)", "debian/changelog")
    assert {package for package, _ in EXPORTS.values()} <= set(packages)
    assert run("pactfs", "--version").stdout == f"pactfs {packages[0]}\n"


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
