"""`diff` between any two trees, with paths, counts, colour and a pager."""

import os
import pty
import subprocess

import pytest

from harness import pactfs, run, spawn
from history.helpers import at, plain, record
from named.helpers import pending, step


@pytest.fixture
def trees(mount):
    """Snapshot s, entries 1 and 2, snapshot u, transaction t, and plain work, in that order."""
    plain(mount, "mkdir d; seq 5 > d/a")
    at(mount, "snapshot", "create", "s")
    record(mount, "sed -i s/3/three/ d/a")
    record(mount, "echo new > b")
    at(mount, "snapshot", "create", "u")
    step(mount, "t", "mv d e")
    plain(mount, r"printf '\0' > c")
    return mount


@pytest.mark.parametrize("words, expected", [
    ("s", "M d/a, A b, A c"), ("s u", "M d/a, A b"), ("u s", "M d/a, D b"), ("1", "A b, A c"),
    ("1/before 1", "M d/a"), ("s 2/before", "M d/a"), ("t", "R d e"), ("u t", "R d e"),
    (". s u", "M d/a, A b"), ("snap/s .pactfs/history/2/after", "M d/a, A b"),
    ("s d", "M d/a"), ("s u -- b gone", "A b"), ("t e/a", "R d e"), ("t -- b", ""),
])
def test_any_two_trees(trees, words, expected):
    assert pending(trees, *words.split()) == set(filter(None, expected.split(", ")))


def test_from_elsewhere(trees, workdir, mounts):
    snapshots = trees / ".pactfs/snap"
    for words in [trees.path, "s", "u"], [snapshots / "s", snapshots / "u"], [snapshots / "s", "u"]:
        assert pactfs("diff", *words, "--", trees / "b", cwd=workdir).stdout == "A\tb\n"
    assert pactfs("diff", "s", "a", cwd=trees / "d").stdout == "M\td/a\n"
    for words in ["typo"], ["s", "typo"], [".", "typo"], ["9"]:
        assert words[-1] in at(trees, "diff", *words, status=1).stderr
    other = mounts()
    at(other, "snapshot", "create", "s")
    assert "different mounts" in at(trees, "diff", "s", other / ".pactfs/snap/s", status=1).stderr


def test_the_patch_applies(trees, workdir):
    run("cp", "-a", trees / ".pactfs/snap/s", workdir / "copy")
    run("git", "apply", input=at(trees, "diff", "s", "-p").stdout, cwd=workdir / "copy")
    run("diff", "-r", workdir / "copy", trees.path)


def test_stat(trees):
    assert at(trees, "diff", "s", "--stat").stdout == (
        " b   | 1 +\n c   | Bin 0 -> 1 bytes\n d/a | 2 +-\n"
        " 3 files changed, 2 insertions(+), 1 deletion(-)\n")
    assert at(trees, "diff", "t", "--stat").stdout.startswith(" d/a => e/a | 0\n")
    assert at(trees, "show", "2", "--stat").stdout.startswith(" b | 1 +\n")


def on_terminal(mount, *words, **variables):
    master, slave = pty.openpty()
    settings = [f"{name}={value}" for name, value in {"TERM": "xterm", **variables}.items()]
    process = spawn("env", "-u", "NO_COLOR", "-u", "PACTFS_PAGER", *settings, "pactfs", *words,
                    cwd=mount.path, stdin=subprocess.DEVNULL, stdout=slave, stderr=slave)
    assert process.wait() == 0
    os.write(slave, b".")
    output = b""
    while not output.endswith(b"."):
        output += os.read(master, 1 << 16)
    os.close(slave)
    os.close(master)
    return output[:-1].decode()


def test_colour_and_pager(trees):
    words, pager = ["diff", "s", "u", "-p"], "sed 's/^/paged /'"
    assert "paged \033[32m+three\033[m" in on_terminal(trees, *words, PAGER=pager)
    assert "paged +three" in on_terminal(trees, *words, PAGER=pager, NO_COLOR="1")
    assert "\n\033[31m-3\033[m" in on_terminal(trees, *words, "--no-pager", PAGER=pager)
    assert "\n+three" in on_terminal(trees, *words, PAGER=pager, TERM="dumb")
    assert "\033" not in at(trees, *words).stdout
    assert "\033[32m" in at(trees, *words, "--color", "always").stdout


def test_contents_do_not_drive_the_terminal_through_the_pager(mount):
    step(mount, "t", r"printf '\033]0;title\a\n' > a; seq 99999 > b")
    assert "\033]" not in on_terminal(mount, "diff", "t", "-p", "a", PAGER="cat")
    assert on_terminal(mount, "diff", "t", "-p", PAGER="true") == ""
