"""Who sees an entry, and who may undo it."""

import errno
import os

import pytest

from harness import ROOT, describe_tree, raises_errno
from history.helpers import at, listed, numbers, plain, record, side


@pytest.fixture
def mount(mounts, user):
    """Root's, with a directory for `user` and one for all."""
    made = mounts("allow_other")
    plain(made, f"mkdir home; chown {user.uid}:{user.gid} home; mkdir -m 1777 tmp")
    return made


def test_only_its_author_and_the_managers_see_an_entry(mount, user, other_user):
    record(mount, "touch home/secret", user)
    record(mount, "touch tmp/other", other_user)
    assert (numbers(mount), numbers(mount, user=user), numbers(mount, user=other_user)) == \
        ([2, 1], [1], [2])
    assert user.call(os.listdir, mount / ".pactfs/history") == ["1"]
    assert os.listdir(side(mount, 1, "after/home")) == ["secret"]
    with raises_errno(errno.ENOENT):
        other_user.call(os.listdir, side(mount, 1, "after/home"))
    for command in "show", "undo", "redo", "forget":
        assert "no entry 1" in at(mount, command, 1, user=other_user, status=1).stderr
    assert numbers(mount, "--path", "home", user=other_user) == []
    at(mount, "undo", user=user)
    at(mount, "forget", "--all", user=other_user)
    assert numbers(mount) == [1] and os.listdir(mount / "home") == []
    assert os.listdir(mount / "tmp") == ["other"]


def test_the_sides_keep_the_permissions_that_they_had(mount, user):
    plain(mount, "echo secret > private; chmod 600 private")
    record(mount, "touch home/f", user)
    with raises_errno(errno.EACCES):
        user.call((side(mount, 1, "before") / "private").read_text)


@pytest.mark.parametrize("entry, revocation, path", [
    ("echo 2 > shared/f", "chmod 644 shared/f", "shared/f"),
    ("echo 2 > shared/f", "chmod 700 shared", "shared/?"),
    ("rm shared/f", "chmod 755 shared", "shared/f"),
    ("touch shared/new", "chmod 755 shared", "shared/new"),
    ("mv shared/f shared/g", "chmod 1777 shared", "shared/g"),
    ("chmod 600 home/own", "chown 0 home/own", "home/own"),
    ("setfattr -n user.k -v 1 shared/f", "setfacl -m u:daemon:r shared", "shared/?"),
    ("rm -f shared/program", "true", "shared/program"),
    ("rm -f shared/device", "true", "shared/device"),
])
def test_an_undo_takes_the_permissions_of_today(mount, user, entry, revocation, path):
    plain(mount, "mkdir -m 777 shared; cd shared; echo 1 > f; chmod 666 f; "
                 "echo > program; chmod 4755 program; mknod device c 1 3")
    plain(mount, "touch home/own", user)
    record(mount, entry, user)
    plain(mount, revocation)
    before = describe_tree(mount.path)
    assert listed(at(mount, "undo", user=user, status=1), "denied") == {path}
    assert describe_tree(mount.path) == before
    at(mount, "undo", user=ROOT)


def test_users_undo_what_took_their_own_permissions_away(mount, user):
    plain(mount, "mkdir home/d; echo 1 > home/d/f", user)
    record(mount, "cd home; echo 2 > d/f; mkdir -p new/sub; chmod -R a-w new d; chmod 0 d", user)
    at(mount, "undo", user=user)
    assert plain(mount, "cat home/d/f; ls home; touch home/d/more", user) == "1\nd\n"


def test_a_conflict_does_not_name_what_the_user_may_not_see(mount, user):
    record(mount, "mkdir -m 777 home/d", user)
    plain(mount, "touch home/d/secret; chown 0 home/d; chmod 700 home/d")
    result = at(mount, "undo", user=user, status=75)
    assert "home/d" in listed(result, "conflict") and "secret" not in result.stderr
