"""Root may see into any named transaction, but joins or ends another user's only on purpose."""

import pytest

from harness import run
from history.helpers import at, plain
from named.helpers import files, named, pending, step, view


@pytest.fixture
def mount(mounts, user):
    made = mounts("allow_other")
    plain(made, "chmod 777 .")
    step(made, "upgrade", "echo theirs > a", user=user)
    return made


@pytest.mark.parametrize("words", [
    "run --in upgrade -- touch b", "run --keep upgrade -- touch b", "begin --name upgrade",
    "run .pactfs/txn/upgrade -- touch b", "begin .pactfs/txn/upgrade", "undo --in upgrade",
    "commit upgrade", "commit .pactfs/txn/upgrade", "commit . bin/upgrade",
    "abort upgrade", "abort .pactfs/txn/upgrade", "abort root/upgrade"])
def test_root_does_not_take_it_for_its_own(mount, words):
    result = at(mount, *words.split(), status=None)
    assert result.returncode and "another user's" in result.stderr
    assert pending(mount, "upgrade") == {"A a"} and not files(mount.path)


@pytest.mark.parametrize("script", ["echo x > b", "echo x >> a", "rm a", "chmod 0 a", "mkdir d"])
def test_root_cannot_change_its_view(mount, script):
    result = run("sh", "-c", script, cwd=view(mount, "upgrade"), status=None)
    assert result.returncode and "not permitted" in result.stderr
    assert files(view(mount, "upgrade")) == {"a": "theirs\n"}


@pytest.mark.parametrize("command, owner", [("commit", "daemon"), ("abort", "1")])
def test_root_ends_it_by_naming_its_user(mount, command, owner):
    assert "'daemon/upgrade'" in at(mount, command, "upgrade", status=1).stderr
    at(mount, command, f"{owner}/upgrade")
    assert not named(mount) and (mount / "a").exists() == (command == "commit")
