"""Neither an image nor a write to an adopted directory is lost unnoticed."""

import json
import os
import signal
import socket
import subprocess
import threading

import pytest

from cli.helpers import refused, run_script
from harness import MIB, assert_same_tree, pactfs, run, spawn, wait_until
from harness.sandbox import is_mounted


def beside(place, script, **options):
    return run("sh", "-ec", script, user=place.user, cwd=place.parent, **options)


def waiting(*argv, **options):
    """A program that prints a line when it is ready, and then reads one."""
    child = spawn(*argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
                  **options)
    assert child.stdout.readline() == "\n", child.communicate()
    return child


@pytest.mark.parametrize("script", ["git init -q", "echo gitdir: elsewhere > .git"])
def test_inside_a_git_work_tree_it_is_refused(places, user, workdir, script):
    place = places(user, on=workdir / "top")
    run("sh", "-c", script, cwd=workdir / "top")
    place.shell("git init -q")
    tree = place.tree()
    place.refuses("adopt", saying=[f"git work tree {workdir / 'top'},", "git clean"])
    place.assert_untouched(tree)


@pytest.mark.parametrize("script", [
    "git init -q; git clean -fdq -e project || :",
    "rm -rf .project.pactfs || :",
    "rm .project.pactfs/image",
    "mkdir trash; mv .project.pactfs trash",
    "mv .project.pactfs/image stray",
])
def test_an_image_that_loses_its_name_is_put_back(place, syslog, script):
    place.do("adopt", "-o", "lock_timeout=7")
    place.shell("echo 2 > src/main.c; pactfs snapshot create kept")
    for count in 1, 2:
        beside(place, script)
        wait_until(lambda: sum("put back" in line for line in syslog) >= count, "it, unasked")
        beside(place, "rm -rf trash stray")
        place.shell(f"echo {count} > later; pactfs sync")
    tree = place.tree()
    place.do("umount")
    place.do("mount")
    assert_same_tree(tree, place.tree())
    assert place.status()["options"]["lock_timeout"] == 7
    assert "kept" in place.do("snapshot", "list").stdout


def test_it_follows_a_parent_that_is_renamed(place):
    place.do("adopt")
    moved = place.parent.rename(place.parent.with_name("moved"))
    run("rm", "-rf", moved / place.home.name, status=None)
    pactfs("sync", moved / "project", user=place.user)
    assert not place.parent.exists()
    moved.rename(place.parent)
    place.do("eject")
    assert (place.path / "big").exists()


def test_nothing_synced_is_lost_while_it_is_put_back(mounts, workdir, rng):
    image = workdir / "deep/down/image"
    image.parent.mkdir(parents=True)
    pactfs("mkfs", image)
    image.chmod(0o640)
    mount = mounts(image=image)
    mount.allow_log("put back")
    synced, done = {}, threading.Event()

    def write():
        while not done.is_set():
            name, data = str(len(synced)), rng.randbytes(rng.choice([10, 9000, MIB // 4]))
            with open(mount / name, "wb", buffering=0) as file:
                file.write(data)
                os.fsync(file.fileno())
            synced[name] = data

    writer = threading.Thread(target=write)
    writer.start()
    try:
        for _ in range(4):
            run("rm", "-rf", workdir / "deep", status=None)
            pactfs("sync", mount.path)
            count = len(synced)
            wait_until(lambda: len(synced) > count + 2)
    finally:
        done.set()
        writer.join()
    refused("fsck", image, saying="in use by process", status=None)
    mount.kill()
    mount.start()
    assert {name: (mount / name).read_bytes() for name in synced} == synced
    assert image.stat().st_mode & 0o777 == 0o640


def test_an_image_that_was_not_adopted_may_be_renamed(mount):
    moved = mount.image.rename(mount.image.with_name("moved"))
    pactfs("sync", mount.path)
    assert not mount.image.exists()
    moved.rename(mount.image)


def assert_loud(place, saying):
    for words in ["sync"], ["status"], ["umount"], ["umount", "--force"]:
        place.refuses(*words, saying=["LOST", saying, "pactfs eject"])
    assert saying in json.loads(place.do("status", "--json", status=1).stdout)["peril"]
    assert is_mounted(place.path)


def test_what_has_taken_its_name_is_left_alone(place):
    place.do("adopt")
    beside(place, "echo other > other; mv other .project.pactfs/image")
    place.shell("echo 2 > later")
    tree = place.tree()
    assert_loud(place, "another file")
    place.do("eject")
    assert_same_tree(tree, place.tree())
    assert (place.parent / ".project.pactfs-ejected/found-in-place-of-image-1").stat().st_size == 6


def test_where_it_may_not_be_put_back_it_is_once_it_may(place):
    place.do("adopt")
    run("sh", "-ec", "chmod 555 . .project.pactfs; rm -rf .project.pactfs", cwd=place.parent)
    assert_loud(place, "Permission denied")
    place.refuses("eject", saying="copy the files")
    place.parent.chmod(0o755)
    place.do("umount")
    place.do("mount")
    assert "big" in place.tree()


def test_without_room_for_the_image_eject_saves_the_files(places, user, workdir):
    run("mount", "--mkdir", "-t", "tmpfs", "-o", "size=100M", "tmpfs", workdir / "small")
    place = places(user, on=workdir / "small")
    place.do("adopt")
    place.shell("head -c 40M /dev/urandom > old; pactfs snapshot create s; rm old; echo > later")
    free = os.statvfs(place.parent)
    beside(place, f"fallocate -l {free.f_bavail * free.f_frsize - 30 * MIB} hog")
    beside(place, "rm -rf .project.pactfs")
    tree = place.tree()
    assert_loud(place, "free")
    assert "without the history" in place.do("eject").stderr
    assert_same_tree(tree, place.tree())


@pytest.mark.parametrize("start", [".", "src"])
def test_the_shell_that_stayed_behind_cannot_write(places, anyone, start):
    place = places(anyone)
    place.shell("mkdir -p fixed/in; chmod 555 fixed/in fixed")
    tree = place.tree()
    place.shell(f"""cd {start}; pactfs adopt '{place.path}'
        for name in new big main.c src/main.c ../src/main.c; do
            if echo lost >> $name; then exit 1; fi
        done""")
    assert_same_tree(tree, place.tree(place.home / "original"))


def test_nor_can_the_shell_of_one_whom_adopt_cannot_see(place):
    shell = waiting("sh", "-c", "echo; read _; echo lost >> main.c", cwd=place.path / "src")
    place.do("adopt")
    shell.communicate("\n")
    assert shell.returncode and (place.home / "original/src/main.c").read_text() == "1\n"


def test_nor_one_beside_a_directory_of_another_user(place):
    (place.path / "made-by-root/inside").mkdir(parents=True)
    said = place.shell("pactfs adopt .; if echo lost >> big; then exit 1; fi").stderr
    assert "shut" in said and (place.home / "original/src/main.c").exists()


@pytest.mark.parametrize("apart", [[], ["unshare", "--mount"]], ids=["here", "container"])
def test_a_bind_mount_of_it_is_a_user(place, workdir, apart):
    volume = workdir / "volume"
    volume.mkdir()
    holder = waiting(*apart, "sh", "-ec", 'mount --bind "$0/src" "$1"; echo; read _; umount "$1"',
                     place.path, volume)
    place.refuses("adopt", saying=f"'src' is also mounted at {volume}")
    holder.communicate("\n")
    place.do("adopt")


@pytest.mark.parametrize("script, saying", [("exec 3< big; cd /", "has open 'big'"),
                                            ("cd src", "works in 'src'")])
def test_a_program_that_came_by_another_path_is_named(place, workdir, script, saying):
    run("mount", "--mkdir", "--bind", place.parent, workdir / "alias")
    program = waiting("sh", "-ec", f"{script}; echo; read _", user=place.user,
                      cwd=workdir / "alias/project")
    place.refuses("adopt", saying=[saying, f"(pid {program.pid})"])


def test_a_writer_of_another_user_is_found(place):
    with open(place.path / "src/main.c", "a"):
        place.refuses("adopt", saying="cannot see is writing 'src/main.c'")
    place.do("adopt")


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM])
def test_a_listener_is_found_and_not_disturbed(places, anyone, kind):
    place = places(anyone)
    with socket.socket(socket.AF_UNIX, kind | socket.SOCK_NONBLOCK) as server:
        server.bind(str(place.path / "src/socket"))
        anyone.own(place.path / "src/socket")
        if kind == socket.SOCK_STREAM:
            server.listen()
        place.refuses("adopt", saying="listens on 'src/socket'")
        with pytest.raises(BlockingIOError):
            server.accept() if kind == socket.SOCK_STREAM else server.recv(1)
    place.do("adopt")


def test_a_home_restored_without_the_mount(workdir, syslog, user):
    run_script("""
        mkdir -p live/project; echo 1 > live/project/file
        pactfs adopt live/project -o lock_timeout=7; pactfs sync live/project
        rsync -ax live/ restored; rsync -ax live/ again; pactfs umount live/project
        pactfs mount restored/project
        grep 1 restored/project/file; pactfs status -v restored/project | grep 'lock_timeout *7'
        pactfs umount restored/project; test -e restored/project/NOT-MOUNTED.txt
        pactfs eject again/project; grep 1 again/project/file
        """, workdir / "home", user)


def test_it_says_how_to_delete_it(places, anyone):
    place = places(anyone)
    assert "to delete it" in place.do("adopt").stdout
    place.do("umount")
    beside(place, "rm -rf project", status=1)
    advice = (place.path / "NOT-MOUNTED.txt").read_text().splitlines()[-1]
    beside(place, advice.replace("NAME", "project"))
    assert os.listdir(place.parent) == []


def test_options_as_people_write_them(place):
    place.do("adopt")
    place.do("umount")
    options = place.home / "options"
    options.write_bytes(b"\xef\xbb\xbf# mine\r\n"
                        b"history=all, lock_timeout = 7 # why\r\n\r\npoll=0\r\n")
    place.do("mount")
    assert place.status()["options"].items() >= {"lock_timeout": 7, "poll": 0}.items()
    os.kill(place.status()["pid"], signal.SIGTERM)
    wait_until(lambda: not is_mounted(place.path))
    for line, saying in ("histry=all", "did you mean"), ("history_age=7", "needs a unit"):
        options.write_text(f"poll=0\n{line}\n")
        assert "Usage" not in place.refuses("mount", saying=[f"{options}:2: ", saying]).stderr


@pytest.mark.parametrize("option", ["history_age=7", "keep_rescued=1.5"])
def test_an_age_needs_a_unit(mounts, option):
    mount = mounts(start=False)
    refused("mount", mount.image, mount.path, "-o", option, saying="needs a unit", status=2)
    mount.start(f"{option}d,history_age=0")
