"""`pactfs run` in a directory where other programs are at work."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess

import pytest

from cli.helpers import Terminal, plain, refused, shell, start_shell, wait_until_idle
from harness import pactfs, run, spawn, wait_until

GIT = "git -c user.name=n -c user.email=n@example.org"


@pytest.fixture(params=["2pl", "to", "mvto"])
def busy(request, mounts):
    """A wait that does not end by itself outlasts the test."""
    return mounts(f"scheduler={request.param},lock_timeout=1000")


@contextlib.contextmanager
def logging(mount, name="log"):
    """Yields a function that has a server write a line."""
    server = spawn("sh", "-c", f'exec 3>> {name}; while read line; do echo "$line" >&3; echo; done',
                   cwd=mount.path, user=mount.user, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def log(line):
        print(line, file=server.stdin, flush=True)
        assert server.stdout.readline() == "\n"
        return server

    log("started")
    yield log
    server.communicate()


def finish(child, status=0):
    out, err = child.communicate("\n")
    assert child.returncode == status, err
    return out, err


@pytest.mark.bulk
def test_a_log_that_is_being_written_holds_up_no_reader(busy):
    plain(busy, f'cd "$1"; git init -q; echo 1 > f; git add f; {GIT} commit -qm 1')
    with logging(busy) as log:
        assert shell(busy, 'ls -l "$1" > /dev/null; ls "$1"').stdout == "f\n"
        log("more")
        assert shell(busy, 'cd "$1"; git status --short').stdout == ""
    assert (busy / "log").read_text() == "started\nmore\n"


@pytest.mark.bulk
def test_an_open_editor_holds_up_no_reader(busy):
    (busy / "f").write_text("x\n")
    vim = Terminal("env", "-C", busy.path, "TERM=dumb", *"vim -u NONE -N -i NONE f".split())
    wait_until(lambda: (busy / ".f.swp").exists(), "the swap file")
    vim.type("Ay\x1b")
    assert "./f:x\n" in shell(busy, 'cd "$1"; grep -rI x .').stdout
    vim.type(":wq\n")
    assert vim.wait() == 0 and (busy / "f").read_text() == "xy\n"


@pytest.mark.parametrize("log_is", ["in the snapshot", "new"])
def test_a_restore_leaves_an_open_log_alone(busy, log_is):
    plain(busy, 'cd "$1"; mkdir d; echo old > d/f')
    if log_is != "new":
        (busy / "d/log").write_text("earlier\n")
    with logging(busy, "d/log") as log:
        pactfs("snapshot", "create", busy.path, "s")
        plain(busy, 'cd "$1"; echo new > d/f; touch d/g')
        pactfs("snapshot", "restore", busy.path, "s")
        log("more")
    assert sorted(os.listdir(busy / "d")) == ["f", "log"] and (busy / "d/f").read_text() == "old\n"
    assert (busy / "d/log").read_text().endswith("started\nmore\n")


@pytest.mark.parametrize("since", ["mv d e", "sync d/log", "mv d/log d/x"])
def test_a_restore_waits_for_a_log_that_it_would_change_and_holds_up_nothing(busy, since):
    plain(busy, 'cd "$1"; mkdir d; echo earlier > d/log')
    pactfs("snapshot", "create", busy.path, "s")
    with logging(busy, "d/log"):
        plain(busy, f'cd "$1"; {since}')
        restore = spawn("pactfs", "snapshot", "restore", busy.path, "s")
        wait_until(lambda: busy.locks()["waits_for"], "the restore to wait")
        plain(busy, 'touch "$1/other"')
    assert restore.wait() == 0
    assert plain(busy, 'cd "$1"; find . -type f; cat d/log') == "./d/log\nearlier\n"


@pytest.mark.parametrize("then, status", [("echo done > g", 0), ("echo mine > f", 75)])
def test_saving_what_a_run_has_read(busy, then, status):
    (busy / "f").write_text("old\n")
    child = start_shell(busy, f'cd "$1"; cat f > /dev/null; ls > /dev/null; echo ready; read _; '
                              f'cat f; ls; {then}')
    plain(busy, 'cd "$1"; echo saved > f; touch new; ls; tail f')
    out, err = finish(child, status)
    assert out == "old\nf\n" and (busy / "f").read_text() == "saved\n"
    assert (busy / "g").exists() != bool(status)
    assert not status or ("'f'" in err and "--retry" in err)


def test_it_says_for_whom_it_waits_and_then_what_would_work(mounts, anyone):
    mount = mounts("lock_timeout=3", user=anyone)
    plain(mount, 'mkdir "$1/d"')
    with logging(mount, "d/log") as log:
        who = f"sh (pid {log('more').pid})"
        script = 'echo mine >> "$1/d/log"; touch "$1/made"'
        waiting, *_, advice = shell(mount, script, status=75).stderr.splitlines()
        assert waiting == f"pactfs: waiting for {who}, which is using 'd/log'"
        assert who in advice and advice.endswith(f"--outside '{mount.path}/d/log'")
        assert shell(mount, script, "--outside", mount / "d/log").stderr == ""
    assert plain(mount, 'cat "$1/d/log" "$1/made"') == "started\nmore\nmine\n"


@pytest.mark.parametrize("command", ["run", "begin", "commit"])
def test_a_wait_for_a_transaction_is_told_too(mount, command):
    (mount / "f").touch()
    view = pactfs("begin", mount.path, "--optimistic").stdout.strip()
    run("sh", "-c", "echo > f", cwd=view)
    words = {"run": [mount.path, "--lock", "f", "--", "true"], "begin": [mount.path, "--lock", "f"],
             "commit": [view]}[command]
    with mount.begin(label="a\x1blabel") as holder:
        holder.lock("f")
        child = spawn("pactfs", command, *words, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL)
        line = child.stderr.readline()
        assert f"transaction {holder.id} (a\\x1blabel, pid {os.getpid()})" in line and "'f'" in line
    assert child.wait() == 0


def test_what_is_left_outside_changes_at_once_and_stays(mounts, anyone):
    mount = mounts(user=anyone)
    plain(mount, 'cd "$1"; mkdir cache; touch log')
    shell(mount, 'cd "$1"; echo 1 > cache/a; echo 2 >> log; touch inside; false',
          "--outside", "cache", "--outside", mount / "log", status=1)
    assert plain(mount, 'cd "$1"; ls; cat cache/a log') == "cache\nlog\n1\n2\n"


def test_what_cannot_be_left_outside(mount):
    for path, saying in ("absent", "make it first"), (mount.path, "within the mount"):
        refused("run", mount.path, "--outside", path, "--", "true", status=125, saying=saying)
    refused("run", mount.path, "--outside", "x", "--no-namespace", "--", "true", status=2,
            saying="namespace")


@pytest.mark.parametrize("outside", ["run", "run/socket"])
def test_a_server_s_socket_can_be_reached(mount, outside):
    (mount / "run").mkdir()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as server:
        server.bind(str(mount / "run/socket"))
        shell(mount, 'logger -d -u "$1/run/socket" hello', "--outside", outside)
        assert server.recv(1000).endswith(b"hello")


@contextlib.contextmanager
def tmpfs(point):
    point.mkdir(parents=True, exist_ok=True)
    run("mount", "-t", "tmpfs", "inner", point)
    (point / "f").write_text("inner\n")
    yield
    for line in run("findmnt", "-rn", "-S", "inner", "-o", "TARGET").stdout.splitlines():
        run("umount", line)


def test_a_run_shows_the_mounts_inside(mounts, anyone):
    mount = mounts("allow_other")
    with tmpfs(mount / "a/inner"):
        words = "run", mount.path, "--dry-run", "--no-confine", "--", "sh", "-c", "cat f; echo > g"
        done = pactfs(*words, cwd=mount / "a/inner", user=anyone)
        assert done.stdout == "inner\n" and "a/inner is another mount" in done.stderr
        assert (mount / "a/inner/g").exists()


MOVES = {
    "mv a b": "b", "mkdir c; mv a c/b": "c/b", "mv a b; mkdir a": "b",
    "mv a t; mv other a; mv t other": "other", "rm -r other; mkdir other; mv a other/b": "other/b",
}


@pytest.mark.quick
@pytest.mark.parametrize("script", MOVES)
def test_a_mount_moves_with_its_directory(mount, script):
    (mount / "other").mkdir()
    with tmpfs(mount / "a/inner"):
        shell(mount, f'cd "$1"; {script}')
        place = mount / MOVES[script] / "inner"
        assert run("findmnt", "-rn", "-S", "inner", "-o", "TARGET").stdout == f"{place}\n"
        assert (place / "f").read_text() == "inner\n"


def test_a_mount_stays_when_a_commit_is_stuck_behind_its_directory(mount):
    mount.allow_log("gave up waiting")
    with tmpfs(mount / "d/inner"), mount.begin() as first, mount.begin() as second:
        (first / "d/a").touch()
        (second / "d/b").touch()
        spawn("chmod", "700", mount / "d", stderr=subprocess.DEVNULL)
        wait_until(lambda: mount.locks()["waits_for"], "chmod to queue")
        second.commit()
        assert (mount / "d/inner/f").exists() and (mount / "d/b").exists()


@pytest.mark.parametrize("script", ["mv a/job b/job", "mv a/job b/job; rmdir a"])
def test_a_working_directory_moves_with_a_commit_and_a_restore(mounts, anyone, script):
    mount = mounts(user=anyone)
    plain(mount, 'cd "$1"; mkdir -p a/job b')
    pactfs("snapshot", "create", mount.path, "s", user=anyone)
    sitter = spawn("sh", "-c", "while read _; do /bin/pwd -P; (cd -P .. && /bin/pwd); done",
                   cwd=mount / "a/job", user=anyone, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def whereabouts():
        print(file=sitter.stdin, flush=True)
        return sitter.stdout.readline(), sitter.stdout.readline()

    whereabouts()
    shell(mount, f'cd "$1"; {script}')
    assert whereabouts() == (f"{mount.path}/b/job\n", f"{mount.path}/b\n")
    pactfs("snapshot", "restore", mount.path, "s", user=anyone)
    assert whereabouts() == (f"{mount.path}/a/job\n", f"{mount.path}/a\n")


@pytest.mark.parametrize("how", ["run", "restore"])
def test_a_running_program_keeps_its_version(busy, how):
    shutil.copy("/bin/true", busy / "prog")
    pactfs("snapshot", "create", busy.path, "s")
    shutil.copy("/bin/bash", busy / "prog")
    os.link(busy / "prog", busy / "link")
    number = (busy / "prog").stat().st_ino
    program = spawn(busy / "prog", "-c", "echo; read; declare -A a=([k]=$((6 * 7))); echo ${a[k]}",
                    stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    program.stdout.readline()
    if how == "run":
        shell(busy, 'cp /bin/true "$1/prog"')
    else:
        pactfs("snapshot", "restore", busy.path, "s")
    with open(f"/proc/{program.pid}/exe", "rb") as running:
        os.posix_fadvise(running.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        run("cmp", "/bin/bash", stdin=running)
    for name in ["prog", "link"] if how == "run" else ["prog"]:
        run("cmp", "/bin/true", busy / name)
        assert (busy / name).stat().st_ino == number
    assert finish(program)[0] == "42\n"
    wait_until(lambda: not busy.status()["space"]["held_back"], "the old version to go")


@pytest.mark.parametrize("flags", [[], ["--no-namespace"]], ids=["bound", "no namespace"])
def test_it_waits_for_what_still_uses_the_view(mounts, workdir, anyone, flags):
    mount = mounts(user=anyone)
    os.mkfifo(workdir / "go", 0o644)
    child = start_shell(mount, f'cd "$PACTFS_VIEW"; (read _ < {workdir}/go; touch late) & '
                               'echo ready', "--linger", "1000", *flags)
    assert "waiting up to 1000 s for what the command left running: sh (pid" in \
        child.stderr.readline()
    (workdir / "go").write_text("\n")
    finish(child)
    assert plain(mount, 'ls "$1"') == "late\n"


@pytest.mark.parametrize("where, named", [('"$1"', True), ("/", False)])
def test_it_names_what_remains_and_kills_nothing(mount, where, named):
    done = shell(mount, f'touch "$1/f"; cd {where}; sleep 1000 > /dev/null 2>&1 & echo $!',
                 "--linger", "0.3" if named else "1000")
    assert (f"(pid {int(done.stdout)})" in done.stderr) == named and (mount / "f").exists()
    os.kill(int(done.stdout), signal.SIGKILL)


def test_a_signal_ends_that_wait_and_commits_nothing(mount):
    child = start_shell(mount, 'cd "$1"; touch f; sleep 1000 > /dev/null 2>&1 & echo ready',
                        "--linger", "1000")
    child.stderr.readline()
    child.terminate()
    finish(child, 128 + signal.SIGTERM)
    os.killpg(child.pid, signal.SIGKILL)
    wait_until_idle(mount)
    assert os.listdir(mount.path) == []


@pytest.mark.bulk
def test_git_s_automatic_gc_leaves_no_litter(mount):
    plain(mount, 'cd "$1"; git init -q; git config gc.autoPackLimit 1; '
                 'git config maintenance.strategy gc')
    for number in range(4):
        plain(mount, f'cd "$1"; for n in a b; do echo {number} > $n; git add $n; '
                     f'{GIT} -c gc.auto=0 commit -qm $n; git repack -q; done')
        shell(mount, f'cd "$1"; {GIT} commit -q --allow-empty -m run', "--linger", "100")
        assert plain(mount, 'cd "$1/.git"; find . -name "*.lock" -o -name gc.pid') == ""
        assert len(list((mount / ".git/objects/pack").glob("*.pack"))) == 1
