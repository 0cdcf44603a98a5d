"""pactfs restore --onto, and streams that are compressed."""

import itertools
import json
import os
import re
import shutil
import signal

import pytest

from cli.helpers import refused
from harness import MIB, assert_same_tree, describe_tree, pactfs, run
from history.helpers import at, entries, plain, record
from named.helpers import step
from snapshots import streams
from snapshots.helpers import (PAGE, backup, churn, image_of_files, populate, save, snapshot,
                               snapshots, view)

DELETE_ALL = "find . -mindepth 1 -delete"
SECTOR = 512


class Pair:
    """A mount, and a standby image that has its first snapshot."""

    def __init__(self, mount, home):
        self.mount, self.home, self.image, self.last = mount, home, home / "standby", None
        pactfs("restore", self.image, self.stream("first"))

    def stream(self, name):
        snapshot(self.mount, name)
        stream = save(self.home / f"{name}.stream", backup(self.mount, name, self.last))
        self.last = name
        return stream

    def onto(self, *words, **options):
        return pactfs("restore", "--onto", self.image, *words, **options)

    def contents(self):
        pactfs("fsck", self.image)
        pactfs("export", self.image, self.home / "out")
        tree = describe_tree(self.home / "out", ["holes"])
        shutil.rmtree(self.home / "out")
        return tree

    def refuses(self, *words, saying):
        before = self.contents()
        refused("restore", "--onto", self.image, *words, saying=saying)
        assert self.contents() == before


@pytest.fixture
def pair(mounts, workdir, rng):
    mount = mounts(max_size="64M")
    churn(mount.path, rng, 30)
    return Pair(mount, workdir)


def test_a_standby_follows_and_takes_over(pair, mounts, rng):
    mount = pair.mount
    populate(mount.path, rng)
    pair.onto(pair.stream("all-kinds"))
    for number in range(6):
        churn(mount.path, rng, 40)
        plain(mount, f"mv churn/a m{number}; cp -r m{number} dir/; rm -rf m{number - 2}")
        pair.onto(pair.stream(f"s{number}"))
    at(mount, "run", "--", "sh", "-c", DELETE_ALL)
    emptied = pair.stream("emptied")
    at(mount, "undo")
    report = json.loads(pair.onto(emptied, "-", "--json", text=False,
                                  input=pair.stream("back").read_bytes()).stdout)
    assert (report["streams"], report["snapshot"]) == (2, "back")
    standby = mounts(image=pair.image)
    assert_same_tree(mount.path, standby.path)
    assert_same_tree(view(mount, "s3"), view(standby, "s3"))
    assert [each["id"] for each in snapshots(standby)] == [each["id"] for each in snapshots(mount)]


def test_the_old_source_follows_after_a_takeover(pair, mounts, rng, workdir):
    churn(pair.mount.path, rng, 30)  # work that never reached the standby
    pair.mount.stop()
    standby = mounts(image=pair.image)
    churn(standby.path, rng, 30)
    snapshot(standby, "since")
    back = save(workdir / "back", backup(standby, "since", "first"))
    refused("restore", "--onto", pair.mount.image, back, saying=["has been changed", "--force"])
    pactfs("restore", "--onto", "--force", pair.mount.image, back)
    assert_same_tree(standby.path, pair.mount.start().path)


def test_mounting_the_standby_is_no_change(pair, mounts, rng):
    """Though it deletes a file that the snapshot has without a name, and the source still has."""
    with open(pair.mount / "open", "wb", buffering=0) as file:
        file.write(rng.randbytes(70 * PAGE))
        os.unlink(pair.mount / "open")
        os.fsync(file.fileno())
        pair.onto(pair.stream("second"))
        standby = mounts("history=off", image=pair.image)
        at(standby, "snapshot", "delete", "first")
        plain(standby, "rm -r churn")
        at(standby, "snapshot", "restore", "second")
        standby.stop()
        file.write(b"more")
        os.fsync(file.fileno())
        pair.onto(pair.stream("third"))
    assert_same_tree(pair.mount.path, standby.start().path)


def test_what_it_refuses_changes_nothing(pair, mounts, rng, workdir):
    churn(pair.mount.path, rng, 20)
    second = pair.stream("second")
    save(pair.mount / "large", rng.randbytes(MIB))
    third = pair.stream("third")
    whole = third.read_bytes()
    pair.refuses(third, saying=["lacks the snapshot 'second'", "newest is 'first'"])
    pair.refuses(workdir / "first.stream", saying="is a full stream")
    pair.refuses(second, second, saying="out of order")
    pair.refuses(second, workdir / "absent", saying="No such file")
    pair.refuses(second, save(workdir / "cut", whole[:-1]), saying="cut short")
    pair.refuses(second, save(workdir / "bad", whole[:-99] + b"?" * 9 + whole[-90:]),
                 saying="damaged")
    pair.refuses(second, pair.image, saying="not a pactfs backup")
    refused("restore", "--onto", workdir / "absent", second, saying="without --onto")
    standby = mounts(image=pair.image)
    refused("restore", "--onto", pair.image, second, saying="in use")
    step(standby, "t", "touch new")
    standby.stop()
    pair.refuses(second, "--force", saying="named transactions")
    at(standby.start(), "abort", "t")
    standby.stop()
    pair.onto(second)
    pair.refuses(second, saying="has snapshot 'second' already")


def test_its_limit_is_raised_unless_one_is_given(mounts, workdir, rng):
    pair = Pair(mounts(max_size="8M"), workdir)
    later = []
    for name in "abc":
        save(pair.mount / "f", rng.randbytes(3 * MIB))
        earlier = pair.last
        later.append(pair.stream(name))
        at(pair.mount, "snapshot", "delete", earlier)
    pair.refuses(*later, "--max-size", "8M", saying="too small")
    assert "limit is raised" in pair.onto(*later).stderr
    assert_same_tree(pair.mount.path, pair.contents())


def test_a_round_that_the_source_thinks_lost(pair, rng):
    churn(pair.mount.path, rng, 20)
    pair.onto(pair.stream("second"))
    pair.last = "first"
    churn(pair.mount.path, rng, 20)
    third = pair.stream("third")
    pair.refuses(third, saying="--force")
    pair.onto("--force", third)
    assert_same_tree(pair.mount.path, pair.contents())


class Interrupted:
    """A restore of two streams, to be stopped on its way."""

    def __init__(self, pair, rng):
        self.pair, self.before, self.sound = pair, pair.contents(), pair.image.read_bytes()
        self.later = []
        for name in "second", "third":
            churn(pair.mount.path, rng, 40)
            self.later.append(pair.stream(name))
        self.after = describe_tree(pair.mount.path)

    def before_each(self, call):
        """Yields the image as it is before each such system call, and at the end."""
        for number in itertools.count(1):
            self.pair.image.write_bytes(self.sound)
            status = run("strace", "-o/dev/null", f"--inject={call}:signal=KILL:when={number}",
                         "pactfs", "restore", "--onto", self.pair.image, *self.later, status=None,
                         env={"ASAN_OPTIONS": "detect_leaks=0"}).returncode
            assert status in (0, -signal.SIGKILL)
            yield self.pair.image.read_bytes()
            if status == 0:
                return

    def outcome(self, image):
        self.pair.image.write_bytes(image)
        old = self.pair.contents() == self.before
        if old:
            self.pair.onto(*self.later)
        assert_same_tree(self.after, self.pair.contents())
        return "old" if old else "new"


def test_killed_at_any_write_it_is_old_or_new(pair, rng):
    restore = Interrupted(pair, rng)
    assert {restore.outcome(image) for image in restore.before_each("pwritev")} == {"old", "new"}


def test_after_a_power_cut_it_is_old_or_new(pair, rng):
    """Of what was written since the last flush, any sectors may have reached the disk."""
    restore = Interrupted(pair, rng)
    flushed, outcomes = restore.sound, set()
    for written in restore.before_each("fdatasync"):
        flushed = flushed.ljust(len(written), b"\0")
        for share in (0.1, 0.5, 0.9, 1) if written != flushed else ():
            outcomes.add(restore.outcome(b"".join(
                (written if rng.random() < share else flushed)[start:start + SECTOR]
                for start in range(0, len(written), SECTOR))))
        flushed = written
    assert outcomes == {"old", "new"}


def forgeries(stream):
    """With right checksums, and each with one item left out or changed."""
    head, *_, end = streams.frames(stream)
    items = [each for each in streams.deltas(stream) if each[0] != streams.PAGES]
    encoded = [streams.put(*each[1:]) if each[0] == streams.PUT else streams.delta(*each[:4])
               for each in items]
    for index, (kind, ino, item_type, minor, value) in enumerate(items):
        others = [b""]
        if kind == streams.PUT and value:
            others += [streams.put(ino, item_type, minor, value[:at] + bytes([value[at] ^ 1]) +
                                   value[at + 1:]) for at in {0, min(6, len(value) - 1)}]
        for other in others:
            body = b"".join([*encoded[:index], other, *encoded[index + 1:]])
            yield streams.seal([head, (streams.CHANGES, body), end])


@pytest.mark.bulk
def test_it_takes_no_stream_that_fsck_would_fault(mounts, workdir):
    mount = mounts(max_size="1M")
    plain(mount, "mkdir -p a/b c gone; echo 1 > a/f; echo 2 > a/g; ln a/g h; ln -s f a/l")
    pair = Pair(mount, workdir)
    plain(mount, "mv a/b c; rm a/f h; rmdir gone; mkdir n; echo 3 > n/x; ln n/x y; echo 44 > a/g;"
                 "setfattr -n user.a -v $(seq -s , 500) c")
    sound, verdicts = shutil.copy(pair.image, workdir / "sound"), []
    for forged in forgeries(pair.stream("second").read_bytes()):
        shutil.copy(sound, pair.image)
        save(workdir / "forged", forged)
        verdicts.append(pair.onto(workdir / "forged", status=None).returncode)
        pactfs("fsck", pair.image)
        pactfs("restore", "--force", workdir / "anew", workdir / "first.stream", workdir / "forged",
               status=verdicts[-1])
    assert verdicts.count(1) > 30 and verdicts.count(0) > 3


@pytest.mark.bulk
def test_it_costs_what_has_changed(mounts, workdir):
    traffic = []
    for count in 1000, 30_000:
        (workdir / str(count)).mkdir()
        pair = Pair(mounts(image=image_of_files(workdir, count)), workdir / str(count))
        plain(pair.mount, "echo changed > d0/f5; rm d0/f6")
        run("strace", "-o", workdir / "trace", "-e", "trace=pread64,pwritev", "-P", pair.image,
            "pactfs", "restore", "--onto", pair.image, pair.stream("second"))
        sizes = re.findall(r"= (\d+)$", (workdir / "trace").read_text(), re.M)
        traffic.append(sum(map(int, sizes)))
    assert 0 < traffic[1] < 1.5 * traffic[0]


@pytest.mark.parametrize("program", ["gzip", "xz", "zstd"])
def test_a_compressed_stream_is_told_how_to_unpack(pair, workdir, program):
    for flags, image, stream in (([], workdir / "new", workdir / "first.stream"),
                                 (["--onto"], pair.image, pair.stream("second"))):
        packed = save(workdir / "packed", run(program, "-c", stream, text=False).stdout)
        said = refused("restore", *flags, image, packed, saying=f"compressed with {program}").stderr
        advice = re.search(r"'(.* \| .*)'", said)[1]
        run("sh", "-ec", advice.replace("STREAM...", str(packed)).replace("IMAGE", str(image)))
        pactfs("fsck", image)


@pytest.mark.parametrize("undone", [False, True])
def test_its_own_history_cannot_touch_the_files_that_take_its_numbers(pair, mounts, undone):
    standby = mounts(image=pair.image)
    record(standby, "touch own; chmod 666 own")
    record(standby, "chmod 600 own")
    number = (standby / "own").stat().st_ino
    for _ in range(2 * undone):
        at(standby, "undo")
    standby.stop()
    plain(pair.mount, "umask 77; for n in $(seq 20); do touch new$n; done")
    pair.onto(pair.stream("second"), "--force")
    assert number in [path.stat().st_ino for path in standby.start().path.glob("new*")]
    assert entries(standby) == []
    at(standby, "redo" if undone else "undo", status=1)
    assert_same_tree(describe_tree(pair.mount.path), standby.path)
