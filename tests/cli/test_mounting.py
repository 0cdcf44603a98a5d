"""The daemon in the background, and `umount`."""

import fcntl
import json
import os
import signal
import subprocess

import pytest

from cli.helpers import AWKWARD, begin, refused
from harness import pactfs, run, spawn, wait_until
from harness.ioctl import directory
from harness.sandbox import is_mounted, mount_table


def status_of(path, **options):
    return json.loads(pactfs("status", path, "--json", **options).stdout)


def assert_free(image):
    with open(image, "r+b") as file:
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


@pytest.mark.parametrize("name", ["with space, comma\\", AWKWARD], ids=["comma", "awkward"])
def test_create_work_unmount_and_mount_again(workdir, syslog, anyone, name):
    image, path = workdir / f"{name},ro.img", workdir / name
    for text in "first", "second":
        pactfs("mount", "--create", image.name, path.name, "-o", "max_size=8M", cwd=workdir,
               user=anyone)
        view = pactfs("begin", path, user=anyone).stdout.removesuffix("\n")
        pactfs("abort", view, user=anyone)
        pactfs("run", path, "--", "sh", "-c", f"echo {text} >> log", user=anyone, cwd=path)
        log = run("cat", path / "log", user=anyone).stdout
        status = status_of(path, user=anyone)
        assert status.get("image_hex", status["image"].encode().hex()) == bytes(image).hex()
        assert "\x1b" not in pactfs("status", path, user=anyone).stdout
        pactfs("umount", path, user=anyone)
        assert_free(image)
        assert not is_mounted(path)
    assert log == "first\nsecond\n"


def test_daemon_keeps_none_of_the_callers_descriptors(workdir, syslog):
    reader, writer = os.pipe()
    pactfs("mount", "--create", workdir / "i", workdir / "d", "-o", "max_size=8M",
           pass_fds=[writer])
    os.close(writer)
    with open(reader) as pipe:
        assert pipe.read() == ""
    pactfs("umount", workdir / "d")


def test_closed_standard_descriptors_do_not_become_the_image(workdir, syslog):
    run("sh", "-c", "pactfs mount --create i d -o max_size=8M <&- >&- 2>&-", cwd=workdir)
    (workdir / "d/file").write_text("kept")
    pactfs("umount", workdir / "d")
    pactfs("fsck", workdir / "i")


def test_daemon_logs_to_syslog(workdir, syslog):
    path = workdir / "d"
    pactfs("mount", "--create", workdir / "i", path, "-o", "max_size=8M,lock_timeout=0.05")
    pactfs("begin", path, "--lock", "wanted")
    run("mkdir", path / "wanted", status=1)
    line = wait_until(lambda: [line for line in syslog if "wanted" in line], "the log")[0]
    assert f"pactfs[{status_of(path)['pid']}]: {path}: " in line
    pactfs("umount", path, "--force")


def test_killed_daemon(workdir, syslog, anyone):
    image, path = workdir / "i", workdir / "d"

    def mount_and_kill():
        pactfs("mount", "--create", image, path, "-o", "max_size=8M", user=anyone)
        run("sh", "-c", "echo x >> file && pactfs sync .", user=anyone, cwd=path)
        os.kill(status_of(path, user=anyone)["pid"], signal.SIGKILL)
        wait_until(lambda: "has gone" in pactfs("status", path, user=anyone, status=None).stderr)

    mount_and_kill()
    mount_and_kill()
    assert "had died" in pactfs("umount", path, user=anyone).stderr
    assert not is_mounted(path)
    pactfs("export", image, workdir / "out")
    assert (workdir / "out/file").read_text() == "x\nx\n"


def test_busy_and_non_empty_mount_points(mounts, workdir, syslog):
    first, second = mounts(max_size="8M"), mounts(max_size="8M", start=False)
    refused("mount", second.image, first.path, saying=[str(first.image), "already mounted"])
    refused("mount", first.image, second.path, saying=f"process {first.daemon.pid}")
    (second / "hidden").touch()
    assert "hidden until you unmount" in pactfs("mount", second.image, second.path).stderr
    pactfs("umount", second.path)
    assert (second / "hidden").exists()


def test_umount_refuses_while_a_transaction_is_open(mount):
    view = begin(mount)
    (view / "draft").touch()
    (mount / "kept").touch()
    refused("umount", mount.path, saying=[f"transaction {view.name}", "--force"])
    mount.stop("--force")
    assert_free(mount.image)
    assert os.listdir(mount.start().path) == ["kept"]


def test_umount_outwaits_a_mount_that_is_busy_for_a_moment(mount):
    # LeakSanitizer cannot work under a tracer.
    untraced = {"ASAN_OPTIONS": os.environ["ASAN_OPTIONS"] + ":detect_leaks=0"}
    done = run("strace", "-e", "trace=umount2", "-e", "inject=umount2:error=EBUSY:when=1..3",
               "pactfs", "umount", mount.path, env=untraced)
    assert done.stderr.count("EBUSY") == 3 and not is_mounted(mount.path)
    mount.wait()


def test_a_forced_umount_does_not_blame_a_failing_helper_on_a_busy_mount(mounts, workdir, user):
    mount = mounts(user=user)
    (workdir / "fusermount3").symlink_to("/bin/false")
    refused("umount", mount.path, "--force", user=user, saying="fusermount3 could not",
            env={"PATH": f"{workdir}:{os.environ['PATH']}"})


def test_umount_refuses_while_busy(mounts, anyone):
    mount = mounts(user=anyone)
    script = "mkdir sub; echo old > file; echo; read _; exec 3> file; echo new >&3; echo; read _"
    child = spawn("sh", "-c", script, user=anyone, cwd=mount.path, stdin=subprocess.PIPE,
                  stdout=subprocess.PIPE, bufsize=1)
    child.stdout.readline()
    refused("umount", mount.path, user=anyone, saying=["busy", "--force"])
    refused("umount", mount / "sub", user=anyone, saying=f"the mount is at {mount.path}")
    child.stdin.write("\n")
    child.stdout.readline()
    refused("umount", mount.path, user=anyone, saying="'file' open for writing")
    mount.allow_log("file")
    mount.stop("--force")
    assert run("cat", mount.start() / "file", user=anyone).stdout == "old\n"


def test_umount_with_copies_of_the_mount(mount, workdir):
    (workdir / "twin").mkdir()
    run("mount", "--bind", mount.path, workdir / "twin")
    refused("umount", mount.path, saying="also mounted at")
    assert "outside the transaction" in pactfs("run", mount.path, "--", "true").stderr
    run("umount", workdir / "twin")
    elsewhere = spawn("unshare", "--mount", "sh", "-c", "echo; read _", stdin=subprocess.PIPE,
                      stdout=subprocess.PIPE)
    elsewhere.stdout.readline()
    mount.stop()
    assert_free(mount.image)


def test_daemon_unmounts_nothing_but_its_own_mount(mounts):
    mount = mounts(start=False)
    run("mount", "-t", "tmpfs", "tmpfs", mount.path)
    (mount / "beneath").touch()
    daemon = spawn("pactfs", "mount", "-f", mount.image, mount.path)
    wait_until(lambda: (mount.path, "fuse.pactfs") in mount_table(), "the mount")
    with directory(mount.path):
        pactfs("umount", mount.path, "--force")
    assert daemon.wait() == 0
    assert (mount / "beneath").exists()


def test_umount_fails_loudly_if_commits_are_not_durable(mounts):
    mount = mounts("commit_interval=1h")
    (mount / "late").write_text("in memory")
    mount.status()
    run("prlimit", "--pid", mount.daemon.pid, "--fsize=4096")  # now writes to the image fail
    mount.allow_log("read-only|not be durable")
    refused("sync", mount.path, saying="NOT be made durable")
    assert "FAILED" in pactfs("status", mount.path).stdout
    refused("umount", mount.path, saying=["NOT be made durable", "fsck"])
    mount.wait(1)
    assert not is_mounted(mount.path)


def test_read_only_mount(mount):
    (mount / "file").write_text("kept")
    mount.stop()
    before = mount.image.read_bytes()
    mount.start("ro")
    refused("run", mount.path, "--", "true", saying="--read-only", status=125)
    assert pactfs("run", mount.path, "--read-only", "--", "cat", mount / "file").stdout == "kept"
    mount.stop()
    assert mount.image.read_bytes() == before


def test_mount_says_what_was_rescued(mount, syslog):
    log = (mount / "log").open("w", buffering=1)
    log.write("a line\n")
    mount.stop("--force")
    with pytest.raises(OSError, match="not connected"):
        log.close()
    said = pactfs("mount", mount.image, mount.path).stderr
    pactfs("umount", mount.path)
    assert "1 file is in .pactfs/rescued" in said and "pactfs rescue" in said
