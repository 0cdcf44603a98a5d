"""Modes, owners, times, xattrs and ACLs."""

import errno
import os
import shutil

import pytest

from harness import KIB, raises_errno, run
from plain.support import KEEP_SIZE, PUNCH_HOLE, YEAR_2020, fallocate, opened, permissions


def write_through(access):
    def write(path):
        with opened(path, access) as fd:
            os.write(fd, b"new")
    return write


def punch(path):
    with opened(path, os.O_WRONLY) as fd:
        fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 0, 1)


def copy_within(path):
    with opened(path, os.O_RDWR) as fd:
        os.copy_file_range(fd, fd, 1, 0, 2)


@pytest.fixture(params=[
    pytest.param(write_through(os.O_WRONLY), id="O_WRONLY"),
    pytest.param(write_through(os.O_RDWR), id="O_RDWR"),
    pytest.param(lambda path: os.close(os.open(path, os.O_WRONLY | os.O_TRUNC)), id="O_TRUNC"),
    pytest.param(lambda path: os.truncate(path, 1), id="truncate"),
    pytest.param(punch, id="fallocate"),
    pytest.param(copy_within, id="copy_file_range"),
])
def modify(request):
    """Each way to change a file's contents."""
    return request.param


@pytest.mark.parametrize("when", [0, -1, YEAR_2020, -2**31 * 10**9 - 1, 2**33 * 10**9 + 1])
def test_times_keep_their_nanoseconds(site, when):
    (site / "f").touch()
    os.utime(site / "f", ns=(when + 5, when))
    site.remount()
    assert ((site / "f").stat().st_atime_ns, (site / "f").stat().st_mtime_ns) == (when + 5, when)


def test_changes_move_the_times_and_reads_do_not(site, modify):
    (site / "f").write_text("old")
    os.utime(site / "f", ns=(YEAR_2020, YEAR_2020))
    site.remount()
    before = (site / "f").stat()
    (site / "f").read_text()
    modify(site / "f")
    for _ in range(2):
        after = (site / "f").stat()
        assert after.st_atime_ns == YEAR_2020
        assert min(after.st_mtime_ns, after.st_ctime_ns) > before.st_ctime_ns
        site.remount()


def test_a_change_clears_set_id_bits_and_capabilities(shared_site, user, modify):
    site = shared_site
    names = ["by user", "by root", "capable"]
    for name in names:
        (site / name).write_text("old")
        (site / name).chmod(0o777 if name == "capable" else 0o6777)
    run("setcap", "cap_net_raw+p", site / "capable")
    user.call(modify, site / "by user")
    user.call(modify, site / "capable")
    modify(site / "by root")
    for _ in range(2):
        assert [permissions(site / name) for name in names] == [0o777, 0o6777, 0o777]
        assert os.listxattr(site / "capable") == []
        site.remount()


def test_chown_clears_set_id_bits_and_capabilities(site):
    (site / "f").touch()
    (site / "f").chmod(0o6755)
    run("setcap", "cap_net_raw+p", site / "f")
    os.chown(site / "f", 4_000_000_000, 4_000_000_001)
    site.remount()
    info = (site / "f").stat()
    assert (info.st_uid, info.st_gid) == (4_000_000_000, 4_000_000_001)
    assert (permissions(site / "f"), os.listxattr(site / "f")) == (0o755, [])


@pytest.mark.parametrize("options, uid", [("allow_other", "1"), ("allow_other,suid", "0")])
def test_set_user_id_takes_effect_only_with_suid(mounts, user, options, uid):
    mount = mounts(options)
    shutil.copy("/usr/bin/id", mount.path)
    (mount / "id").chmod(0o4755)
    assert run(mount / "id", "-u", user=user).stdout.strip() == uid


def test_a_set_group_id_directory_hands_down_its_group(shared_site, user):
    site = shared_site
    os.mkdir(site / "d")
    os.chown(site / "d", 0, 4321)
    os.chmod(site / "d", 0o2777)
    run("sh", "-c", "mkdir sub; : > file", user=user, cwd=site / "d")
    site.remount()
    found = [(path.stat().st_uid, path.stat().st_gid, permissions(path))
             for path in (site / "d/sub", site / "d/file")]
    assert found == [(user.uid, 4321, 0o2755), (user.uid, 4321, 0o644)]


def test_modes_and_the_sticky_bit_are_enforced(shared_site, user):
    site = shared_site
    site.path.chmod(0o1777)
    (site / "secret").touch(0o600)
    with raises_errno(errno.EACCES):
        user.call((site / "secret").read_text)
    for change in os.unlink, lambda path: os.chmod(path, 0o666):
        with raises_errno(errno.EPERM):
            user.call(change, site / "secret")


def test_xattrs_of_every_size(site, rng):
    sizes = [0, 1, 255, KIB, 4 * KIB, 4 * KIB + 1, 64 * KIB]
    (site / "f").touch()
    for _ in range(2):
        rng.shuffle(sizes)
        values = {f"user.{n}".ljust(255, "n"): rng.randbytes(size) for n, size in enumerate(sizes)}
        for name, value in values.items():
            os.setxattr(site / "f", name, value)
        site.remount()
        assert {name: os.getxattr(site / "f", name) for name in os.listxattr(site / "f")} == values
    for name in values:
        os.removexattr(site / "f", name)
    site.remount()
    assert os.listxattr(site / "f") == []


def test_xattr_errors(site):
    os.setxattr(site.path, "user.a", b"1")
    with raises_errno(errno.EEXIST):
        os.setxattr(site.path, "user.a", b"2", os.XATTR_CREATE)
    with raises_errno(errno.ENODATA):
        os.setxattr(site.path, "user.b", b"2", os.XATTR_REPLACE)
    with raises_errno(errno.ENODATA):
        os.removexattr(site.path, "user.b")
    with raises_errno(errno.EOPNOTSUPP):
        os.setxattr(site.path, "unknown.b", b"2")
    assert [os.getxattr(site.path, name) for name in os.listxattr(site.path)] == [b"1"]


def test_trusted_xattrs_are_hidden_from_users(shared_site, user):
    site = shared_site
    os.setxattr(site.path, "trusted.secret", b"1")
    assert os.listxattr(site.path) == ["trusted.secret"]
    assert user.call(os.listxattr, site.path) == []


def test_an_acl_grants_access_within_its_mask(shared_site, user):
    site = shared_site
    (site / "f").write_text("data")
    run("setfacl", "--set", f"u::rw,g::-,o::-,u:{user.uid}:r", site / "f")
    for _ in range(2):
        assert permissions(site / "f") == 0o640
        assert user.call((site / "f").read_text) == "data"
        site.remount()
    (site / "f").chmod(0o600)
    for _ in range(2):
        with raises_errno(errno.EACCES):
            user.call((site / "f").read_text)
        site.remount()


def test_default_acls_are_inherited_as_on_the_host(site, workdir):
    def acls(top):
        return run("getfacl", "-n", "d", "d/sub", "d/sub/file", "d/fifo", "bare", cwd=top).stdout

    for top in workdir, site.path:
        run("sh", "-ec", """umask 077; mkdir d; setfacl -d -m u:4321:rwx,g::rx,o::r d
                            mkdir d/sub; : > d/sub/file; mkfifo d/fifo; : > bare""", cwd=top)
    assert acls(site.path) == acls(workdir)
    site.remount()
    assert acls(site.path) == acls(workdir)


def test_setting_an_acl_from_outside_the_group_clears_set_group_id(shared_site, user):
    site = shared_site
    (site / "f").touch()
    os.chown(site / "f", user.uid, 4321)
    (site / "f").chmod(0o2755)
    run("setfacl", "-m", "u:4321:r", site / "f", user=user)
    assert permissions(site / "f") == 0o755
