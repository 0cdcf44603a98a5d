"""pactfs snapshot prune."""

import datetime
import struct

import pytest

from cli.helpers import refused
from harness import pactfs
from snapshots import streams
from snapshots.helpers import backup, save, snapshot

UTC = {"TZ": "UTC0"}
# A Sunday and a Monday, and a week that spans two years.
TIMES = """2020-12-20T12:00 2020-12-27T23:30 2020-12-28T00:30 2020-12-31T08:00 2021-01-02T09:00
           2021-01-03T10:10 2021-01-03T10:50 2021-01-03T11:05 2021-01-03T11:40""".split()


def dated(stream, *times):
    """The stream, with other times for its snapshot and for the one that it follows."""
    (kind, head), *rest = streams.frames(stream)
    head, at = bytearray(head), 8
    for time in times:
        struct.pack_into("<q", head, at + 8, int(datetime.datetime.fromisoformat(time + "Z")
                                                 .timestamp()))
        at += 17 + head[at + 16]
    return streams.seal([(kind, bytes(head)), *rest], stream[:12])


@pytest.fixture
def aged(mounts, workdir):
    """A mount with a snapshot auto-TIME for each of TIMES, and an older one made by hand."""
    source, files, last = mounts(), [], ()
    for name, time in [("by-hand", "2020-01-01T00:00"), *((f"auto-{t}", t) for t in TIMES)]:
        (source / "file").write_text(name)
        snapshot(source, name)
        stream = backup(source, name, *last[:1])
        files.append(save(workdir / f"{len(files)}.stream", dated(stream, time, *last[1:])))
        last = name, time
    pactfs("restore", workdir / "aged", *files)
    return mounts(image=workdir / "aged")


def test_what_each_rule_keeps(aged):
    def kept(*flags, env=UTC):
        said = pactfs("snapshot", "prune", aged.path, "auto-", "--dry-run", *flags, env=env).stdout
        assert "by-hand" not in said
        return [index for index, time in enumerate(TIMES) if time not in said]

    assert kept("--keep-last", "2") == [7, 8]
    assert kept("--keep-hourly", "3") == [4, 6, 8]
    assert kept("--keep-daily", "5") == [1, 2, 3, 4, 8]
    assert kept("--keep-daily", "5", env={"TZ": "EAST-2"}) == [0, 2, 3, 4, 8]
    assert kept("--keep-weekly", "9") == [0, 1, 8]
    assert kept("--keep-hourly", "99") == [0, 1, 2, 3, 4, 6, 8]

    words = ["snapshot", "prune", "auto-", "--keep-hourly", "2", "--keep-daily", "2",
             "--keep-weekly", "2"]
    assert pactfs(*words, cwd=aged.path, env=UTC).stdout.count("Deleted") == 5
    left = {path.name: (path / "file").read_text() for path in (aged / ".pactfs/snap").iterdir()}
    assert left == {name: name for name in ["by-hand", *(f"auto-{TIMES[i]}" for i in (1, 4, 6, 8))]}
    assert pactfs(*words, cwd=aged.path, env=UTC).stdout == ""


@pytest.mark.parametrize("words, saying", [
    (["prune", "a"], "would keep none"), (["prune", "a", "--keep-daily", "0"], "would keep none"),
    (["prune", "", "--keep-daily", "1"], "prefix is empty"),
    (["prune", "a", "--keep-daily", "-1"], "not a whole number"),
    (["delete", "a", "--dry-run"], "with prune or restore"),
])
def test_mistakes_delete_nothing(mount, words, saying):
    snapshot(mount, "a")
    refused("snapshot", words[0], mount.path, *words[1:], saying=saying, status=2)
    assert (mount / ".pactfs/snap/a").exists()
