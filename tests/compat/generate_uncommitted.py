"""Makes the fixture of streams of format 2, once, with the release that has them first:

    python3 -m pytest tests/compat/generate_uncommitted.py
"""

import json
import lzma

from compat.generate import Compressible
from compat.manifest import HERE, describe
from history.helpers import at
from named.helpers import named, pending, step
from snapshots.helpers import backup, save, snapshot
from snapshots.test_uncommitted import RESCUED, cut_off, leave_work, work_in


def test_generate_uncommitted(mounts):
    mount = mounts(max_size="16M")
    home = HERE / "uncommitted"
    home.mkdir()

    step(mount, "ended", "seq 3000 > numbers")
    cut_off(mount, "discarded")
    snapshot(mount, "first")
    save(home / "full.xz", lzma.compress(backup(mount, "first")))
    at(mount, "abort", "ended")
    at(mount, "rescue", "--discard")
    leave_work(mount, Compressible(1))
    snapshot(mount, "second")
    save(home / "incremental.xz", lzma.compress(backup(mount, "second", "first")))

    manifest = {"live": describe(mount.path), "rescued": describe(mount / RESCUED),
                "trees": {name: describe(work_in(mount, name)) for name in named(mount)},
                "pending": {name: sorted(pending(mount, name)) for name in named(mount)}}
    save(home / "manifest.json.xz",
         lzma.compress(json.dumps(manifest, indent=1, sort_keys=True).encode()))
