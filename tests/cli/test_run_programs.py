"""Unmodified programs inside `pactfs run`, by absolute paths, as root and as an ordinary user."""

import os
import signal
from pathlib import Path

import pytest

from cli.helpers import Terminal, plain, shell, start_shell, wait_until_idle
from harness import assert_same_tree, describe_tree, run, wait_until

GIT = 'git -C "$1/repo" -c user.name=test -c user.email=test@example.invalid'
SEED = 'mkdir -p "$1/d/e"; for i in 1 2 3; do seq ${i}000 > "$1/d/e/$i"; done; echo kept > "$1/f"'
HAVOC = 'rm -rf "$1/d"; echo lost > "$1/f"; head -c 8M /dev/urandom > "$1/big"; '


@pytest.fixture
def mount(mounts, anyone, workdir, monkeypatch):
    monkeypatch.setenv("HOME", str(workdir))
    return mounts(user=anyone, max_size="256M")


def tree_of(mount):
    return mount.call(describe_tree, mount.path)


def fail_then_commit(mount, script):
    before = tree_of(mount)
    shell(mount, script + "; exit 3", status=3)
    assert_same_tree(before, tree_of(mount))
    shell(mount, script)
    committed = tree_of(mount)
    assert_same_tree(committed, tree_of(mount.remount()))


@pytest.fixture
def unharmed(mount):
    """Gives the check that the tree is as it was, with no lock or page left over."""
    plain(mount, SEED)
    before = tree_of(mount.remount())
    used = mount.status()["space"]["used"]

    def check():
        wait_until_idle(mount)
        assert_same_tree(before, tree_of(mount))
        wait_until(lambda: mount.status()["space"]["used"] <= used + 16 * 4096, "the pages")

    return check


def test_git(mount):
    plain(mount, f'''git init -q -b main "$1/repo"; cp -r /usr/include/asm-generic "$1/repo"
        {GIT} add .; {GIT} commit -qm one; {GIT} checkout -qb other
        {GIT} rm -qr 'asm-generic/s*'; {GIT} commit -qm two''')
    fail_then_commit(mount, f'''{GIT} checkout -q main; echo more > "$1/repo/new"
        {GIT} add .; {GIT} commit -qm three''')
    checks = f"{GIT} fsck --strict; {GIT} status --short; {GIT} log --format=%s"
    assert plain(mount, checks) == "three\none\n"


def test_parallel_build(mount):
    plain(mount, r'''cd "$1"; for i in 1 2 3 4; do echo "int f$i(void) { return $i; }" > $i.c; done
        echo 'int f1(), f2(), f3(), f4(); int main() { return f1()+f2()+f3()+f4() - 10; }' > sum.c
        echo 'sum: sum.o 1.o 2.o 3.o 4.o' > Makefile''')
    fail_then_commit(mount, 'make -s -j4 -C "$1"; "$1/sum"')
    plain(mount, 'make -q -C "$1"; "$1/sum"')


def test_sqlite_in_wal_mode(mount):
    plain(mount, 'sqlite3 "$1/db" "pragma journal_mode=wal; create table t(n)"')
    fail_then_commit(mount, '''
        insert() { { echo .timeout 60000; seq -f 'insert into t values(%g);' 50; } | sqlite3 "$1"; }
        insert "$1/db" & insert "$1/db"; wait $!''')
    checks = "pragma journal_mode; pragma integrity_check; select count(*) from t"
    assert plain(mount, f'sqlite3 "$1/db" "{checks}"') == "wal\nok\n100\n"


def test_rm_rf(mount):
    plain(mount, 'cp -r /usr/include/linux/netfilter "$1/a"; ' + SEED)
    fail_then_commit(mount, 'rm -rf "$1"/*; test -z "$(ls -A "$1")"')
    assert list(tree_of(mount)) == ["."]


@pytest.mark.parametrize("status", [0, 1])
def test_interactive_shell(mount, status):
    terminal = Terminal("pactfs", "run", mount.path, "--", "bash", "--norc", user=mount.user,
                        env={"PS1": "prompt> ", "TERM": "dumb"})
    terminal.expect("prompt> ")
    terminal.type(f"touch {mount / 'typed'}; sh -c 'echo as$0; exec sleep 600' leep\n")
    terminal.expect("asleep")
    terminal.type("\x1a")
    terminal.expect("Stopped")
    terminal.type("kill -9 %1; wait %1; sh -c 'echo as$0; exec sleep 600' leep\n")
    terminal.expect("asleep")
    terminal.type("\x03")
    terminal.expect("prompt> ")
    assert plain(mount, 'ls "$1"') == ""
    terminal.type(f"exit {status}\n")
    assert terminal.wait() == status
    assert plain(mount, 'ls "$1"') == ("" if status else "typed\n")


def test_failure(mount, unharmed):
    shell(mount, HAVOC + "false", status=1)
    unharmed()


def test_ctrl_c(mount, unharmed):
    terminal = Terminal("pactfs", "run", mount.path, "--", "sh", "-ec",
                        HAVOC + "echo ready; read _", "sh", mount.path, user=mount.user)
    terminal.expect("ready")
    terminal.type("\x03")
    assert terminal.wait() == -signal.SIGINT
    unharmed()


def test_kill_9_of_run(mount, unharmed):
    # The grandchild lives on, with a file of the view open, and must keep nothing alive.
    child = start_shell(mount, HAVOC + 'sleep 600 >> "$1/f" 2>&1 & echo ready; read _')
    child.kill()
    assert child.stdout.read() == "", "the command ends with run"
    unharmed()
    os.killpg(child.pid, signal.SIGKILL)


def test_daemon_crash(mount, unharmed):
    child = start_shell(mount, HAVOC + "echo ready; read _")
    mount.sync()
    mount.kill()
    assert "daemon has gone" in child.communicate("\n")[1] and child.returncode == 125
    mount.allow_log("recover|clean")
    mount.start()
    unharmed()


def test_what_a_user_namespace_does_to_ssh_and_groups(mounts, user, system):
    mount = mounts(user=user)
    Path("/etc/ssh/ssh_config.d/site.conf").write_text("Compression no\n")
    with open("/etc/group", "a") as groups:
        groups.write("team:x:4321:daemon\n")
    shared = mount.image.parent / "shared"
    shared.touch(0o040)
    os.chown(shared, 0, 4321)

    def as_member(script, **options):
        return run("setpriv", f"--reuid={user.uid}", f"--regid={user.gid}", "--groups=4321",
                   "sh", "-ec", f'cd "$0"; {script}', mount.path, **options)

    # -G only prints the configuration.
    assert "Bad owner" in as_member("pactfs run -- ssh -G example.invalid", status=255).stderr
    as_member("pactfs run -- ssh -F none -G example.invalid")
    as_member(f"touch f; pactfs run -- cat {shared}")
    as_member("pactfs run -- chgrp team f", status=1)
    as_member("pactfs run --no-namespace -- chgrp team f; test $(stat -c %G f) = team")
    as_member("mkdir d; chgrp team d; chmod g+s d; pactfs run -- touch d/f;"
              "test $(stat -c %G d/f) = team")
