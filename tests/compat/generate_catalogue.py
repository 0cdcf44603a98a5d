"""Makes the fixture of format 2, once, with the release that introduces it:

    python3 -m pytest tests/compat/generate_catalogue.py

It has every kind of version, a catalogue of more than one page, an index of entries by path, and
a log to redo.
"""

import json
import lzma

from compat.generate import Compressible
from compat.generate_saves import crashing
from compat.manifest import HERE, describe
from fsck.anatomy import Anatomy
from history.helpers import at, entries, plain, record, side
from named.helpers import named, step, view
from snapshots.helpers import PAGE, save, snapshot, snapshots, write_at


def fill(mount, rng):
    plain(mount, "mkdir src; for n in $(seq 200); do echo $n > src/$n; done")
    save(mount / "src/large", rng.randbytes(70 * PAGE - 9))
    plain(mount, "mkdir early; echo first > early/0")
    for n in range(1, 40):
        plain(mount, f"echo {n} > early/{n}")
    plain(mount, "mv early indexed")
    mount.sync()
    snapshot(mount, "first")
    with crashing(mount, "src/large"):
        write_at(mount / "src/large", PAGE, rng.randbytes(PAGE + 5))
    mount.start()

    step(mount, "parts", "cat src/* > all; cp src/large copy; echo 1 > done")
    step(mount, "parts", "mv src/1 moved")
    at(mount, "commit", "parts", "--only", "done")
    step(mount, "reader", "test ! -e absent; cat src/2 > output")
    record(mount, "cp src/large one; cp src/large two")
    snapshot(mount, "second")
    record(mount, "rm one two src/3")
    at(mount, "undo")
    step(mount, "updated", "echo mine >> src/7")
    record(mount, "echo theirs > src/8")
    at(mount, "update", "updated")
    plain(mount, "mv src/4 src/renamed; echo new > src/5")
    plain(mount, "pactfs turn 'a label'; rm src/6; echo turn >> src/renamed")
    step(mount, "parts", "echo failed > late; exit 1", status=1)
    at(mount, "scrub")
    record(mount, "echo more >> one")
    entries(mount)
    mount.sync()


def test_generate_catalogue(mounts):
    mount = mounts("commit_interval=1h,history=all", max_size="16M")
    home = HERE / "format-2"
    home.mkdir()

    fill(mount, Compressible(1))
    mount.kill()
    anatomy = Anatomy(mount.image)
    assert anatomy.records() and anatomy.nodes(anatomy.newest.catalogue)[0].level > 0
    assert sum(major > 2**63 + 2 for major, _, _ in anatomy.catalogue()) > 80
    image = mount.image.read_bytes()

    trees = {"live": describe(mount.start().path), "rescued": describe(mount / ".pactfs/rescued")}
    for each in snapshots(mount):
        trees[f"snap/{each['name']}"] = describe(mount / ".pactfs/snap" / each["name"])
    for name in named(mount):
        trees[f"txn/{name}"] = describe(view(mount, name) / ".pactfs/history/0/after")
    for entry in entries(mount):
        number = entry["number"]
        for name in "before", "after":
            trees[f"history/{number}/{name}"] = describe(side(mount, number, name))
    manifest = {"trees": trees, "snapshots": snapshots(mount), "named": named(mount),
                "entries": entries(mount), "scrub": mount.status()["scrub"]}
    save(home / "image.xz", lzma.compress(image))
    save(home / "manifest.json.xz",
         lzma.compress(json.dumps(manifest, indent=1, sort_keys=True).encode()))
