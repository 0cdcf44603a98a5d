"""Makes the fixture of the history and of clones, once, with the release that has them first:

    python3 -m pytest tests/compat/generate_history.py
"""

import json
import lzma

from compat.generate import Compressible
from compat.manifest import HERE, describe
from history.helpers import at, entries, plain, record, side
from snapshots.helpers import PAGE, save, snapshot


def test_generate_history(mounts):
    mount, rng = mounts("commit_interval=1h,history=all", max_size="16M"), Compressible(1)
    home = HERE / "history"
    home.mkdir()

    plain(mount, "mkdir src; setfattr -n user.kind -v sources src; ln -s src/large link")
    for name, pages in ("src/large", 70), ("src/small", 2):
        save(mount / name, rng.randbytes(pages * PAGE - 9))
    record(mount, "cp src/small one; cp src/small two; cp src/large three")
    snapshot(mount, "first")
    trees = {"first": describe(mount.path)}
    record(mount, "rm one two")  # two owners of the same pages die in one commit
    record(mount, "echo 1 > a; echo 2 > b")
    at(mount, "undo", "--only", "a")
    record(mount, "rm -r src")
    at(mount, "undo")

    # The log has an entry that clones, and the start of one of plain work.
    checkpoints = mount.counter("checkpoints")
    record(mount, "cp src/small four; echo more >> three")
    plain(mount, "mv b c; sync .")
    assert mount.counter("checkpoints") == checkpoints
    mount.kill()
    image = mount.image.read_bytes()

    listed = entries(mount.start())
    trees["live"] = describe(mount.path)
    for entry in listed:
        for name in "before", "after":
            trees[f"{entry['number']}/{name}"] = describe(side(mount, entry["number"], name))
    manifest = {"trees": trees, "entries": listed}
    save(home / "image.xz", lzma.compress(image))
    save(home / "manifest.json.xz",
         lzma.compress(json.dumps(manifest, indent=1, sort_keys=True).encode()))
