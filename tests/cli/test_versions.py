"""A command that meets the daemon of another version says so, and can still unmount it."""

import os

import pytest

from harness import BUILD, SOURCE, pactfs, run

# Spoils the protocol number on its way to the daemon, which then answers as any other version does.
SHIM = r"""
#include <sys/syscall.h>
#include <unistd.h>
#define ioctl declared_ioctl
#include "fs/private_ioctl.h"
#undef ioctl

int ioctl(int fd, unsigned long request, struct pactfs_ioc_hello *hello)
{
    if (request == PACTFS_IOC_HELLO)
        hello->protocol++;
    return syscall(SYS_ioctl, fd, request, hello);
}
"""


@pytest.fixture
def other_version(workdir):
    (workdir / "shim.c").write_text(SHIM)
    run("cc", "-shared", "-fPIC", f"-I{SOURCE}", f"-I{BUILD}", "-o", workdir / "shim.so",
        workdir / "shim.c")
    return {"LD_PRELOAD": workdir / "shim.so",
            "ASAN_OPTIONS": os.environ["ASAN_OPTIONS"] + ":verify_asan_link_order=0"}


def test_all_say_to_mount_again_but_what_that_takes(other_version, workdir, syslog):
    top = workdir / "top"
    pactfs("mount", "--create", workdir / "image", top)
    pactfs("run", top, "--in", "t", "--", "touch", top / "f")
    view = pactfs("begin", top).stdout.strip()
    for line in ["run -- true", "run --in t -- true", "begin", "begin --name new", "commit t",
                 "abort t", "diff t", f"commit {view}", f"diff {view}", "log", "show 1", "undo",
                 "forget --all", "snapshot create s", "snapshot list", "locks", "rescue", "scrub"]:
        status = {"run": 125, "scrub": 8}.get(line.split()[0], 1)
        said = pactfs(*line.split(), cwd=top, env=other_version, status=status).stderr
        assert said.count("\n") == 1 and "another version of pactfs; unmount" in said, line
    pactfs("abort", view)
    for command in "status", "sync", "umount":
        pactfs(command, top, env=other_version)
