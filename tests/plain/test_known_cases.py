"""What has broken ordinary programs on other FUSE filesystems."""

import errno
import mmap
import os
import subprocess

import pytest

from harness import MIB, pactfs, raises_errno, run, spawn, wait_until
from plain.support import YEAR_2020, all_durable, crash, opened


@pytest.mark.parametrize("steps", range(1, 5))
def test_a_crash_during_shell_redirection_never_empties_the_file(site, steps):
    (site / "f").write_text("old\n")
    site.remount()
    script = ["exec 3> f", "exec 1>&3 3>&-", "echo 1", "exec 1>&-"][:steps]
    shell = spawn("sh", "-ec", "; ".join([*script, "echo >&2; read _"]), cwd=site.path,
                  stdin=subprocess.PIPE, stderr=subprocess.PIPE)
    assert shell.stderr.readline() == "\n"
    crash(site.mount)
    committed = steps == 4 and not site.in_transaction
    assert (site.mount / "f").read_text() == ("1\n" if committed else "old\n")


def test_a_shorter_replacement_leaves_no_tail(site):
    assert run("sh", "-c", "printf abc > f; printf 1 > f; cat f", cwd=site.path).stdout == "1"
    site.remount()
    assert (site / "f").read_text() == "1"


def test_stores_to_a_mapping_and_a_later_write_all_persist(site):
    with opened(site / "f") as fd:
        os.ftruncate(fd, 12)
        with opened(site / "f") as second, mmap.mmap(second, 12) as mapping:
            mapping[:10] = b"0123456789"
        os.pwrite(fd, b"ab", 10)
    site.remount()
    assert (site / "f").read_bytes() == b"0123456789ab"


@pytest.mark.parametrize("sessions", ["shared", "strict"])
def test_reading_and_rewriting_in_quick_succession(sites, sessions):
    site = sites(f"sessions={sessions}")
    (site / "f").write_text("0")
    for _ in range(1000):
        (site / "f").write_text(str(int((site / "f").read_text()) + 1))
    site.remount()
    assert (site / "f").read_text() == "1000"


def test_writing_a_file_that_was_created_read_only(sites, user):
    site = sites(user=user)

    def work():
        with opened(site / "f", os.O_WRONLY | os.O_CREAT, 0o444) as fd:
            assert os.write(fd, b"data and more") == 13
            os.ftruncate(fd, 4)
        assert (site / "f").read_bytes() == b"data"
        with raises_errno(errno.EACCES):
            os.open(site / "f", os.O_WRONLY)
        os.unlink(site / "f")
    user.call(work)
    site.remount()
    assert user.call(os.listdir, site.path) == []


@pytest.mark.parametrize("journal", ["wal", "delete"])
def test_sqlite_with_two_processes(sites, anyone, workdir, journal):
    site = sites(user=anyone)

    def sqlite(launch, *commands):
        return launch("sqlite3", "-bail", "-cmd", ".timeout 60000", site / "db", *commands,
                      user=anyone)

    assert sqlite(run, f"pragma journal_mode={journal}; create table t(n primary key, filler)"
                  ).stdout == f"{journal}\n"
    insert = "begin immediate; insert into t select count(*), randomblob(3000) from t; commit;\n"
    (workdir / "script").write_text(insert * 60)
    writers = [sqlite(spawn, f".read {workdir}/script") for _ in range(2)]
    assert [writer.wait() for writer in writers] == [0, 0]
    site.remount()
    assert sqlite(run, "pragma integrity_check; select count(*) from t").stdout == "ok\n120\n"


def test_a_preserved_date_never_moves(site, workdir):
    (workdir / "f").write_bytes(b"x" * 100_000)
    os.utime(workdir / "f", ns=(YEAR_2020, YEAR_2020))
    run("cp", "-p", workdir / "f", site.path)
    assert (site / "f").stat().st_mtime_ns == YEAR_2020
    site.commit()
    wait_until(lambda: not site.mount.status()["sessions"] and all_durable(site.mount))
    assert (site.mount / "f").stat().st_mtime_ns == YEAR_2020
    site.mount.remount()
    assert (site.mount / "f").stat().st_mtime_ns == YEAR_2020


def test_unlinking_while_listing_empties_the_directory(site):
    for number in range(5000):
        os.mknod(site / f"file-{number}")
    site.remount()
    with os.scandir(site.path) as entries:
        for entry in entries:
            os.unlink(entry.path)
    assert os.listdir(site.path) == []
    site.remount()
    assert os.listdir(site.path) == []


@pytest.mark.parametrize("inside", [False, True], ids=["plain", "transaction"])
def test_a_copy_that_does_not_fit_keeps_the_old_file(mounts, workdir, rng, inside):
    mount = mounts(max_size="16M")
    mount.allow_log("rolled back")
    old = rng.randbytes(MIB)
    (mount / "f").write_bytes(old)
    (workdir / "big").write_bytes(rng.randbytes(20 * MIB))
    prefix = ["pactfs", "run", mount.path, "--"] if inside else []
    assert "No space left" in run(*prefix, "cp", workdir / "big", mount / "f", status=1).stderr
    assert (mount / "f").read_bytes() == old
    mount.remount()
    assert (mount / "f").read_bytes() == old
    run(*prefix, "rm", mount / "f")
    assert os.listdir(mount.path) == []


def test_mounting_over_the_remains_of_a_killed_daemon(sites, anyone):
    site = sites(user=anyone)
    mount = site.mount
    run("touch", site / "f", user=anyone)
    mount.sync()
    mount.kill()
    with raises_errno(errno.ENOTCONN):
        anyone.call(os.listdir, mount.path)
    pactfs("mount", mount.image, mount.path, user=anyone)
    assert anyone.call(os.listdir, mount.path) == ([] if site.in_transaction else ["f"])
    pactfs("umount", mount.path, user=anyone)
    assert os.listdir(mount.path) == []
