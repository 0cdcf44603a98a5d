"""sessions=strict: an open file is locked, and a killed writer is rolled back."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import run, spawn, wait_until
from plain.support import opened


@pytest.fixture
def mount(mounts):
    mount = mounts("sessions=strict")
    (mount / "f").write_text("old")
    return mount


def blocked(mount, script):
    """Starts a script, and waits until it is queued for f."""
    child = spawn("sh", "-ec", script, cwd=mount.path, stdout=subprocess.PIPE)
    wait_until(lambda: any(edge["resource"] == "open" and edge["path"] == "f"
                           for edge in mount.locks()["waits_for"]), f"{script!r} to wait")
    return child


def half_way(mount, name):
    writer = spawn("sh", "-c", f"exec 3> {name}; printf half >&3; echo; read _; exit 3",
                   cwd=mount.path, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert writer.stdout.readline() == "\n"
    return writer


def test_a_reader_waits_for_the_whole_file(mount):
    with opened(mount / "f", os.O_WRONLY | os.O_TRUNC) as fd:
        os.write(fd, b"half")
        reader = blocked(mount, "cat f")
        os.write(fd, b" and half")
    assert reader.communicate()[0] == "half and half"


def test_a_writer_waits_for_a_reader(mount):
    with opened(mount / "f", os.O_RDONLY) as fd:
        writer = blocked(mount, "printf new > f")
        assert os.read(fd, 10) == b"old"
    assert writer.wait() == 0
    assert (mount / "f").read_text() == "new"


def test_readers_share(mount):
    with opened(mount / "f", os.O_RDONLY):
        assert run("cat", mount / "f").stdout == "old"


def test_a_process_does_not_block_itself(mount):
    with opened(mount / "f", os.O_RDONLY) as reader, opened(mount / "f") as writer:
        os.write(writer, b"new")
        assert os.read(reader, 10) == b"new"
        with ThreadPoolExecutor() as threads:
            assert threads.submit((mount / "f").read_text).result() == "new"


def test_a_wait_ends_at_the_lock_timeout(mount):
    mount.remount("sessions=strict,lock_timeout=0.2")
    with opened(mount / "f"):
        assert "busy" in run("cat", mount / "f", status=1).stderr
    mount.wait_for_log(rf"\b{os.getpid()}\b")


def test_a_signal_frees_a_waiter(mount):
    with opened(mount / "f"):
        reader = blocked(mount, "exec cat f")
        reader.terminate()
        assert reader.wait() == -signal.SIGTERM
        assert mount.locks()["waits_for"] == []


def test_read_modify_write_loses_no_update(mount):
    (mount / "f").write_text("0")
    script = """if True:
        import os
        for _ in range(100):
            fd = os.open("f", os.O_RDWR)
            os.pwrite(fd, b"%d" % (int(os.read(fd, 10)) + 1), 0)
            os.close(fd)
    """
    workers = [spawn(sys.executable, "-Sc", script, cwd=mount.path) for _ in range(4)]
    assert [worker.wait() for worker in workers] == [0] * 4
    assert (mount / "f").read_text() == "400"


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.parametrize("name", ["f", "new"])
def test_a_killed_writer_is_rolled_back(mount, name, number):
    writer = half_way(mount, name)
    writer.send_signal(number)
    writer.wait()
    mount.wait_for_log("rolled back")
    for _ in range(2):
        assert (mount / "f").read_text() == "old"
        assert os.listdir(mount.path) == ["f"]
        wait_until(lambda: not (mount / "new").exists(), "the name to go")
        mount.remount()


def test_a_writer_that_exits_with_the_file_open_commits(mount):
    writer = half_way(mount, "f")
    writer.communicate()
    assert writer.returncode == 3
    assert (mount / "f").read_text() == "half"


def test_with_shared_sessions_a_killed_writer_commits(mount):
    mount.remount("sessions=shared")
    writer = half_way(mount, "f")
    writer.kill()
    writer.wait()
    assert (mount.remount() / "f").read_text() == "half"
