"""Names are untrusted text, limits are refused at once, and each user has only their own."""

import collections
import concurrent.futures
import errno
import json
import os

import pytest

from harness import ioctl, pactfs, raises_errno, run
from history.helpers import at, listed, plain
from named.helpers import files, named, pending, step, view


@pytest.mark.parametrize("name", [
    "two words", "-n", "1a", ".hidden", "new\nline", "\033[31mred", "%s%n", "$(id)", "é", "n" * 255,
    os.fsdecode(b"\xff\xfe"), ".pactfs"])
def test_any_file_name_will_do(mount, name):
    path = os.fsdecode(b"\033]0;x\a\n\xff")
    at(mount, "run", f"--in={name}", "--", "touch", "--", path, "other")
    assert os.listdir(mount.remount() / ".pactfs/txn") == [name]
    plain(mount, "touch other")
    outputs = [at(mount, "status"), at(mount, "diff", "--", name),
               at(mount, "diff", "--stat", "--", name), at(mount, "commit", "--", name, status=75),
               at(mount, "commit", "--review", "--", name, input="c\ny\nn\n")]
    assert not any("\033" in each.stdout + each.stderr for each in outputs)
    assert len(json.loads(at(mount, "status", "--json").stdout)["named"]) == 1
    assert (mount / path).exists()
    at(mount, "abort", "--", name)


@pytest.mark.parametrize("name", ["", ".", "..", "a/b", "../x", "7", "007", "n" * 256, "n" * 99999],
                         ids=lambda name: name[:9])
def test_other_names_are_refused(mount, name):
    assert "cannot name" in at(mount, "begin", "--name", name, status=1).stderr
    assert "cannot name" in step(mount, name, "touch a", status=125).stderr
    with raises_errno(errno.EINVAL):
        ioctl.named(mount.path, ioctl.CREATE, name)
    assert not named(mount) and not files(mount.path)


@pytest.mark.bulk
def test_their_number_is_limited(mounts, user):
    mount = mounts("allow_other")

    def make(name):
        try:
            ioctl.named(mount.path, ioctl.CREATE, name)
        except OSError as error:
            return error.errno
        return 0

    def fill(stem, count):
        with concurrent.futures.ThreadPoolExecutor(16) as pool:  # so that they share syncs
            return dict(collections.Counter(pool.map(make, (f"{stem}{n}" for n in range(count)))))

    assert user.call(fill, "guest", 260) == {0: 256, errno.EMFILE: 4}
    assert fill("own", 4096 - 250) == {0: 4096 - 256, errno.EMFILE: 6}
    assert "too many" in step(mount.remount(), "more", "true", status=125).stderr
    step(mount, "own7", "touch a")
    at(mount, "commit", "own7")
    step(mount, "more", "true")


@pytest.mark.bulk
def test_old_steps_give_way_and_their_work_stays(mount):
    at(mount, "begin", "--name", "t")
    for number in range(210):
        with ioctl.Transaction(view(mount, "t"), flags=ioctl.NESTED) as txn:
            (txn / str(number)).touch()
    assert len(ioctl.history(view(mount, "t"), ioctl.LIST)["entries"]) == 200
    assert len(pending(mount, "t")) == 210


def test_it_is_its_users_alone(mounts, user, other_user):
    mount = mounts("allow_other")
    plain(mount, "chmod 777 .")
    step(mount, "secret", "echo mine > a", user=user)
    for words in (["diff", "secret"], ["commit", "secret"], ["abort", "secret"],
                  ["log", "--in", "secret"], ["run", "--in", "secret", "--", "true"]):
        assert at(mount, *words, user=other_user, status=None).returncode
    assert run("cat", view(mount, "secret") / "a", user=other_user, status=1)
    assert "secret" not in at(mount, "status", user=other_user).stdout
    assert plain(mount, "ls .pactfs/txn", user=other_user) == ""
    at(mount, "commit", "secret", user=user)
    assert (mount / "a").stat().st_uid == user.uid


@pytest.mark.parametrize("flags", [[], ["--force"]])
@pytest.mark.parametrize("script, revoke", [
    ("echo x > d/f", "chmod 644 d/f"), ("touch d/new", "chmod 755 d"), ("rm d/f", "chmod 1777 d"),
    ("echo x > d/f", "chmod 700 d"), ("echo x > d/new", "chmod 1777 d; touch d/new")])
def test_a_commit_needs_todays_permissions(mounts, user, script, revoke, flags):
    mount = mounts("allow_other")
    plain(mount, "mkdir -m 777 d; echo root > d/f; chmod 666 d/f")
    step(mount, "t", script, "--isolation", "snapshot", user=user)
    plain(mount, revoke)
    before = files(mount.path)
    result = at(mount, "commit", "t", *flags, user=user, status=None)
    assert listed(result, "denied") or listed(result, "conflict"), result.stderr
    assert files(mount.path) == before


def test_a_read_only_mount_shows_it_and_keeps_it(mount):
    step(mount, "t", "echo 1 > a")
    assert files(view(mount.remount("ro"), "t")) == {"a": "1\n"}
    assert pending(mount, "t") == {"A a"}
    for command in "commit", "abort":
        assert "read-only" in pactfs(command, mount.path, "t", status=1).stderr
