"""`pactfs run`: its statuses, its signals and its flags."""

import json
import os
import signal
import subprocess

import pytest

from cli.helpers import (Terminal, begin, plain, refused, shell, start_shell, wait_until_idle)
from harness import pactfs, run, spawn, wait_until


def test_statuses(mount):
    (mount / "text").touch()
    shell(mount, 'touch "$1/failed"; exit 42', status=42)
    shell(mount, 'touch "$1/killed"; kill -9 $$', status=137)
    refused("run", mount.path, "--", "absent", saying="absent", status=127)
    refused("run", mount.path, "--", mount / "text", saying="Permission denied", status=126)
    pactfs("run", mount.path, "mkdir", "-p", mount / "made")
    run("pactfs", "run", mount.path, "--", "false", status=1,
        preexec_fn=lambda: signal.signal(signal.SIGCHLD, signal.SIG_IGN))
    assert sorted(os.listdir(mount.path)) == ["made", "text"]
    assert mount.status()["transactions"] == []


def test_the_command_gets_no_copy_of_a_lock_that_is_held(mount, use_variant):
    use_variant("cli/pactfs_watched_fork")
    said = pactfs("run", mount.path, "--", "true").stderr
    assert set(said.splitlines()) == {"copied alone"}


def test_a_script_with_no_interpreter_line_takes_very_many_arguments(mount):
    """execvp() copies them onto the stack."""
    (mount / "count").write_text("echo $#")
    (mount / "count").chmod(0o755)
    assert pactfs("run", mount.path, "--", mount / "count", *"x" * 50_000).stdout == "50000\n"


def test_command_inherits_what_it_would_without_run(mounts, anyone):
    mount = mounts(user=anyone)
    probe = ["sh", "-c", "ls /proc/$$/fd; id -u; id -g; grep 'Sig[BI]' /proc/self/status; umask"]
    inside = pactfs("run", mount.path, "--", *probe, user=anyone).stdout
    assert inside == run(*probe, user=anyone).stdout


def test_working_directory_and_subdirectory(mounts, anyone):
    mount = mounts(user=anyone)
    plain(mount, 'mkdir "$1/sub"')
    script = "pwd -P; echo $PACTFS_VIEW; touch here ../above; false"
    result = pactfs("run", ".", "--", "sh", "-c", script, user=anyone, cwd=mount / "sub", status=1)
    assert result.stdout.splitlines() == [str(mount / "sub"), str(mount.path)]
    assert plain(mount, 'cd "$1"; find') == ".\n./sub\n"


def test_view_does_not_propagate_to_a_shared_mount(mount):
    run("mount", "--make-shared", mount.path)
    child = start_shell(mount, 'touch "$1/private"; echo ready; read _')
    assert os.listdir(mount.path) == []
    child.communicate("\n")
    assert os.listdir(mount.path) == ["private"]


def test_redirection_by_the_caller_is_pointed_out(mount):
    with open(mount / "out", "w") as out:
        result = shell(mount, "echo escaped; false", stdout=out, status=1)
    assert "outside the transaction" in result.stderr
    assert (mount / "out").read_text() == "escaped\n"


def test_forbidden_namespaces_and_the_way_round(mounts, user):
    mount = mounts("allow_other")
    os.chmod(mount.path, 0o777)
    # The limit is the new user namespace's own. Without capabilities `run` needs another.
    confined = ["unshare", "--map-root-user", "sh", "-c",
                "echo 0 > /proc/sys/user/max_user_namespaces; "
                'exec setpriv --bounding-set=-all --inh-caps=-all "$@"', "sh"]
    message = run(*confined, "pactfs", "run", mount.path, "--", "touch", mount / "a", user=user,
                  status=125).stderr
    assert "max_user_namespaces" in message and "--no-namespace" in message
    result = run(*confined, "pactfs", "run", mount.path, "--no-namespace", "--no-confine",
                 "--dry-run", "--", "touch", "relative", mount / "absolute", user=user, cwd="/")
    assert result.stdout == "A\trelative\n"
    assert os.listdir(mount.path) == ["absolute"]


@pytest.mark.parametrize("name", ["TERM", "HUP", "INT", "USR1"])
def test_signals_are_passed_on(mount, name):
    child = start_shell(mount, f'trap "exit 9" {name}; touch "$1/a"; echo ready; read _')
    child.send_signal(signal.Signals["SIG" + name])
    assert child.wait() == 9
    assert os.listdir(mount.path) == []


def test_dry_run(mount):
    plain(mount, 'cd "$1"; echo 1 > changed; echo 2 > gone; echo 3 > old')
    script = 'cd "$1"; echo x >> changed; rm gone; mv old renamed; touch added'
    assert shell(mount, script, "--dry-run").stdout.splitlines() == [
        "A\tadded", "M\tchanged", "D\tgone", "R\told\trenamed"]
    changes = json.loads(shell(mount, script, "--dry-run", "--json").stdout)["changes"]
    assert [change["status"] for change in changes] == list("AMDR")
    assert sorted(os.listdir(mount.path)) == ["changed", "gone", "old"]


@pytest.mark.parametrize("answer, commits", [
    ("y\n", True), ("p\nYES\n", True), ("n\n", False), ("\n", False), ("", False),
    ("yes but\n", False), ("p\n", False),
])
def test_review(mount, answer, commits):
    result = shell(mount, 'echo hello > "$1/a"', "--review", input=answer, status=int(not commits))
    assert result.stdout.startswith("A\ta\n")
    assert ("+hello" in result.stdout) == answer.startswith("p")
    assert (mount / "a").exists() == commits


def test_review_asks_the_terminal_and_shields_it(mount):
    script = r"""printf 'a\033[2J\tb\n' | pactfs run "$1" --review -- sh -c 'cat > "$0/a"' "$1" """
    terminal = Terminal("sh", "-c", script, "sh", mount.path)
    terminal.expect("Commit 1 change?")
    terminal.type("p\n")
    terminal.expect("+a\\x1b[2J\tb")
    terminal.type("y\n")
    assert terminal.wait() == 0
    assert (mount / "a").read_text() == "a\x1b[2J\tb\n"


@pytest.mark.parametrize("ending", ["", " || true"], ids=["fails", "ignores-the-error"])
def test_lost_conflict_is_75_with_its_reason(mounts, ending):
    mount = mounts("deadlock=wait-die")
    older = mount.begin(label="the elder")
    (older / "contested").write_text("theirs")
    result = shell(mount, f'touch "$1/first"; echo mine > "$1/contested"{ending}', status=75)
    reason = result.stderr.partition("lost a conflict")[2]
    assert "contested" in reason and f"transaction {older.id}" in reason and "--retry" in reason
    older.commit()
    assert os.listdir(mount.path) == ["contested"]


def test_retry_keeps_its_age_and_rewinds_its_input(mounts, workdir):
    mount = mounts("deadlock=wait-die")
    older = mount.begin()
    (older / "file").write_text("older\n")
    (workdir / "input").write_text("line\n")
    script = 'read line; pactfs status "$1" --json > $2.new; echo $line >> "$1/file"; mv $2.new $2'
    with open(workdir / "input") as file:
        child = spawn("pactfs", "run", mount.path, "--retry", 1000, "--", "sh", "-ec", script, "sh",
                      mount.path, workdir / "seen", stdin=file, stderr=subprocess.PIPE)
    first = next(line for line in child.stderr if "lost a conflict" in line).split()[2]
    older.commit()
    child.communicate()
    assert child.returncode == 0 and (mount / "file").read_text() == "older\nline\n"
    last = max(json.loads((workdir / "seen").read_text())["transactions"], key=lambda t: t["id"])
    assert last["age"] == int(first) < last["id"]


def test_retries_end(mounts):
    mount = mounts("deadlock=wait-die")
    mount.begin().lock("file")
    script = 'echo attempt; touch "$1/file"'
    assert shell(mount, script, "--retry", 2, input="unread", status=75).stdout == "attempt\n" * 3
    result = shell(mount, "read _; " + script, "--retry", 2, input="read\n", status=75)
    assert result.stdout == "attempt\n" and "has read its standard input" in result.stderr
    assert shell(mount, "echo attempt; false", "--retry", 2, status=1).stdout == "attempt\n"


@pytest.mark.parametrize("scheduler", ["2pl", "to", "mvto"])
def test_retried_increments_lose_no_update(mounts, scheduler):
    mount = mounts(f"scheduler={scheduler}")
    assert mount.status()["options"]["scheduler"] == scheduler
    (mount / "n").write_text("0\n")
    children = [spawn("pactfs", "run", ".", "--retry", 200, "--", "sh", "-ec",
                      "read n < n; echo $((n + 1)) > n", cwd=mount.path) for _ in range(8)]
    assert [child.wait() for child in children] == [0] * 8
    assert (mount / "n").read_text() == "8\n"


def test_locked_increments_need_no_retry(mount):
    plain(mount, 'cd "$1"; mkdir d; echo 0 > d/a; echo 0 > d/b')
    script = "for f in d/a d/b; do read n < $f; echo $((n + 1)) > $f; done"
    spellings = [["--lock", "d/a", "--lock", "d/b"], ["--lock", "d/b", "--lock", mount / "d/a"],
                 ["--lock", "d/"], ["--lock", "."]]
    children = [spawn("pactfs", "run", ".", *locks, "--", "sh", "-ec", script, cwd=mount.path)
                for locks in spellings * 3]
    assert [child.wait() for child in children] == [0] * 12
    assert plain(mount, 'cat "$1"/d/?') == "12\n12\n"


def test_locks_are_taken_before_the_command_starts(mount, workdir):
    (mount / "d").mkdir()
    holder = begin(mount, "--lock-shared", "d")
    pactfs("run", mount.path, "--lock-shared", "mnt/d", "--", "true", cwd=mount.path.parent)
    child = spawn("pactfs", "run", mount / "d", "--lock", "new", "--", "touch", workdir / "ran")
    wait_until(lambda: mount.locks()["waits_for"], "the wait")
    assert not (workdir / "ran").exists()
    pactfs("abort", holder)
    assert child.wait() == 0
    for path in workdir / "outside", "../../x", "no/such/name":
        refused("run", mount.path, "--lock", path, "--", "true", saying="cannot be locked",
                status=125)


def test_read_only_optimistic_and_isolation(mount):
    (mount / "a").write_text("old\n")
    reader = start_shell(mount, 'echo ready; read _; cat "$1/a"; ! touch "$1/b"', "--read-only")
    gambler = start_shell(mount, 'cp "$1/a" "$1/c"; echo ready; read _', "--optimistic")
    latest = start_shell(mount, 'read _ < "$1/a"; echo ready; read _; cat "$1/a"',
                         "--isolation", "read-committed")
    (mount / "a").write_text("new\n")
    assert (reader.communicate("\n")[0], reader.returncode) == ("old\n", 0)
    assert (latest.communicate("\n")[0], latest.returncode) == ("new\n", 0)
    assert "conflict: a\n" in gambler.communicate("\n")[1] and gambler.returncode == 75
    wait_until_idle(mount)
    assert os.listdir(mount.path) == ["a"]
