"""An undo and a named commit take the permissions of doing the same by hand."""

import pytest

from history.helpers import at, listed, plain, record
from named.helpers import step


@pytest.fixture
def mount(mounts, user, other_user):
    made = mounts("allow_other")
    plain(made, f"mkdir home theirs; chown {user.uid}:{user.gid} home; "
                f"chown {other_user.uid} theirs")
    plain(made, "echo public > theirs/f; chmod 666 theirs/f", other_user)
    return made


CLOSINGS = ["chmod 700 theirs; echo secret > theirs/f", "chmod 644 theirs/f"]


@pytest.mark.parametrize("closing", CLOSINGS)
def test_an_undo_makes_no_link_that_ln_would_not(mount, user, other_user, closing):
    plain(mount, "ln theirs/f home/link", user)
    record(mount, "rm home/link", user)
    plain(mount, closing, other_user)
    assert listed(at(mount, "undo", user=user, status=1), "denied") == {"home/link"}
    plain(mount, "chmod 755 theirs; chmod 666 theirs/f", other_user)
    at(mount, "undo", user=user)


@pytest.mark.parametrize("flags", [[], ["--force"]])
@pytest.mark.parametrize("closing", CLOSINGS)
def test_nor_does_a_named_commit(mount, user, other_user, closing, flags):
    step(mount, "t", "ln theirs/f home/link", "--isolation", "snapshot", user=user)
    plain(mount, closing, other_user)
    assert listed(at(mount, "commit", "t", *flags, user=user, status=1), "denied") == {"home/link"}


def test_only_root_brings_back_a_program_with_a_capability(mount, user):
    plain(mount, "cp /bin/true home/program; setcap cap_net_raw=ep home/program")
    record(mount, "rm -f home/program", user)
    assert listed(at(mount, "undo", user=user, status=1), "denied") == {"home/program"}
    at(mount, "undo")
    assert "cap_net_raw" in plain(mount, "getcap home/program")


def test_force_makes_no_file_of_another_user_anew(mount, user, other_user):
    plain(mount, "chmod 777 theirs", other_user)
    step(mount, "t", "echo mine > theirs/f", user=user)
    plain(mount, "rm theirs/f", other_user)
    assert listed(at(mount, "commit", "t", "--force", user=user, status=1), "denied")


@pytest.mark.parametrize("how", ["undo", "commit"])
def test_an_owner_needs_no_permission_that_chmod_would_give(mount, user, how):
    plain(mount, "mkdir home/d; echo 1 | tee home/d/g home/d/h; chmod a-w home/d/h home/d", user)
    script = "cd home; chmod u+w d d/h; rm d/g; echo 2 > d/h; chmod u-w d d/h"
    if how == "undo":
        record(mount, script, user)
        at(mount, "undo", user=user)
    else:
        step(mount, "t", script, user=user)
        at(mount, "commit", "t", user=user)
    assert plain(mount, "cat home/d/*; stat -c %a home/d").split() == (
        ["1", "1", "555"] if how == "undo" else ["2", "555"])
