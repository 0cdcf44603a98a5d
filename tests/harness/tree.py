"""Comparing trees: contents, holes, links, owners, modes, times, xattrs and ACLs."""

import errno
import hashlib
import os
import stat

BLOCK = 4096


def data_ranges(fd):
    """The (start, end) of each stretch that is not a hole."""
    ranges, end = [], 0
    while True:
        try:
            start = os.lseek(fd, end, os.SEEK_DATA)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            return ranges
        end = os.lseek(fd, start, os.SEEK_HOLE)
        ranges.append((start, end))


def _contents(path):
    """Hashes the blocks that are not zero, so that a huge sparse file is quick."""
    digest = hashlib.sha1()
    with open(path, "rb", buffering=0) as file:
        ranges = data_ranges(file.fileno())
        for start, end in ranges:
            for offset in range(start - start % BLOCK, end, BLOCK):
                if block := os.pread(file.fileno(), BLOCK, offset).rstrip(b"\0"):
                    digest.update(b"%d %d " % (offset, len(block)) + block)
    return {"contents": digest.hexdigest(), "holes": ranges}


def _describe(path, info):
    names = os.listxattr(path, follow_symlinks=False)
    facts = {
        "mode": stat.filemode(info.st_mode),
        "owner": (info.st_uid, info.st_gid),
        "mtime": info.st_mtime_ns,
        "xattrs": {name: os.getxattr(path, name, follow_symlinks=False) for name in names},
    }
    if not stat.S_ISDIR(info.st_mode):
        facts.update(size=info.st_size, nlink=info.st_nlink, device=info.st_rdev)
    if stat.S_ISLNK(info.st_mode):
        facts["target"] = os.readlink(path)
    if stat.S_ISREG(info.st_mode):
        facts.update(_contents(path))
    return facts


def describe_tree(top, ignore=()):
    """Maps each path to its facts, less those named in `ignore`.

    The facts are mode, owner, mtime, xattrs (which hold the ACLs), size, nlink, device, target,
    contents, holes, and link: the first path of the same inode.
    """
    tree, first_paths, pending = {}, {}, ["."]
    while pending:
        name = pending.pop()
        path = os.path.join(top, name)
        info = os.lstat(path)
        facts = _describe(path, info)
        facts["link"] = first_paths.setdefault(info.st_ino, name)
        tree[name] = {key: value for key, value in facts.items() if key not in ignore}
        if stat.S_ISDIR(info.st_mode):
            children = sorted(os.listdir(path), reverse=True)
            pending += [os.path.normpath(os.path.join(name, child)) for child in children]
    return tree


def assert_same_tree(expected, actual, ignore=()):
    """Each is a directory, or what `describe_tree` said of one."""
    expected, actual = (tree if isinstance(tree, dict) else describe_tree(tree)
                        for tree in (expected, actual))
    differences = [f"missing: {name!r}" for name in expected if name not in actual]
    differences += [f"extra: {name!r}" for name in actual if name not in expected]
    for name in sorted(expected.keys() & actual.keys()):
        for fact in (expected[name].keys() & actual[name].keys()) - set(ignore):
            wanted, found = expected[name][fact], actual[name][fact]
            if wanted != found:
                differences.append(f"{name!r}: {fact} is {found!r:.200}, not {wanted!r:.200}")
    assert not differences, f"{len(differences)} differences:\n" + "\n".join(differences[:20])
