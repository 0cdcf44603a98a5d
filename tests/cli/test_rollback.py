"""A run that rolls back says so, and a dry run keeps out of everybody's way."""

import fcntl
import os
import signal

import pytest

from cli.helpers import Terminal, plain, shell, start_shell
from harness import pactfs, wait_until

GIT = "git -c user.name=n -c user.email=n@example.org"


@pytest.fixture
def patient(mounts):
    """A wait that does not end by itself outlasts the test."""
    mount = mounts("lock_timeout=1000")
    plain(mount, 'mkdir "$1/src"; echo old > "$1/src/f"')
    return mount


def test_a_dry_run_does_not_wait_for_an_editor(patient):
    vim = Terminal("env", "-C", patient.path, "TERM=dumb", *"vim -u NONE -N -i NONE src/f".split())
    wait_until(lambda: (patient / "src/.f.swp").exists(), "the swap file")
    done = pactfs("run", "--dry-run", "--", "rm", "-rf", "src", cwd=patient.path, timeout=30)
    assert "D\tsrc/f\n" in done.stdout and done.stderr == ""
    vim.type(":q\n")
    assert vim.wait() == 0


@pytest.mark.parametrize("flags", [[], ["--lock", "src"], ["--isolation", "read-committed"]],
                         ids=" ".join)
def test_a_dry_run_neither_waits_nor_blocks(patient, flags):
    with patient.begin() as holder:
        (holder / "src/f").write_text("held\n")
        child = start_shell(patient, 'echo mine >> "$1/src/f"; echo ready; read _; cat "$1/src/f"',
                            "--dry-run", *flags)
        holder.commit()
    (patient / "src/f").write_text("saved\n")
    assert child.communicate("\n") == ("old\nmine\nM\tsrc/f\n", "") and child.returncode == 0
    assert (patient / "src/f").read_text() == "saved\n"


def test_a_dry_run_has_file_locks_of_its_own(patient):
    with open(patient / "src/f") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        child = start_shell(patient, 'flock -n "$1/src/f" sh -c "echo ready; read _"', "--dry-run")
    plain(patient, 'flock -n "$1/src/f" true')
    assert child.communicate("\n") == ("", "") and child.returncode == 0


def test_a_dry_run_that_fails_lists_its_changes(patient):
    done = shell(patient, 'rm -rf "$1/src"; exit 3', "--dry-run", status=3)
    assert done.stdout == "D\tsrc\nD\tsrc/f\n" and "failed (status 3)" in done.stderr
    assert (patient / "src/f").exists()


def test_the_last_word_on_a_rebase_that_stops_is_the_rollback(mounts, anyone):
    mount = mounts(user=anyone)
    plain(mount, f"""cd "$1"; git init -qb main; echo 0 > f; git add f; {GIT} commit -qm 0
        git branch topic; echo 1 > f; {GIT} commit -qam 1
        git switch -q topic; echo 2 > f; {GIT} commit -qam 2""")
    said = shell(mount, f'cd "$1"; {GIT} rebase main', status=1).stderr.splitlines()
    assert [line for line in said if line.startswith("pactfs: ")] == said[-1:]
    assert "rolled back" in said[-1] and plain(mount, 'cat "$1/f"') == "2\n"


@pytest.mark.parametrize("flags", [[], ["--review"], ["--in", "t"]], ids=" ".join)
def test_an_interrupted_run_says_so(mount, flags):
    child = start_shell(mount, 'touch "$1/f"; echo ready; read _', *flags)
    child.send_signal(signal.SIGTERM)
    child.wait()
    [line] = child.communicate()[1].splitlines()
    assert "interrupted" in line and "rolled back" in line and os.listdir(mount.path) == []


def test_nothing_is_said_where_nothing_could_be_rolled_back(mount):
    assert shell(mount, "false", "--read-only", status=1).stderr == ""
    said = pactfs("run", mount.path, "--dry-run", "--", "absent", status=127).stderr
    assert len(said.splitlines()) == 1
    assert "rolled back" in shell(mount, "absent", status=127).stderr
