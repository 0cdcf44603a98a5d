"""How the package finds libpactfs, and that it lays out the structures as pactfs.h does."""

import ctypes
import shutil
import sys

from harness import BUILD, SOURCE, run
from pactfs import _library


def sync(mount, *variables, status=0):
    return run("env", f"PYTHONPATH={SOURCE}/tools/python", *variables, sys.executable, "-B", "-c",
               "import pactfs; pactfs.sync()", cwd=mount.path, status=status).stderr


def test_it_is_found_in_the_prefix_of_the_command(mount, workdir):
    for source, place in (("tools/pactfs", "bin"),
                          ("tools/lib/libpactfs.so.1", "lib/any-linux-gnu")):
        (workdir / place).mkdir(parents=True)
        shutil.copy(BUILD / source, workdir / place)
    sync(mount, f"PATH={workdir}/bin")


def test_a_library_without_the_calls_is_named_in_the_error(mount, workdir):
    run("cc", "-shared", "-x", "c", "/dev/null", "-o", workdir / "libpactfs.so.1")
    said = sync(mount, f"PATH={workdir}", f"LD_LIBRARY_PATH={workdir}", status=1)
    assert "libpactfs.so.1 is missing" in said and "install pactfs" in said


def test_structures(workdir):
    lines = ["#include <pactfs.h>"]
    for name in "lock", "options", "history_request", "named_request", "step":
        ours, theirs = getattr(_library, name.title().replace("_", "")), f"struct pactfs_{name}"
        claims = [f"sizeof({theirs}) == {ctypes.sizeof(ours)}"]
        claims += [f"offsetof({theirs}, {field}) == {getattr(ours, field).offset}"
                   for field, _ in ours._fields_]
        lines += [f'_Static_assert({claim}, "");' for claim in claims]
    (workdir / "claims.c").write_text("\n".join(lines))
    run("cc", "-fsyntax-only", f"-I{SOURCE}/tools/lib", f"-I{SOURCE}/fs", workdir / "claims.c")
