"""What the command cannot find out, it does not take to be well."""

import os
import select

from cli.helpers import plain, refused, start_shell
from harness import run, wait_until

# Not dumpable, so /proc keeps its working directory and files from its user.
SECRETIVE = """python3 -c '
import ctypes, os, sys
ctypes.CDLL(None).prctl(4, 0, 0, 0, 0)
if not os.fork():
    open(sys.argv[1]).read()
    open("late", "w")'"""


def test_run_waits_for_a_leftover_that_it_cannot_inspect(mounts, user, workdir):
    mount = mounts(user=user)
    os.mkfifo(workdir / "go", 0o644)
    child = start_shell(mount, f"{SECRETIVE} {workdir}/go > /dev/null 2>&1; echo ready",
                        "--no-namespace", "--linger", "1000")
    wait_until(lambda: select.select([child.stderr], [], [], 0)[0], "run to wait, or end")
    (workdir / "go").write_text("\n")
    assert child.wait() == 0 and plain(mount, 'ls "$1"') == "late\n"


def test_run_refuses_if_it_may_be_inside_a_run_that_it_cannot_ask(mounts, user):
    outer, other = mounts("allow_other"), mounts("allow_other")
    os.chmod(other.path, 0o777)
    inner = user.command(["pactfs", "run", other.path, "--", "touch", other / "escaped"])
    refused("run", outer.path, "--", *inner, status=125, saying="another 'pactfs run'")
    assert os.listdir(other.path) == []


def test_a_begin_that_is_refused_is_not_tried_again_without_undo(mount, workdir):
    trace = ["strace", "-o", workdir / "trace", "-P", mount.path, "-e", "trace=ioctl", "-e",
             "inject=ioctl:error=EINVAL:when=2", "-E", "ASAN_OPTIONS=detect_leaks=0"]
    run(*trace, "pactfs", "run", mount.path, "--", "touch", mount / "f", status=125)
    (refusal,) = [line for line in (workdir / "trace").read_text().splitlines() if "INJECT" in line]
    assert "0xe9, 0x1," in refusal and os.listdir(mount.path) == []
