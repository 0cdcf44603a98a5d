"""Trees as sets of inodes, changes to them at random, and what replaying a change must leave."""

import collections
import errno
import hashlib
import os
import shutil
import stat

from fsck.anatomy import PAGE
from history.test_clones import copy_range
from snapshots.helpers import save, write_at

ASPECTS = "names", "data", "mode", "owner", "xattrs"
EXPECTED = errno.EEXIST, errno.EISDIR, errno.ENOTDIR, errno.ENOTEMPTY, errno.EINVAL


def look(top, path=".", tree=None, name=None):
    """Each inode's aspects. A name is its directory's inode and a string."""
    tree = {} if tree is None else tree
    info = os.lstat(top / path)
    is_dir = stat.S_ISDIR(info.st_mode)
    number = info.st_ino % 2**32  # the rest tells views apart
    inode = tree.setdefault(number, {
        "names": frozenset(), "mode": info.st_mode, "owner": (info.st_uid, info.st_gid),
        "data": None if is_dir else hashlib.sha1((top / path).read_bytes()).digest(),
        "xattrs": {key: os.getxattr(top / path, key) for key in os.listxattr(top / path)},
        "mtime": None if is_dir else info.st_mtime_ns,
    })
    inode["names"] |= {name} if name else set()
    for child in os.listdir(top / path) if is_dir else ():
        look(top, f"{path}/{child}", tree, (number, child))
    return tree


def by_path(tree):
    """Without inode numbers and times. None if it is no tree."""
    children = collections.defaultdict(dict)
    for number, inode in tree.items():
        for parent, name in inode["names"]:
            if children[parent].setdefault(name, number) != number:
                return None
    paths, pending = {}, [(".", next(n for n, inode in tree.items() if not inode["names"]))]
    while pending:
        path, number = pending.pop()
        paths[path] = {**tree[number], "names": len(tree[number]["names"]), "mtime": None}
        pending += [(f"{path}/{name}", child) for name, child in children.pop(number, {}).items()]
    return None if children else paths


def paths_of(tree, number):
    return [(*above, name) for parent, name in tree[number]["names"]
            for above in paths_of(tree, parent)] or [()]


def is_displaced(now, start, goal):
    """Whether another inode has now a path of one that is to change, or to gain or lose a name."""
    occupants = {path: number for number in now for path in paths_of(now, number)}
    touched = set()
    for number in start.keys() | goal.keys():
        was, wanted = start.get(number, {}), goal.get(number, {})
        names = was.get("names", frozenset()) ^ wanted.get("names", frozenset())
        touched |= {parent for parent, _ in names}
        if was and wanted and {**was, "names": None} != {**wanted, "names": None}:
            touched.add(number)
    return any(occupants.get(path, number) != number
               for number in touched & start.keys() for path in paths_of(start, number))


def taken(now, start, goal):
    """The tree with what differs from `start` to `goal` changed; None if that is refused."""
    result = dict(now)
    for number in start.keys() | goal.keys():
        was, wanted = start.get(number), goal.get(number)
        if was == wanted:
            continue
        if (number in now) != (number in start):
            return None
        changed = [a for a in ASPECTS if was and (not wanted or was[a] != wanted[a])]
        if any(now[number][aspect] != was[aspect] for aspect in changed):
            return None
        if not wanted:
            del result[number]
        else:
            result[number] = {**now.get(number, wanted), **{a: wanted[a] for a in changed}}
    return result if by_path(result) else None


def timeless(tree):
    return {number: {**inode, "mtime": None} for number, inode in tree.items()}


def change(rng, top):
    """Whatever is written is new, so that files with equal bytes have the same pages."""
    paths = sorted(top.rglob("*"))
    dirs = [top, *filter(os.path.isdir, paths)]
    new = rng.choice(dirs) / rng.choice("abcdef")
    data = rng.randbytes(rng.choice([50, 1900, 5000, 40_000, 300_000]))
    changes = [lambda: save(new, data), lambda: save(new, data), new.mkdir]
    if paths:
        path = rng.choice(paths)
        changes += [
            lambda: path.rename(new),
            lambda: (shutil.rmtree if path.is_dir() else os.unlink)(path),
            lambda: path.chmod(rng.randrange(0o777)),
            lambda: os.chown(path, rng.randrange(3), rng.randrange(3)),
            lambda: os.setxattr(path, "user.x", data[:rng.choice([9, 3000])]),
        ]
    if files := [each for each in paths if each.is_file()]:
        file = rng.choice(files)
        size = file.stat().st_size
        changes += [
            lambda: write_at(file, rng.randrange(size + 1), data),
            lambda: os.truncate(file, rng.randrange(min(size, 20), size + 1)),
            lambda: os.link(file, new),
        ] + [lambda: new.exists() or copy_range(file, new, size, size // 3 // PAGE * PAGE)] * 2
    try:
        rng.choice(changes)()
    except OSError as error:
        assert error.errno in EXPECTED


def rounds_until(least, counts, *kinds):
    """Counts that many rounds, and then goes on until each kind of thing has happened."""
    for number in range(least + 100):
        if number >= least and all(counts[kind] for kind in kinds):
            return
        yield number
    raise AssertionError(f"not all of {kinds} happened: {counts}")
