"""`run --retry` tries again only if the command would get the same input."""

import os
import socket

import pytest

from cli.helpers import Terminal, begin, plain, shell
from harness import run

LOSE = 'echo attempt; touch "$1/contested"'


@pytest.fixture
def mount(mounts, user):
    """Every run that touches `contested` loses at once."""
    mount = mounts("deadlock=wait-die", user=user)
    begin(mount, "--lock", "contested")
    return mount


@pytest.fixture
def feed(user):
    """Makes a descriptor from which one line can be read."""
    opened = []

    def make(kind, has_ended):
        ends = [end.detach() for end in socket.socketpair()] if kind == "socket" else os.pipe()
        if kind == "own pipe":
            os.fchown(ends[0], user.uid, user.gid)
        os.write(ends[1], b"line\n")
        if has_ended:
            os.close(ends[1])
        opened.extend(ends[:1] if has_ended else ends)
        return ends[0]

    yield make
    for fd in opened:
        os.close(fd)


def attempts(mount, script, stdin):
    result = shell(mount, f"{script}; {LOSE}", "--retry", 1, stdin=stdin, status=75)
    count = result.stdout.count("attempt")
    assert ("not retrying" in result.stderr) == (count == 1)
    return count


@pytest.mark.parametrize("kind", ["own pipe", "another user's pipe", "socket"])
def test_a_stream(mount, feed, kind):
    for has_ended in True, False:
        assert attempts(mount, "timeout 5 head -1 || true", feed(kind, has_ended)) == 1
    assert attempts(mount, "true", feed(kind, has_ended=True)) == 2
    if kind != "own pipe":  # more might have come, and been read
        assert attempts(mount, "true", feed(kind, has_ended=False)) == 1


def test_a_pipe_that_is_emptied_by_splice(mount, feed):
    script = "python3 -c 'import os; os.splice(0, 1, 5, flags=os.SPLICE_F_NONBLOCK)'"
    assert attempts(mount, script, feed("own pipe", has_ended=False)) == 1


def test_a_pipe_that_cannot_be_watched_for_lack_of_watches(mount):
    script = ("echo 0 > /proc/sys/user/max_inotify_instances; "  # of this namespace alone
              f"""echo line | pactfs run "$1" --retry 1 -- sh -c 'cat; {LOSE}' sh "$1" """)
    result = run("unshare", "--map-root-user", "sh", "-ec", script, "sh", mount.path,
                 user=mount.user, status=75)
    assert result.stdout == "line\nattempt\n"


def test_files_and_endless_devices(mount, workdir):
    (workdir / "file").write_text("skipped\nline\n")
    with open(workdir / "file", "rb", buffering=0) as file:
        file.readline()
        assert attempts(mount, 'test "$(cat)" = line', file) == 2
    for name in "null", "zero", "urandom":
        with open(f"/dev/{name}", "rb") as device:
            assert attempts(mount, "head -c1 > /dev/null", device) == 2


def on_terminal(mount, script, *flags, is_own=True, before=()):
    terminal = Terminal("sh", "-c", 'read _; exec "$@"', "sh", *before, "pactfs", "run", mount.path,
                        "--retry", 1, *flags, "--", "sh", "-ec", script, "sh", mount.path,
                        user=mount.user)
    if is_own:
        mount.user.own(f"/proc/{terminal.child.pid}/fd/0")
    terminal.type("\n")
    return terminal


@pytest.mark.parametrize("script, is_own, saying", [
    ("true", True, "retrying (1 of 1)"), ("read _", True, "has read its standard input"),
    ("true", False, "cannot be told")])
def test_a_terminal(mount, script, is_own, saying):
    terminal = on_terminal(mount, f"echo ready; {script}; {LOSE}", is_own=is_own)
    terminal.expect("ready")
    terminal.type("line\n")
    terminal.expect(saying)
    assert terminal.wait() == 75


def test_a_job_in_the_background_has_not_read_its_terminal(mount):
    terminal = on_terminal(mount, LOSE, is_own=False,
                           before=["bash", "-mc", '"$@" & wait $!', "bash"])
    terminal.expect("retrying (1 of 1)")
    assert terminal.wait() == 75


def test_the_answer_to_a_review_is_not_the_command_s_input(mount):
    plain(mount, 'touch "$1/f"')
    terminal = on_terminal(mount, 'echo mine >> "$1/f"', "--optimistic", "--review")
    terminal.expect("Commit 1 change?")
    plain(mount, 'echo theirs > "$1/f"')
    terminal.type("y\n")
    terminal.expect("Commit 1 change?")
    terminal.type("y\n")
    assert terminal.wait() == 0 and plain(mount, 'cat "$1/f"') == "theirs\nmine\n"
