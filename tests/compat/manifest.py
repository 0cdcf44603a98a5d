"""What a fixture holds, in a form that owes nothing to the other tests and so need not change."""

import errno
import hashlib
import os
import stat
from pathlib import Path

HERE = Path(__file__).parent
# What a copy on another filesystem cannot be given.
OWN_FACTS = {"inode", "ctime", "blocks", "listing"}


def _extents(path):
    """The start, end and SHA-256 of each stretch that is not a hole."""
    extents, end = [], 0
    with open(path, "rb", buffering=0) as file:
        while True:
            try:
                start = file.seek(end, os.SEEK_DATA)
            except OSError as error:
                if error.errno == errno.ENXIO:
                    return extents
                raise
            end = file.seek(start, os.SEEK_HOLE)
            data = os.pread(file.fileno(), end - start, start)
            extents.append([start, end, hashlib.sha256(data).hexdigest()])


def _facts(path):
    info = path.lstat()
    facts = {
        "inode": info.st_ino, "mode": stat.filemode(info.st_mode), "uid": info.st_uid,
        "gid": info.st_gid, "mtime": info.st_mtime_ns, "ctime": info.st_ctime_ns,
        "xattrs": {name: hashlib.sha256(os.getxattr(path, name, follow_symlinks=False)).hexdigest()
                   for name in os.listxattr(path, follow_symlinks=False)},
    }
    if stat.S_ISDIR(info.st_mode):
        return {**facts, "listing": os.listdir(path)}
    facts.update(size=info.st_size, links=info.st_nlink, device=info.st_rdev)
    if stat.S_ISLNK(info.st_mode):
        facts["target"] = os.readlink(path)
    if stat.S_ISREG(info.st_mode):
        facts.update(extents=_extents(path), blocks=info.st_blocks)
    return facts


def describe(top, name="."):
    facts = _facts(top / name)
    tree = {name: facts}
    for child in facts.get("listing", []):
        tree.update(describe(top, f"{name}/{child}"))
    return tree
