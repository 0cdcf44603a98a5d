"""What `restore` refuses, and what it leaves behind when it does."""

import contextlib
import fcntl
import os
import struct
import subprocess
import termios
import types

import pytest

from harness import MIB, assert_same_tree, pactfs, run, spawn, wait_until
from snapshots import streams
from snapshots.helpers import PAGE, backup, churn, populate, save, snapshot


@pytest.fixture
def series(mounts, workdir, rng):
    """Three streams in order, the mount that made them, and an empty directory to restore in."""
    mount = mounts(max_size="8M")
    populate(mount.path, rng)
    made, since = [], None
    for name in "mon", "tue", "wed":
        churn(mount.path, rng, 5)
        snapshot(mount, name)
        made.append(backup(mount, name, since))
        since = name
    (workdir / "target").mkdir()
    return types.SimpleNamespace(mount=mount, full=made[0], second=made[1], third=made[2],
                                 image=workdir / "target/image")


def refusal(series, *inputs):
    """The last input must be refused by its name, and leave nothing."""
    home = series.image.parent
    files = [save(home.parent / f"stream{number}", data) for number, data in enumerate(inputs)]
    said = pactfs("restore", series.image, *files, status=1).stderr
    assert said.startswith(f"pactfs: {files[-1]}: ") and os.listdir(home) == []
    return said


def test_cut(series, rng):
    assert "is empty" in refusal(series, b"")
    ends = [len(streams.PREAMBLE)]
    for frame in streams.split(series.full):
        ends.append(ends[-1] + len(frame))
    for size in 1, 11, 15, ends[-1] - 1, *ends[:-1], *rng.sample(range(1, ends[-1]), 10):
        assert f"cut short after {size} bytes" in refusal(series, series.full[:size])
    assert "cut short" in refusal(series, series.full, series.second[:-16])
    assert "cut short" in refusal(series, series.full + series.second[:5])


def test_any_flipped_bit(series, rng):
    size = len(series.full)
    for at in *range(12, 60, 3), *range(size - 16, size, 3), *rng.sample(range(12, size), 15):
        stream = bytearray(series.full)
        stream[at] ^= 1 << rng.randrange(8)
        said = refusal(series, stream)
        assert "is damaged" in said or "cut short" in said


def test_frames_that_are_lost_repeated_moved_or_from_elsewhere(series):
    begin, first, second, *rest = streams.split(series.full)
    other = streams.split(backup(series.mount, "tue"))
    for frames in ([begin, second, *rest], [begin, first, first, second, *rest],
                   [begin, second, first, *rest], [begin, *other[1:]], [begin, rest[-1]]):
        assert "is damaged" in refusal(series, streams.PREAMBLE + b"".join(frames))


def test_foreign(series, mounts):
    assert "not a pactfs backup stream" in refusal(series, b"\x1f\x8b\x08 compressed")
    assert "not a pactfs backup stream" in refusal(series, series.mount.image.read_bytes())
    assert "foreign data after its end" in refusal(series, series.full + b"more")
    assert "newer pactfs" in refusal(series, b"pactbak\n\3\0\0\0" + series.full[12:])
    stranger = mounts()
    snapshot(stranger, "mon")
    snapshot(stranger, "tue")
    assert "another series" in refusal(series, series.full, backup(stranger, "tue", "mon"))


def test_out_of_order(series):
    assert "give a full stream first" in refusal(series, series.second)
    assert "can only come first" in refusal(series, series.full, series.full)
    assert "follows snapshot 'tue', but the stream before it holds 'mon'" in refusal(
        series, series.full, series.third)
    assert "out of order" in refusal(series, series.full, series.second, series.second)


def test_sound_checksums_over_nonsense(series):
    begin, *changes, end = streams.frames(series.full)
    entry = next(delta for delta in streams.deltas(series.full) if delta[2] == streams.ENTRY)
    page = streams.varint(0) + streams.varint(1) + bytes(PAGE)
    for words, delta in [
        ("is damaged", streams.put(2, streams.MAP, 0, b"\0\1\x20\1" + bytes(8))),
        ("is damaged", streams.delta(streams.PAGES, 2, streams.INODE, 0, page)),
        ("is damaged", streams.delta(streams.PAGES, 2, streams.MAP, 0, page[:-1])),
        ("is damaged", streams.delta(streams.PAGES, 2**56 - 1, streams.MAP, 2**64 - 1, page)),
        ("is damaged", streams.put(2, streams.INODE, 0, bytes(2001))),
        ("is damaged", streams.delta(9, 2, streams.INODE, 0)),
        ("inconsistent", streams.delta(streams.DELETE, 1, streams.INODE, 0)),
        ("inconsistent", streams.delta(streams.PAGES, 9999, streams.MAP, 0, page)),
        ("inconsistent", streams.put(*entry[1:4], entry[4][:2] + b"../up")),
    ]:
        stream = streams.seal([begin, *changes, (streams.CHANGES, delta), end])
        assert words in refusal(series, stream), delta[:20]
    assert "inconsistent" in refusal(series, streams.seal([begin, end]))
    bad_name = streams.BEGIN, begin[1].replace(b"\3mon", b"\3m/n")
    for frames in [bad_name, *changes, end], [*changes, end], [begin, begin, *changes, end]:
        assert "is damaged" in refusal(series, streams.seal(frames))


def test_an_inconsistent_snapshot_is_refused_although_a_later_stream_mends_it(series):
    def with_delta(stream, delta):
        *frames, end = streams.frames(stream)
        return streams.seal([*frames, (streams.CHANGES, delta), end])

    broken = with_delta(series.full, streams.put(9999, streams.INODE, 0, b"nonsense"))
    mending = with_delta(series.second, streams.delta(streams.DELETE, 9999, streams.INODE, 0))
    assert "inconsistent" in refusal(series, broken + mending)


def test_mutated_items_give_a_refusal_or_a_clean_image(series, rng):
    begin, *changes, end = streams.frames(series.second)
    outcomes = set()
    for _ in range(40):
        payload = bytearray(changes[0][1])
        payload[rng.randrange(min(len(payload), 200))] ^= 1 << rng.randrange(8)
        stream = streams.seal([begin, (streams.CHANGES, bytes(payload)), *changes[1:], end])
        status = pactfs("restore", series.image, "-", input=series.full + stream, text=False,
                        status=None).returncode
        outcomes.add(status)
        if status == 0:
            pactfs("fsck", series.image, "-n")
            series.image.unlink()
        assert os.listdir(series.image.parent) == []
    assert 1 in outcomes and outcomes <= {0, 1}


def test_an_existing_image_goes_only_with_force_and_only_for_sound_streams(series, workdir, user):
    stream = save(workdir / "full", series.full)
    pactfs("mkfs", series.image, "--max-size", "1M")
    user.own(series.image).chmod(0o640)
    old = series.image.read_bytes()
    assert "--force" in pactfs("restore", series.image, stream, status=1).stderr
    pactfs("restore", series.image, stream, save(workdir / "cut", series.second[:-1]), "--force",
           status=1)
    assert "named as the image too" in pactfs("restore", stream, stream, "--force", status=1).stderr
    assert "in use" in pactfs("restore", series.mount.image, stream, "--force", status=1).stderr
    assert "absent" in pactfs("restore", series.image, stream, "absent", "--force", status=1).stderr
    assert series.image.read_bytes() == old and stream.read_bytes() == series.full

    os.symlink(series.image, workdir / "link")
    pactfs("restore", workdir / "link", stream, "--force")
    info = series.image.stat()
    assert (info.st_uid, info.st_mode & 0o777) == (user.uid, 0o640)
    assert os.listdir(series.image.parent) == ["image"] and (workdir / "link").is_symlink()
    pactfs("export", series.image, workdir / "out")
    assert_same_tree(series.mount / ".pactfs/snap/mon", workdir / "out")


def start_restore(image, stream, *flags):
    """Returns once it has read all of the stream, and waits for more."""
    child = spawn("pactfs", "restore", image, "-", *flags, stdin=subprocess.PIPE, text=False,
                  stderr=subprocess.PIPE, bufsize=0)
    child.stdin.write(stream)
    wait_until(lambda: fcntl.ioctl(child.stdin, termios.FIONREAD, bytes(4)) == struct.pack("i", 0),
               "the stream to be read")
    return child


def kill(child):
    child.kill()
    child.wait()


def test_killed_it_leaves_nothing_and_loses_nothing(series):
    kill(start_restore(series.image, series.full + series.second[:-8]))
    assert os.listdir(series.image.parent) == []
    save(series.image, b"precious")
    kill(start_restore(series.image, series.full + series.second[:-8], "--force"))
    assert os.listdir(series.image.parent) == ["image"] and series.image.read_bytes() == b"precious"


def test_killed_on_a_host_without_nameless_files_it_leaves_no_image(series, mounts):
    host = mounts()
    kill(start_restore(host / "image", series.full + series.second[:-8]))
    assert not (host / "image").exists()
    for left in host.path.iterdir():
        assert "not a pactfs" in pactfs("export", left, series.image, status=1).stderr
        left.unlink()
    pactfs("restore", host / "image", "-", input=series.full[:-1], text=False, status=1)
    pactfs("restore", host / "image", "-", input=series.full, text=False)
    assert os.listdir(host.path) == ["image"]
    pactfs("fsck", host / "image", "-n")


def test_a_file_that_takes_the_name_meanwhile_is_kept(series):
    child = start_restore(series.image, series.full)
    save(series.image, b"precious")
    child.stdin.close()
    assert child.wait() == 1 and series.image.read_bytes() == b"precious"


def test_a_full_host(series):
    home = series.image.parent
    run("mount", "-t", "tmpfs", "-o", "size=600k", "small", home)
    try:
        said = pactfs("restore", series.image, "-", input=series.full, text=False, status=1).stderr
        assert b"No space left" in said and os.listdir(home) == []
    finally:
        run("umount", home)


@contextlib.contextmanager
def loop_device(backing):
    os.truncate(save(backing, b""), 16 * MIB)
    device = run("losetup", "--find", "--show", backing).stdout.strip()
    try:
        yield device
    finally:
        run("losetup", "--detach", device)


def test_a_block_device(series, workdir):
    full, cut = save(workdir / "full", series.full), save(workdir / "cut", series.second[:-1])
    with loop_device(workdir / "disk") as device:
        kill(start_restore(device, series.full + series.second[:-8]))
        assert "not a pactfs" in pactfs("export", device, workdir / "none", status=1).stderr

        pactfs("mkfs", device, "--force")
        old = run("sha1sum", device).stdout
        assert "--force" in pactfs("restore", device, full, status=1).stderr
        assert "cut short" in pactfs("restore", device, full, cut, "--force", status=1).stderr
        assert b"cannot be checked" in pactfs("restore", device, "-", "--force", input=series.full,
                                              text=False, status=1).stderr
        assert run("sha1sum", device).stdout == old

        pactfs("restore", device, full, "--force", "--max-size", "4M")
        pactfs("fsck", device, "-n")
        pactfs("export", device, workdir / "out")
    assert_same_tree(series.mount / ".pactfs/snap/mon", workdir / "out")
