"""Makes the fixture of named transactions, once, with the release that has them first:

    python3 -m pytest tests/compat/generate_named.py
"""

import json
import lzma

from compat.generate import Compressible
from compat.manifest import HERE, describe
from history.helpers import at, plain
from named.helpers import named, step, view
from snapshots.helpers import PAGE, save


def test_generate_named(mounts):
    mount, rng = mounts("commit_interval=1h,history=off", max_size="16M"), Compressible(1)
    home = HERE / "named"
    home.mkdir()

    plain(mount, "mkdir src; echo 1 > input")
    save(mount / "src/large", rng.randbytes(70 * PAGE - 9))
    step(mount, "parts", "cp src/large copy; echo more >> copy; echo 1 > done")
    step(mount, "parts", "mv src/large moved; ln -s moved link; setfattr -n user.a -v b src")
    step(mount, "parts", "echo 2 > undone")
    at(mount, "undo", "--in", "parts")
    at(mount, "commit", "parts", "--only", "done")
    step(mount, "reader", "test ! -e absent; cat input > output")
    step(mount, "loose", "cat input > loose", "--isolation", "snapshot")
    plain(mount, "echo 2 > input; touch absent; sync .")
    mount.kill()
    image = mount.image.read_bytes()

    trees = {name: describe(view(mount, name) / ".pactfs/history/0/after")
             for name in named(mount.start())}
    manifest = {"trees": trees, "live": describe(mount.path), "named": named(mount)}
    save(home / "image.xz", lzma.compress(image))
    save(home / "manifest.json.xz",
         lzma.compress(json.dumps(manifest, indent=1, sort_keys=True).encode()))
