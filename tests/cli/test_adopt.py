"""pactfs adopt and eject."""

import json
import os
import re
import shutil
import signal
import subprocess

import pytest

from cli.helpers import AWKWARD, Terminal, refused, run_script
from cli.places import Place
from harness import MIB, assert_same_tree, describe_tree, pactfs, run, spawn, wait_until
from harness.sandbox import is_mounted
from snapshots.helpers import populate

NO_LEAK_CHECK = {"ASAN_OPTIONS": "detect_leaks=0"}  # it cannot work under strace


def test_there_and_back_with_every_kind_of_file(places, anyone, rng):
    place = places(anyone, AWKWARD)
    place.shell("rm link")
    anyone.call(populate, place.path, rng, anyone)
    tree = place.tree()
    report = json.loads(place.do("adopt", "--json").stdout)
    assert is_mounted(place.path) and report["files"] == len(tree) - 1 and report["unit"] is None
    assert_same_tree(tree, place.tree())
    assert_same_tree(tree, place.tree(place.home / "original"))
    assert place.status()["options"].items() >= {"history": "all", "max_append": 5}.items()

    place.shell("rm -r src; echo later > new; cp big clone")
    tree = place.tree()
    kept = json.loads(place.do("eject", "--json").stdout)["kept_hex"]
    assert not is_mounted(place.path) and not place.home.exists()
    assert_same_tree(tree, place.tree())
    pactfs("fsck", os.fsdecode(bytes.fromhex(kept)) + "/image")
    place.do("adopt")
    place.do("eject")
    assert len(os.listdir(place.parent)) == 3


GIT = """
git init -q my\\ code; cd my\\ code; mkdir src; echo 1 > src/a; git add .
git -c user.name=n -c user.email=n@example.invalid commit -qm first
"""


@pytest.mark.parametrize("heeded", [True, False])
def test_the_shell_that_is_left_behind_is_told(workdir, syslog, user, heeded):
    follow = 'cd "$PWD"' if heeded else ":"
    said = run_script(GIT + f"""
        pactfs adopt . > ../said; {follow}
        pactfs run -- rm -rf src
        test ! -e "$PWD/src"
        pactfs undo
        {"cd ..; pactfs umount my*; cd my*" if heeded else "pactfs umount ."}
        pactfs mount .; {follow}
        pactfs eject .; cd "$PWD"
        test -z "$(git status --porcelain)" -a -e src/a
        eval "$(sed -n 's/.*run: \\(rm .*\\)\\/original/\\1-ejected/p' ../said)"
        test "$(ls -A ..)" = "my code
said"
        """, workdir / "home", user).stderr
    hints = re.findall(r"^pactfs: your shell is (.*); run: cd \"\$PWD\"$", said, re.M)
    assert len(hints) == 3 if heeded else len(hints) > 5


def test_a_shell_beneath_the_mount_or_in_a_dead_one_is_taken_along(place):
    place.do("adopt")
    place.do("umount")
    said = place.shell("""export PWD; pactfs mount .; pactfs run -- touch one
                          cd "$PWD"; pactfs umount --force .; pactfs mount "$PWD"
                          pactfs run -- touch two""").stderr
    assert said.count("so this acts on the new one") == 3
    assert {"one", "two"} <= place.tree().keys()


def test_one_who_means_to_be_in_the_original_is_left_there(place):
    place.do("adopt")
    original = place.home / "original"
    said = pactfs("run", "--", "rm", "big", cwd=original, env={"PWD": place.path}, user=place.user,
                  status=125).stderr
    assert "your shell" not in said and "pactfs adopt" in said
    assert "big" in place.tree()


def test_unmounted_it_refuses_writes_and_says_what_to_run(places, anyone):
    place = places(anyone)
    place.do("adopt", "-o", "lock_timeout=7")
    place.do("umount")
    run("touch", place.path / "stray", user=anyone, status=1)
    assert "pactfs mount" in place.shell("cat *").stdout
    place.refuses("status", saying=["not mounted", "pactfs mount DIR"])
    assert place.do("mount", "-o", "poll=0").stderr == ""
    assert place.status()["options"].items() >= {"lock_timeout": 7, "history": "all",
                                                 "poll": 0}.items()
    assert "already mounted" in place.do("mount").stderr
    os.kill(place.status()["pid"], signal.SIGKILL)
    wait_until(lambda: "daemon has gone" in place.do("status", status=None).stderr)
    place.do("mount")
    place.do("umount")
    run("touch", place.path / "stray", user=anyone, status=1)
    place.do("eject")
    place.shell("touch stray; test -e big")


def test_roots_adoption_lets_the_owner_in(places, user):
    place = places(user)
    pactfs("adopt", place.path)
    place.shell("echo 2 >> src/main.c; pactfs run -- rm big; pactfs undo")
    place.refuses("eject", saying="belongs to user 0")
    pactfs("eject", place.path)


@pytest.mark.parametrize("command", ["adopt", "eject"])
@pytest.mark.parametrize("script, saying", [
    ("exec 3< big; cd /", "has open 'big'"),
    ("cd src", "works in 'src'"),
    ("cp /bin/sleep nap; cd /; echo; exec $OLDPWD/nap 60", "runs or maps 'nap'"),
])
def test_programs_that_use_it_are_named(place, command, script, saying):
    if command == "eject":
        place.do("adopt")
    program = spawn("sh", "-ec", script + "; echo; exec sleep 60", user=place.user, cwd=place.path,
                    stdout=subprocess.PIPE)
    program.stdout.readline()
    wait_until(lambda: "sh" not in os.readlink(f"/proc/{program.pid}/exe").rpartition("/")[2])
    place.refuses(command, saying=[saying, f"(pid {program.pid})"])
    assert is_mounted(place.path) == (command == "eject")
    program.kill()
    program.wait()
    place.do(command)


def paused_at(place, command, call, number=1):
    """The command, stopped just after that system call."""
    trace = place.parent.parent / "trace"
    child = spawn("strace", "-o", trace, "-e", f"trace={call}", "-e",
                  f"inject={call}:signal=STOP:when={number}", "pactfs", command, place.path,
                  user=place.user, env=NO_LEAK_CHECK, stdout=subprocess.PIPE,
                  stderr=subprocess.PIPE)
    wait_until(lambda: trace.exists() and "stopped by SIGSTOP" in trace.read_text())
    return child


@pytest.mark.parametrize("call, number, script", [
    ("linkat", 1, "printf X | dd of=big conv=notrunc status=none; touch -r link big"),
    ("linkat", 1, "touch src/new"),
    ("mkdirat", 1, "rm src/main.c"),
    ("mkdirat", 1, "chmod 600 big"),
    ("renameat2", 2, "echo 2 >> ../.project.pactfs/original/src/main.c"),
])
def test_a_change_meanwhile_is_noticed_and_kept(place, call, number, script):
    child = paused_at(place, "adopt", call, number)
    place.refuses("adopt", saying="is at work on it")
    place.shell(script)
    tree = place.tree(place.home / "original" if call == "renameat2" else None)
    os.killpg(child.pid, signal.SIGCONT)
    said = child.communicate()[1]
    assert child.returncode == 1 and "has changed meanwhile" in said, said
    place.assert_untouched(tree)


def test_so_is_one_while_the_mount_starts(place):
    child = paused_at(place, "adopt", "pipe2")
    place.shell("echo 2 >> ../.project.pactfs/original/src/main.c")
    os.killpg(child.pid, signal.SIGCONT)
    said = child.communicate()[1]
    assert child.returncode == 1 and "src/main.c: has changed" in said and "is only in" in said
    assert is_mounted(place.path) and (place.home / "original/src/main.c").read_text() == "1\n2\n"


def test_a_copy_that_differs_is_not_used(place):
    tree = place.tree()
    child = paused_at(place, "adopt", "linkat")
    with open(place.home / "image", "r+b") as image:
        image.seek(image.read().rindex(b"19999\n"))
        image.write(b"2")
    os.killpg(child.pid, signal.SIGCONT)
    assert "big: cannot be compared" in child.communicate()[1]
    place.assert_untouched(tree)

    place.do("adopt")
    os.unlink(place.parent.parent / "trace")
    child = paused_at(place, "eject", "syncfs")
    with open(place.home / "copy/big", "r+b") as copy:
        copy.write(b"2")
    os.killpg(child.pid, signal.SIGCONT)
    said = child.communicate()[1]
    assert "big: differs from its copy, in its contents" in said and "mounted again" in said
    assert_same_tree(tree, place.tree())


CHANGING_CALLS = """mkdir mkdirat fsync linkat renameat renameat2 unlinkat fchmod syncfs
    pwrite64""".split()


@pytest.mark.bulk
@pytest.mark.parametrize("command", ["adopt", "eject"])
def test_killed_at_any_step_it_leaves_a_whole_copy_and_finishes(place, command):
    kills = 0
    for call in CHANGING_CALLS:
        for number in range(1, 100):
            if command == "eject":
                place.do("adopt")
                place.shell(f"echo {call} {number} > latest")
            tree = place.tree()
            status = run("strace", "-o/dev/null", f"--inject={call}:signal=KILL:when={number}",
                         "pactfs", command, place.path, user=place.user, env=NO_LEAK_CHECK,
                         status=None).returncode
            if "big" in place.tree():
                assert_same_tree(tree, place.tree())
            elif command == "adopt":
                assert_same_tree(tree, place.tree(place.home / "original"))
            again = place.do(command, status=None)
            assert again.returncode == 0 or "is an ordinary directory" in again.stderr
            assert is_mounted(place.path) == (command == "adopt")
            assert_same_tree(tree, place.tree())
            if command == "adopt":
                assert sorted(os.listdir(place.home)) == ["image", "options", "original"]
                place.do("eject")
            shutil.rmtree(f"{place.home}-ejected")
            assert os.listdir(place.parent) == ["project"]
            if not status:
                break
            kills += 1
    assert kills > 10


def test_half_adopted_it_does_not_mount(place):
    child = paused_at(place, "adopt", "renameat2", 2)
    os.killpg(child.pid, signal.SIGKILL)
    child.wait()
    for command in "mount", "eject":
        wait_until(lambda: "run 'pactfs adopt' on it again" in place.do(command, status=1).stderr)


def test_room_is_checked_first(workdir, syslog, user):
    run("mount", "--mkdir", "-t", "tmpfs", "-o", "size=100M", "tmpfs", workdir / "small")
    place = Place(workdir / "small/parent", user)
    place.shell("head -c 40M /dev/urandom > big")
    tree = place.tree()
    place.refuses("adopt", saying=["a copy takes about 72.", "60.0 MiB free"])
    place.assert_untouched(tree)
    place.shell("truncate -s 10M big")
    place.do("adopt")
    place.shell("for n in 1 2 3 4 5 6 7 8; do cp big $n; done")
    place.refuses("eject", saying=["a copy takes about 90.", "mounted again"])
    place.shell("rm ?")
    place.do("eject")


@pytest.mark.parametrize("script, saying", [
    ("chmod 0 src/main.c", "src/main.c: cannot be read"),
    ("mkdir .pactfs", "keeps that name"),
    ("chmod 555 .", "without permission to write"),
    ("chmod 555 ..", "must lie beside"),
])
def test_what_cannot_be_adopted_stays_as_it_is(place, script, saying):
    place.shell(script)
    tree = describe_tree(place.path)
    place.refuses("adopt", saying=saying)
    assert os.listdir(place.parent) == ["project"]
    assert_same_tree(tree, place.path)


def test_mounts_and_other_mistakes(place, mount):
    place.refuses("eject", saying="ordinary directory")
    refused("mount", place.path, saying="both IMAGE and DIR", status=2)
    refused("adopt", place.path, "-o", "histry=off", saying="did you mean", status=2)
    refused("adopt", place.path / "big", saying="Not a directory")
    refused("adopt", mount.path, saying="on a pactfs mount already")
    refused("eject", mount.path, saying="pactfs export")
    run("mount", "-t", "tmpfs", "tmpfs", place.path / "src")
    place.refuses("adopt", saying="a filesystem is mounted on 'src'")
    refused("adopt", place.path / "src", saying="is a mount point")
    assert os.listdir(place.parent) == ["project"]


def test_a_mount_that_fails_rolls_it_back(place):
    tree = place.tree()
    place.refuses("adopt", "-o", "max_size=1M", saying=["can only be raised", "it is as it was"])
    place.assert_untouched(tree)


def test_an_image_that_is_left_over_or_foreign_is_never_touched(place, other_user):
    place.do("adopt")
    place.do("umount")
    run("sh", "-c", "mv project renamed; mkdir project", cwd=place.parent)
    place.user.own(place.path)
    refused("mount", place.parent / "renamed", user=place.user, saying="moved or renamed")
    place.refuses("adopt", saying="may hold its only copy")
    other_user.own(place.home)
    place.refuses("adopt", saying=f"belongs to user {other_user.uid}")
    assert sorted(os.listdir(place.home)) == ["image", "options", "original"]


def test_eject_waits_for_work_that_a_copy_would_lack(place):
    place.do("adopt")
    view = place.do("begin").stdout.strip()
    place.refuses("eject", saying="a transaction is open")
    pactfs("abort", view, user=place.user)
    place.shell("pactfs run --in t -- touch new; mkdir -p shut/in; chmod 0 big shut")
    place.refuses("eject", saying="named transactions")
    place.do("umount")
    place.refuses("eject", saying="named transactions")
    place.do("mount")
    place.shell("pactfs commit t")
    place.do("eject")
    assert (place.path / "new").exists() and (place.path / "shut/in").exists()


def test_progress_shows_on_a_terminal(place):
    (place.path / "large").write_bytes(os.urandom(3 * MIB))
    terminal = Terminal("strace", "-o", "/dev/null", "-e", "inject=pread64:delay_exit=40ms",
                        "pactfs", "adopt", place.path, user=place.user, env=NO_LEAK_CHECK)
    terminal.expect("comparing: ")
    terminal.expect("%)")
    terminal.expect("rm -rf")
    assert terminal.wait() == 0


def test_the_unit_comes_and_goes(places, user):
    """tests/kernels/system tries it under systemd."""
    place = places(user, 'a "b" %h $x \\')
    env = {"HOME": place.parent, "XDG_CONFIG_HOME": place.parent / "elsewhere",
           "XDG_RUNTIME_DIR": ""}
    done = place.do("adopt", "--at-login", "--json", env=env)
    assert "next login" in done.stderr and is_mounted(place.path)
    units = place.parent / ".config/systemd/user"
    (link,) = (units / "default.target.wants").iterdir()
    assert str(link.resolve()) == json.loads(done.stdout)["unit"]
    assert r'/a \"b\" %%h $x \\"' in link.read_text()
    place.do("eject", env=env)
    assert [path.name for path in units.rglob("*")] == ["default.target.wants"]
    refused("adopt", "--at-login", places(user, AWKWARD).path, user=user, env=env,
            saying="control characters")
