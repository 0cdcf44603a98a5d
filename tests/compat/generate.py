"""Makes the fixtures of a format, once, with the release that introduces it:

    python3 -m pytest tests/compat/generate.py

They stand for the images and streams that people keep, so they are never made again.
"""

import json
import lzma
import os
import random
import shutil

from compat.manifest import HERE, describe
from harness import run
from snapshots.helpers import (PAGE, backup, churn, make_files, populate, save, snapshot, snapshots,
                               write_at)


class Compressible(random.Random):
    def randbytes(self, n):
        return (super().randbytes(7) * (n // 7 + 1))[:n]


def test_generate(mounts):
    mount, rng = mounts(max_size="16M"), Compressible(1)
    home = HERE / f"format-{mount.status()['format']}"
    home.mkdir()

    populate(mount.path, rng)
    os.setxattr(mount / "empty", "user.largest", rng.randbytes(65536))
    make_files(mount.path, 60)
    churn(mount.path, rng, 20)
    trees = {"first": describe(mount.path)}
    snapshot(mount, "first")

    run("fallocate", "-p", "-o", 2 * PAGE, "-l", 3 * PAGE, mount / "two-maps")
    os.rename(mount / "dir/sub", mount / "empty/sub")
    os.unlink(mount / "size-4097")
    os.removexattr(mount / "empty", "user.largest")  # more than most hosts take from an export
    churn(mount.path, rng, 20)
    trees["second"] = describe(mount.path)
    snapshot(mount, "second")
    files = {"full": backup(mount, "first"), "incremental": backup(mount, "second", "first")}

    # The log gets items, pages that ride in a record, pages that it points to, and an orphan.
    checkpoints = mount.counter("checkpoints")
    save(mount / "in-the-log", rng.randbytes(2 * PAGE))
    mount.sync()
    write_at(mount / "two-maps", 30 * PAGE, rng.randbytes(64 * PAGE))
    shutil.rmtree(mount / "churn/a")
    with open(mount / "size-4096", "rb"):
        os.unlink(mount / "size-4096")
        mount.sync()
        assert mount.counter("checkpoints") == checkpoints
        manifest = {"snapshots": [{key: each[key] for key in ("name", "id", "time")}
                                  for each in snapshots(mount)],
                    "trees": {**trees, "live": describe(mount.path)}}
        mount.kill()
    files["image"] = mount.image.read_bytes()
    mount.start()

    files["manifest.json"] = json.dumps(manifest, indent=1, sort_keys=True).encode()
    for name, data in files.items():
        save(home / f"{name}.xz", lzma.compress(data))
