"""Small edits outlast large churn, and a log costs next to nothing."""

import json
import os

import pytest

from harness import KIB, MIB, run, wait_until
from history.helpers import at, entries, plain, side


def on_a_host(mounts, workdir, size):
    host = workdir / "host"
    host.mkdir()
    run("mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", host)
    mount = mounts("history=all", image=host / "image", start=False)
    mount.mkfs()
    return mount.start(), host


def room(host):
    found = os.statvfs(host)
    return found.f_bavail * found.f_frsize


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("edits, product, size", [
    pytest.param(60, 4 * MIB, 200 * MIB, marks=pytest.mark.bulk),
    pytest.param(30, 40 * MIB, 1024 * MIB, marks=pytest.mark.soak),
    pytest.param(1000, 40 * MIB, 2048 * MIB, marks=pytest.mark.soak)])
def test_every_edit_outlasts_the_builds_and_the_host_keeps_half(mounts, workdir, edits, product,
                                                                size):
    mount, host = on_a_host(mounts, workdir, size)
    for edit in range(edits):
        plain(mount, f"echo version {edit} > source")
        plain(mount, f"yes {edit} | head -c {product} > product")
        assert room(host) > size // 2
    run("dd", "if=/dev/zero", f"of={host}/other", "bs=1M", f"count={size // 2 // MIB}")
    (host / "other").unlink()
    made = [entry["number"] for entry in entries(mount) if "echo version" in entry["command"]]
    found = [(side(mount, number, "after") / "source").read_text() for number in reversed(made)]
    assert found == [f"version {edit}\n" for edit in range(edits)]
    assert mount.status()["history"]["bytes"] <= size // 4
    at(mount, "undo")
    assert plain(mount, "head -1 product") == f"{edits - 2}\n"
    at(mount, "undo", made[0])
    assert plain(mount, "cat source") == f"version {edits - 2}\n"


def test_a_log_has_one_entry_that_holds_next_to_nothing(mounts):
    mount = mounts("history=all")
    plain(mount, f"head -c {9 * MIB} /dev/urandom > log")
    at(mount, "forget", "--all")
    appender = """
import os, subprocess
for n in range(3000):
    with open("log", "a") as log:
        print("GET /", n, file=log)
    if n % 100 == 99:
        subprocess.run(["pactfs", "sync"], check=True)
print(subprocess.run(["pactfs", "log", "--json"], check=True, capture_output=True).stdout.decode())
"""
    listed = json.loads(run("/usr/bin/python3", "-c", appender, cwd=mount.path).stdout)["entries"]
    assert len(listed) == 1
    wait_until(lambda: mount.status()["history"]["bytes"] < 256 * KIB)
