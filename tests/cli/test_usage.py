"""Help, and the mistakes that a new user makes."""

import json
import os
import re
import resource

import pytest

from cli.helpers import AWKWARD, COMMANDS, Terminal, refused
from harness import GIB, MIB, pactfs, run


def test_overview_lists_every_command():
    assert re.findall(r"^  ([a-z]+)  ", pactfs("--help").stdout, re.M) == COMMANDS
    assert pactfs(status=2).stderr == pactfs("help").stdout
    assert pactfs("help", "run").stdout == pactfs("run", "-h").stdout
    assert re.fullmatch(r"pactfs \d+\.\d+\.\d+\n", pactfs("--version").stdout)


@pytest.mark.parametrize("command", COMMANDS)
def test_usage_errors_point_to_help(command):
    status = {"fsck": 16, "scrub": 16, "turn": 1}.get(command, 2)
    needs_nothing = command in ("umount sync begin log undo redo turn status locks rescue scrub"
                                .split())
    words = ["--bogus"] if needs_nothing else []
    refused(command, *words, saying=f"pactfs {command} --help", status=status)
    refused(command, "--bogus", saying="'--bogus'", status=status)


@pytest.mark.parametrize("line, saying", [
    ("unmount d", "did you mean 'umount'"),
    ("stauts d", "did you mean 'status'"),
    ("frobnicate", "'pactfs --help' lists"),
    ("mkfs i --max_size 1G", "did you mean '--max-size'"),
    ("mkfs i --max-size", "needs an argument"),
    ("mkfs i --force=yes", "takes no argument"),
    ("mkfs i --forc", "did you mean '--force'"),
    ("mkfs i j", "unexpected argument 'j'"),
    ("mkfs i --max-size 10", "a bare number is bytes"),
    ("mkfs i --max-size 17T", "between 1 MiB and 16 TiB"),
    *((f"mkfs i --max-size {size}", "is not a size")
      for size in ["-1G", "G", "1e9", "0x10G", "inf", "1.G", "10X", "10GiBs", "0", "1,5G"]),
    (f"mkfs i --max-size {'9' * 40}", "too large"),
    ("mount --create i d -o sesions=strict", "did you mean 'sessions'"),
    ("mount --create i d -o sessions=lax", "not one of shared or strict"),
    ("mount --create i d -o scheduler", "needs a value"),
    ("mount --create i d -o ro=1", "takes no value"),
    ("mount --create i d -o lock_timeout=soon", "is not a duration"),
    ("mount --create i d -o cache_size=64", "less than 256 KiB"),
    ("mount --create i d -o poll=-1", "not a whole number"),
    ("mount --create i d -o fsname=x", "unknown mount option 'fsname'"),
    ("mount --create i d -o remount", "mount it again"),
    ("run d --retry -- true", "needs an argument"),
    ("run d --retry many -- true", "not a whole number"),
    ("run d --dry-run --review -- true", "exclude each other"),
    ("run d --read-only --lock a -- true", "takes no locks"),
    ("run d --isolation snapshot --lock a -- true", "takes no locks"),
    ("run d --optimistic --isolation read-committed -- true", "reads a snapshot"),
    ("begin d --isolation strong", "not one of serializable"),
    ("snapshot d create s", "not one of list, create, delete, restore or prune"),
    ("snapshot create d", "name is missing"),
])
def test_mistyped_command_line_changes_nothing(workdir, line, saying):
    refused(*line.split(), saying=saying, status=2, cwd=workdir)
    assert not list(workdir.iterdir())


@pytest.mark.parametrize("typed, size", [
    ("10G", 10 * GIB), ("10GiB", 10 * GIB), ("1.5g", 1536 * MIB), ("64 MB", 64 * MIB),
    ("8388608", 8 * MIB),
])
def test_sizes(mounts, typed, size):
    assert mounts(max_size=typed).status()["space"]["max_size"] == size


def test_mount_options_reach_the_daemon(mounts):
    mount = mounts("sessions=strict,scheduler=2pl,deadlock=wound-wait,lock_timeout=0.25,"
                   "commit_interval=500ms,max_session=2m,cache_size=1M,max_size=32M,"
                   "defaults,nofail,x-systemd.automount,,noatime,noexec", max_size="16M")
    status = json.loads(pactfs("status", mount.path, "--json").stdout)
    assert status["options"].items() >= dict(
        sessions="strict", scheduler="2pl", deadlock="wound-wait", lock_timeout=0.25,
        commit_interval=0.5, max_session=120, cache_size=MIB).items()
    assert status["space"]["max_size"] == 32 * MIB
    wanted = os.ST_NOATIME | os.ST_NOEXEC | os.ST_NOSUID | os.ST_NODEV
    assert os.statvfs(mount.path).f_flag & wanted == wanted


def test_nothing_overwrites_without_force(workdir, syslog):
    letter = workdir / "letter"
    letter.write_text("dear all")
    refused("mkfs", letter, saying=["letter", "--force"])
    refused("mount", "--create", letter, workdir / "d", saying=["letter", "not a pactfs"])
    assert letter.read_text() == "dear all"
    pactfs("mkfs", letter, "--force", "--max-size", "8M")
    pactfs("fsck", letter)


def test_failed_mkfs_leaves_no_file(workdir):
    run("pactfs", "mkfs", workdir / "image", status=1,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (MIB, MIB)))
    assert not (workdir / "image").exists()


def test_arguments_swapped_or_missing(mounts, workdir):
    mount = mounts(max_size="8M", start=False)
    refused("mount", mount.path, mount.image, saying="the image comes first")
    refused("mount", "--create", mount.path, workdir / "new.img", saying="the image comes first")
    assert not (workdir / "new.img").exists()
    refused("mount", mount.image, mount.image, saying="not a directory")
    refused("mount", workdir / "absent", mount.path, saying=["no such image", "--create"])
    refused("mount", mount.image, workdir / "absent", saying=["no such directory", "mkdir"])
    for command in "status", "sync", "locks", "umount", "begin":
        refused(command, mount.path, saying=["not on a pactfs mount", "pactfs mount"])
        refused(command, mount.image, saying="where the image is mounted")
    refused("run", mount.path, "--", "true", saying="not on a pactfs mount", status=125)
    refused("commit", mount.path, saying="not on a pactfs mount")


def test_no_fuse_device(workdir, syslog):
    os.unlink(workdir / "dev/fuse")
    refused("mount", "--create", workdir / "i", workdir / "d",
            saying=["/dev/fuse", "modprobe fuse", "pactfs export"])
    assert not (workdir / "i").exists()


def test_no_permission_on_the_fuse_device(workdir, syslog, user):
    os.chmod(workdir / "dev/fuse", 0o600)
    refused("mount", "--create", workdir / "i", workdir / "d", user=user,
            saying=["/dev/fuse", "no permission", "chmod 666"])


def test_what_an_ordinary_user_may_not_mount(mounts, user, system, workdir):
    mount = mounts(user=user, max_size="8M", start=False)
    with open("/etc/fuse.conf", "w") as config:
        config.write("#user_allow_other\n")
    refused("mount", mount.image, mount.path, "-o", "allow_other", user=user,
            saying="user_allow_other")
    (workdir / "roots").mkdir()
    refused("mount", mount.image, workdir / "roots", user=user, saying="one of your own")
    mount.start()
    refused("status", mount.path, saying=[f"user {user.uid}", "allow_other"])


def test_names_cannot_drive_the_terminal(workdir):
    message = refused("status", workdir / AWKWARD, saying=r"\x1b[31m\x0a\xff").stderr
    assert message.count("\n") == 1 and "\x1b" not in message


def test_long_work_shows_progress_on_a_terminal_only(mount):
    (mount / "big").write_bytes(os.urandom(2 * MIB))
    pactfs("snapshot", "create", mount.path, "s")
    slow = "pactfs backup . s | { head -c 1; sleep 0.6; cat; } > /dev/null"
    terminal = Terminal("sh", "-c", slow, cwd=mount.path)
    assert run("sh", "-c", slow, cwd=mount.path).stderr == ""
    terminal.expect("iB")
    terminal.expect("\r\x1b[K")
    assert terminal.wait() == 0


def test_lost_output_is_a_failure(mount):
    with open("/dev/full", "w") as full:
        refused("status", mount.path, stdout=full, saying="could not be written")
        refused("begin", mount.path, stdout=full, saying="could not be printed")
        refused("run", mount.path, "--review", "--", "touch", mount / "unseen", input="y\n",
                stdout=full, saying="could not be listed", status=125)
    assert mount.status()["transactions"] == [] and not list(mount.path.iterdir())
