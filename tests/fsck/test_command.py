"""The command: its modes, statuses and reports, block devices, and its cost at scale."""

import errno
import os
import pty
import re

import pytest

from fsck.anatomy import PAGE, Anatomy, zero
from fsck.patient import data_of, digest, fsck, kinds, unreadable
from harness import BUILD, MIB, pactfs, raises_errno, run, spawn


def test_a_clean_image_is_never_written(closed, workdir):
    image = closed.copy_to(workdir)
    for flags in [], ["-n"], ["-p"], ["-a", "-f"], ["-y"]:
        report = fsck(image, *flags, status=0)
        assert (report["state"], report["written"]) == ("clean", False)
    assert digest(image) == digest(closed.image)
    assert (report["files"], report["directories"], report["snapshots"]) == (282, 5, 1)


def test_preening_redoes_the_log(crashed, mounts, workdir):
    image = crashed.copy_to(workdir)
    assert fsck(image, status=0)["commits_redone"] >= 4
    assert digest(image) == digest(crashed.image)
    assert fsck(image, "-p", status=0)["written"]
    assert fsck(image, status=0)["commits_redone"] == 0
    assert unreadable(mounts(image=image).path, crashed.files) == set()


def test_preening_repairs_only_where_nothing_is_lost(closed, workdir):
    image = closed.copy_to(workdir)
    zero(image, closed.anatomy.bitmap())
    assert "-p repairs" in pactfs("fsck", image, status=4).stdout
    assert "repaired" in pactfs("fsck", image, "-p", status=1).stdout
    zero(image, closed.anatomy.holding(closed.files["deep/er/big"]))
    before = digest(image)
    said = pactfs("fsck", image, "-p", status=4).stdout
    assert "loss: deep/er/big: data is damaged (bytes 0 to 4095)" in said and "-y repairs" in said
    assert digest(image) == before


def test_lost_commits_refuse_a_writable_mount(crashed, mounts, workdir):
    image = crashed.copy_to(workdir)
    zero(image, crashed.anatomy.records()[0])
    assert "fsck" in pactfs("mount", image, mounts(start=False).path, status=1).stderr
    finding = fsck(image, "-p", status=4)["findings"][0]
    assert finding["kind"] == "log" and finding["count"] >= 4


def test_a_repaired_snapshot_is_another_state(closed, mounts, workdir):
    mount = mounts(image=closed.copy_to(workdir))
    before = pactfs("snapshot", "list", mount.path, "--json").stdout
    mount.stop()
    zero(mount.image, closed.anatomy.holding(closed.files["deep/er/big"]))
    mount.fsck("-y", status=1)
    after = pactfs("snapshot", "list", mount.start().path, "--json").stdout
    assert re.search(r'"id": *"\w+"', before)[0] != re.search(r'"id": *"\w+"', after)[0]


def test_names_stay_text(mount):
    name = b'\x1b[2J\n"\xff'
    (mount / os.fsdecode(name)).write_bytes(data_of("odd", PAGE))
    mount.stop()
    zero(mount.image, Anatomy(mount.image).holding(data_of("odd", PAGE)))
    said = mount.fsck(status=4).stdout
    assert r'\x1b[2J\x0a"\xff' in said and "\x1b" not in said
    assert bytes.fromhex(fsck(mount.image, "-y", status=1)["findings"][0]["path_hex"]) == name


def test_what_cannot_be_checked(mount, workdir):
    assert str(mount.daemon.pid) in fsck(mount.image, "-y", status=8)["error"]
    (workdir / "text").write_text("no image\n" * 1000)
    assert "not a pactfs image" in pactfs("fsck", workdir / "text", "-y", status=8).stderr
    assert (workdir / "text").read_text() == "no image\n" * 1000
    assert "No such file" in pactfs("fsck", workdir / "absent", status=8).stderr
    for words in [], ["a", "b"], ["a", "-n", "-y"], ["a", "-y", "--salvage", "b"], ["a", "-Z"]:
        pactfs("fsck", *words, status=16)


def test_checking_needs_no_right_to_write(closed, workdir, user):
    image = closed.copy_to(workdir)
    image.chmod(0o444)
    fsck(image, status=0, user=user)
    fsck(image, "-p", status=8, user=user)


@pytest.fixture
def loop_device(workdir):
    run("truncate", "-s", "32M", workdir / "disk")
    device = run("losetup", "--find", "--show", workdir / "disk").stdout.strip()
    yield device
    run("losetup", "--detach", device)


def test_a_block_device(loop_device, mounts, workdir):
    pactfs("mkfs", loop_device)
    mount = mounts(image=loop_device)
    files = {"file": data_of("file", 5 * MIB)}
    (mount / "file").write_bytes(files["file"])
    for n in range(5):  # so that the top of the tree is no leaf
        (mount / str(n)).write_bytes(data_of(n, 1800))
    with raises_errno(errno.EBUSY):
        os.open(loop_device, os.O_RDONLY | os.O_EXCL)
    assert "in use" in pactfs("fsck", loop_device, "-y", status=8).stderr
    mount.stop()

    zero(loop_device, Anatomy(loop_device).newest.files)
    holder = os.open(loop_device, os.O_RDONLY | os.O_EXCL)
    try:
        assert "in use" in pactfs("fsck", loop_device, "-p", status=8).stderr
        assert "in use" in pactfs("mount", loop_device, mount.path, status=1).stderr
    finally:
        os.close(holder)
    zero(loop_device, 0)
    assert kinds(fsck(loop_device, status=4)) >= {"root", "tree"}
    (workdir / "fsck.pactfs").symlink_to(BUILD / "tools/pactfs")
    run("fsck", "-t", "pactfs", "-y", loop_device, status=1,
        env={"PATH": f"{workdir}:{os.environ['PATH']}"})
    assert unreadable(mount.start().path, files) == set()


def measure(image, *flags, status=0):
    """CPU seconds, peak bytes, and what a terminal was shown."""
    master, slave = pty.openpty()
    with open(image.with_suffix(".out"), "w") as out:
        child = spawn("pactfs", "fsck", image, *flags, stdout=out, stderr=slave)
    _, outcome, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(outcome)
    os.write(slave, b"\n")
    shown = os.read(master, 4096)
    os.close(slave)
    os.close(master)
    assert child.returncode == status
    print(f"{image.name} {flags}: {usage.ru_utime + usage.ru_stime:.2f} s of CPU, "
          f"{usage.ru_maxrss >> 10} MiB")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss << 10, shown


@pytest.mark.soak
@pytest.mark.timeout(900)
def test_a_million_files(workdir):
    seconds = []
    for count in 250_000, 1_000_000:
        image = workdir / f"{count}.img"
        run(BUILD / "tests/fsck/populate", image, count)
        assert fsck(image, status=0)["files"] == count
        time, memory, shown = measure(image)
        seconds.append(time)
        assert memory < 512 * MIB
    assert b"checking" in shown
    assert seconds[1] < 6 * seconds[0]
    zero(image, Anatomy(image).newest.files)
    assert measure(image, "-p", status=1)[1] < 512 * MIB
    assert fsck(image, status=0)["files"] == count
