"""Makes the fixture of birth times, of the count of inodes and of a scrub's result, once:

    python3 -m pytest tests/compat/generate_births.py
"""

import json
import lzma

from compat.manifest import HERE, describe
from harness import pactfs
from history.helpers import plain
from plain.support import birth_of
from snapshots.helpers import backup, save, snapshot


def test_generate_births(mounts):
    mount = mounts("commit_interval=1h", max_size="16M")
    home = HERE / "births"
    home.mkdir()

    plain(mount, "mkdir d; echo 1 > d/file; ln -s d link; mkfifo fifo; mknod device c 240 300")
    pactfs("scrub", mount.path)
    snapshot(mount, "first")
    stream = backup(mount, "first")
    plain(mount, "echo 2 > logged; touch -d 2001-01-01 d/file; sync .")
    mount.kill()
    image = mount.image.read_bytes()

    live = describe(mount.start().path)
    manifest = {"live": live, "births": {name: birth_of(mount / name) for name in live},
                "scrub": mount.status()["scrub"]}
    save(home / "image.xz", lzma.compress(image))
    save(home / "full.xz", lzma.compress(stream))
    save(home / "manifest.json.xz",
         lzma.compress(json.dumps(manifest, indent=1, sort_keys=True).encode()))
