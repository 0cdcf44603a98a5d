"""The ways that people stop things, and what is there afterwards."""

import contextlib
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from harness import BUILD, MIB, ioctl, pactfs, run, spawn, wait_until
from harness.sandbox import MNT_DETACH, MNT_FORCE, is_mounted
from plain.support import libc, opened

NEVER = "commit_interval=1h"
REPLACE = os.O_WRONLY | os.O_CREAT | os.O_TRUNC


def start_script(script, mount, **options):
    """Returns once the script has printed a line."""
    child = spawn("sh", "-c", script, "sh", mount.path, user=mount.user, stdin=subprocess.PIPE,
                  stdout=subprocess.PIPE, **options)
    assert child.stdout.readline()
    return child


def start_writer(mount, numbers):
    """Writes these files, and keeps them by mappings: close() would wait for the daemon."""
    script = """if True:
        import ctypes, mmap, os, sys
        for number in range(int(sys.argv[2]), int(sys.argv[3])):
            fd = os.open(f"{sys.argv[1]}/{number}", os.O_RDWR | os.O_CREAT)
            os.write(fd, b"whole")
            assert ctypes.CDLL(None).mmap(None, ctypes.c_size_t(1), mmap.PROT_READ,
                                          mmap.MAP_SHARED, fd, ctypes.c_long(0)) != -1
            os.close(fd)
        print(flush=True)
        sys.stdin.read()"""
    child = spawn("/usr/bin/python3", "-c", script, mount.path, numbers.start, numbers.stop,
                  user=mount.user, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert child.stdout.readline()
    return child


def text_of(mount, name):
    return mount.call((mount / name).read_text)


def umount2(mount, flags):
    return libc.umount2(os.fsencode(mount.path), flags)


@contextlib.contextmanager
def stopped(mount):
    """Whatever happens meanwhile, the daemon learns of it only afterwards."""
    mount.daemon.send_signal(signal.SIGSTOP)
    tasks = Path(f"/proc/{mount.daemon.pid}/task")
    wait_until(lambda: all(") t " in (task / "stat").read_text().lower()
                           for task in tasks.iterdir()))
    try:
        yield
    finally:
        mount.daemon.send_signal(signal.SIGCONT)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_writer_that_is_stopped_with_the_daemon_keeps_its_whole_log(mounts, number):
    mount = mounts(NEVER + ",stop_timeout=60")
    writer = start_script('exec 3> "$1/log"; echo first >&3; echo; read _; echo last >&3;'
                          'exec 3>&-; echo state > "$1/state"', mount)
    mount.daemon.send_signal(number)
    mount.wait_for_log("stopping")
    writer.communicate("\n")
    assert writer.returncode == 0
    mount.wait()
    assert not is_mounted(mount.path)
    mount.start()
    assert (text_of(mount, "log"), text_of(mount, "state")) == ("first\nlast\n", "state\n")


def test_a_transaction_that_is_under_way_may_still_commit(mounts):
    mount = mounts("stop_timeout=60")
    with mount.begin() as txn:
        (txn / "f").write_text("data")
        mount.daemon.terminate()
        with pytest.raises(subprocess.TimeoutExpired):
            mount.daemon.wait(1.5)  # an idle one would be gone
    mount.wait()
    assert text_of(mount.start(), "f") == "data"


@pytest.mark.parametrize("how", ["timeout", "second Ctrl-C", "umount --force"])
def test_a_writer_that_does_not_finish_is_cut_off_and_its_work_kept_aside(mounts, how):
    mount = mounts("stop_timeout=0.2" if how == "timeout" else "stop_timeout=1h")
    mount.allow_log("rescue")
    (mount / "f").write_text("old")
    wait_until(lambda: not mount.status()["sessions"])
    with opened(mount / "f", REPLACE) as fd:
        os.write(fd, b"half")
        if how == "umount --force":
            mount.stop("--force")
        else:
            mount.daemon.send_signal(signal.SIGINT)
            mount.wait_for_log("stopping")
            if how != "timeout":
                mount.daemon.send_signal(signal.SIGINT)
            mount.wait()
    mount.start()
    assert (text_of(mount, "f"), text_of(mount, ".pactfs/rescued/f")) == ("old", "half")


@pytest.mark.quick
@pytest.mark.parametrize("how", ["-lf", "-f, then plain", "-l, then abort"])
def test_forcing_the_unmount_commits_no_half_written_file(mounts, anyone, workdir, how):
    mount = mounts(user=anyone)
    mount.allow_log("rescue")
    mount.call((mount / "f").write_text, "old")
    device = mount.call(os.stat, mount.path).st_dev
    writer = start_script('exec 3> "$1/f"; printf half >&3; echo; read _; printf rest >&3', mount,
                          stderr=subprocess.DEVNULL)
    with stopped(mount):
        if how == "-l, then abort":
            run("mount", "-t", "fusectl", "fusectl", control := workdir / "fs0/control",
                "--mkdir")
            assert umount2(mount, MNT_DETACH) == 0
            (control / str(os.minor(device)) / "abort").write_text("1")
        else:
            umount2(mount, MNT_FORCE | (MNT_DETACH if how == "-lf" else 0))
        writer.communicate("\n")
        assert writer.returncode != 0
        if how == "-f, then plain":
            assert umount2(mount, 0) == 0
    mount.wait()
    mount.start()
    assert (text_of(mount, "f"), text_of(mount, ".pactfs/rescued/f")) == ("old", "half")


def test_an_unmount_that_cannot_be_watched_counts_as_forced(mounts, workdir, monkeypatch):
    mount = mounts(start=False)
    mount.allow_log("rescue")
    (workdir / "bin").mkdir()
    (workdir / "bin/pactfs").write_text(
        "#!/bin/sh\nASAN_OPTIONS=$ASAN_OPTIONS:detect_leaks=0 exec strace -Df -o /dev/null "
        f'-e inject=fspick,inotify_init1:error=EMFILE {shutil.which("pactfs")} "$@"\n')
    (workdir / "bin/pactfs").chmod(0o755)
    with monkeypatch.context() as patch:
        patch.setenv("PATH", str(workdir / "bin"), prepend=os.pathsep)
        mount.start()
    (mount / "f").write_text("old")
    start_script('exec 3> "$1/f"; printf half >&3; echo; read _', mount)
    with stopped(mount):
        assert umount2(mount, MNT_FORCE | MNT_DETACH) == 0
    mount.wait()
    assert text_of(mount.start(), "f") == "old"


@pytest.mark.quick
@pytest.mark.parametrize("flags", [0, MNT_DETACH], ids=["plain", "lazy"])
def test_a_close_that_the_daemon_has_not_heard_of_survives_the_unmount(mounts, anyone, flags):
    mount = mounts(NEVER, user=anyone)
    writer = start_writer(mount, range(1))
    if flags:
        assert umount2(mount, flags) == 0
    with stopped(mount):
        writer.communicate("\n")
        assert flags or umount2(mount, 0) == 0
    mount.wait()
    assert text_of(mount.start(), "0") == "whole"


@pytest.mark.parametrize("then", ["fsync directory", "fsync file", "sync", "snapshot", "begin"])
def test_reading_ahead_does_not_let_a_later_call_overtake_the_close(mounts, then):
    mount = mounts(NEVER)
    (mount / "f").write_bytes(bytes(16 * MIB))
    (mount / "other").touch()
    for mark in b"ABCD":
        mount.remount()
        with opened(mount / "other") as other, ioctl.directory(mount.path) as top:
            with opened(mount / "f") as fd:
                os.pwrite(fd, bytes([mark]), 16 * MIB - 1)
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_SEQUENTIAL)
                for offset in range(0, 2 * MIB, MIB // 8):
                    os.pread(fd, MIB // 8, offset)
                os.posix_fadvise(fd, 4 * MIB, 2 * MIB, os.POSIX_FADV_WILLNEED)
            seen = mount / "f"
            if then == "snapshot":
                ioctl.IOC_SNAPSHOT(top, ioctl.VERSION, ioctl.CREATE, bytes([mark]))
                seen = mount / ".pactfs/snap" / chr(mark) / "f"
            elif then == "begin":
                begun = ioctl.IOC_BEGIN(top, ioctl.VERSION, ioctl.READ_ONLY, 0, 0, 0, 0, b"")
                seen = mount / f".pactfs/txn/{begun[5]}/f"
            else:
                sync = ioctl.IOC_SYNC if then == "sync" else os.fsync
                sync(other if then == "fsync file" else top)
                mount.kill()
                mount.start()
            with opened(seen, os.O_RDONLY) as fd:
                assert os.pread(fd, 1, 16 * MIB - 1)[0] == mark
        wait_until(lambda: not mount.status()["transactions"])


@pytest.mark.bulk
def test_more_closes_than_the_kernel_queues_come_before_a_sync(mounts, user):
    """A user's mount may have only so many requests in the background; the rest wait."""
    mount = mounts(NEVER, user=user)
    count = int(Path("/sys/module/fuse/parameters/max_user_bgreq").read_text()) + 2000
    each = 30_000  # well below the limit on a process's mappings
    writers = [start_writer(mount, range(count)[first:first + each])
               for first in range(0, count, each)]
    syncer = spawn("/usr/bin/python3", "-c", """if True:
        import os, signal, sys
        top = os.open(sys.argv[1], os.O_RDONLY)
        print(flush=True)
        sys.stdin.read()
        os.fsync(top)
        os.kill(int(sys.argv[2]), signal.SIGKILL)""", mount.path, mount.daemon.pid,
                   user=user, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert syncer.stdout.readline()
    with stopped(mount):
        for writer in writers:
            writer.communicate()
        syncer.stdin.close()
        wait_until(lambda: "request_wait_answer" in Path(f"/proc/{syncer.pid}/stack").read_text())
    mount.wait(-signal.SIGKILL)
    assert len(mount.start().call(os.listdir, mount.path)) == count


@pytest.fixture
def helper(workdir):
    """umount(8) finds it in /sbin, which has a layer over it until the test ends."""
    layer = workdir / "layer"
    run("mount", "--mkdir", "-t", "tmpfs", "tmpfs", layer)
    sbin = Path("/sbin").resolve()
    (layer / "umount.fuse.pactfs").write_bytes((BUILD / "tools/pactfs").read_bytes())
    (layer / "umount.fuse.pactfs").chmod(0o755)
    (layer / "rest").mkdir()
    run("mount", "--bind", sbin, layer / "rest")
    for path in (layer / "rest").iterdir():
        (layer / path.name).symlink_to(path.readlink() if path.is_symlink() else path)
    run("mount", "--bind", layer, sbin)
    yield
    assert libc.umount2(os.fsencode(sbin), MNT_DETACH) == 0


@pytest.mark.parametrize("who", ["root", "user", "root for the user"])
def test_umount_8_returns_when_the_host_is_free(mounts, helper, workdir, user, who):
    host = workdir / "host"
    flags = {} if who == "root" else dict(user=user)
    for _ in range(3):
        run("mount", "--mkdir", "-t", "tmpfs", "tmpfs", host)
        pactfs("mkfs", host / "image", **flags)
        mount = mounts(NEVER, image=host / "image", **flags)
        mount.call((mount / "f").write_bytes, bytes(8 * MIB))
        run("umount", mount.path, **(flags if who == "user" else {}))
        assert libc.umount(os.fsencode(host)) == 0 and mount.daemon.poll() is not None
        mount.wait()


def test_umount_8_keeps_its_meaning_with_the_helper(mount, helper, workdir):
    with ioctl.directory(mount.path):
        assert "busy" in run("umount", mount.path, status=32).stderr
    run("mount", "--mkdir", "--bind", mount.path, workdir / "twin")
    assert not run("umount", workdir / "twin").stderr
    holder = spawn("unshare", "--mount", "sh", "-c", "echo; read _", stdin=subprocess.PIPE,
                   stdout=subprocess.PIPE)
    holder.stdout.readline()
    assert "another mount namespace" in run("umount", mount.path).stderr
    assert mount.daemon.poll() is None
    holder.communicate("\n")
    mount.wait()
    with opened(mount.start() / "f") as fd:
        run("umount", "-l", mount.path)
        os.write(fd, b"late")
    mount.wait()
    assert text_of(mount.start(), "f") == "late"
    mount.kill()
    run("umount", mount.path)
    assert not is_mounted(mount.path)
