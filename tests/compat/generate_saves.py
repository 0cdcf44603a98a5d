"""Makes the fixture of the features for saved sessions, once, with the release that has them first:

    python3 -m pytest tests/compat/generate_saves.py
"""

import contextlib
import json
import lzma
import os

from compat.generate import Compressible
from compat.manifest import HERE, describe
from harness import run
from snapshots.helpers import ACCESS_ACL, PAGE, acl, save, snapshot, write_at


@contextlib.contextmanager
def crashing(mount, *names):
    """Holds the files open meanwhile, so that what is done to them is saved and not committed."""
    fds = [os.open(mount / name, os.O_WRONLY | os.O_CREAT, 0o640) for name in names]
    yield
    mount.sync()
    mount.kill()
    for fd in fds:
        with contextlib.suppress(OSError):
            os.close(fd)


def test_generate_saves(mounts):
    mount, rng = mounts("commit_interval=1h", max_size="16M"), Compressible(1)
    home = HERE / "saves"
    home.mkdir()

    (mount / "db").mkdir()
    os.setxattr(mount / "db", ACCESS_ACL, acl(7, 1234, 5))
    for name, pages in ("db/table", 70), ("db/index", 5), ("notes", 2):
        save(mount / name, rng.randbytes(pages * PAGE - 9))
    os.link(mount / "db/table", mount / "table-again")
    snapshot(mount, "first")
    trees = {"first": describe(mount.path)}

    # The root steps aside once, and so does db/table, most of whose pages get four owners.
    for crash in range(3):
        with crashing(mount, "db/table", "notes"):
            write_at(mount / "db/table", 30 * crash * PAGE, rng.randbytes(PAGE + 5))
            if crash == 0:
                write_at(mount / "notes", 2 * PAGE, b"more")
        os.chmod(mount.start().path, 0o751)
        mount.sync()

    # These two stay saves. The log has a commit that lets go of shared pages.
    with crashing(mount, "db/index", "db/log"):
        write_at(mount / "db/index", 0, rng.randbytes(PAGE))
        run("fallocate", "-p", "-o", 2 * PAGE, "-l", PAGE, mount / "db/index")
        os.setxattr(mount / "db/index", "user.state", b"open")
        write_at(mount / "db/log", 0, b"started\n")
        mount.sync()
        checkpoints = mount.counter("checkpoints")
        write_at(mount / "db/table", 10 * PAGE, rng.randbytes(2 * PAGE))
        mount.sync()
        assert mount.counter("checkpoints") == checkpoints
    image = mount.image.read_bytes()

    mount.start()
    trees.update(live=describe(mount.path), rescued=describe(mount / ".pactfs/rescued"))
    save(home / "image.xz", lzma.compress(image))
    save(home / "manifest.json.xz",
         lzma.compress(json.dumps({"trees": trees}, indent=1, sort_keys=True).encode()))
