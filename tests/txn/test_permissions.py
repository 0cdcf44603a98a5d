"""What a user may commit, what a user is shown, and which privileges a change takes away."""

import concurrent.futures
import contextlib
import errno
import itertools
import json
import os
import re
import stat
import tempfile
from pathlib import Path
from subprocess import PIPE

import pytest

from harness import (ROOT, Transaction, assert_same_tree, describe_tree, ioctl, pactfs,
                     raises_errno, run, spawn, wait_until)
from harness.command import PATIENCE
from plain.support import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE, acl, fallocate
from txn.stage import opened

GROUP = 4321
SET_ID_MODES = 0o6666, 0o2666, 0o6676, 0o2767


@pytest.fixture
def shared(mounts):
    """Makes a mount that all users may enter, with set-id bits in force."""
    def make(options=""):
        mount = mounts(",".join(filter(None, ["allow_other,suid", options])))
        mount.path.chmod(0o777)
        return mount
    return make


def sh(script, cwd, **options):
    return run("sh", "-ec", script, cwd=cwd, **options)


def begin_as(user, mount, *flags):
    return Path(pactfs("begin", mount.path, *flags, user=user).stdout.removesuffix("\n"))


LEVELS = {
    "serializable": ("", []),
    "snapshot": ("", ["--isolation", "snapshot"]),
    "repeatable-read": ("", ["--isolation", "repeatable-read"]),
    "read-committed": ("", ["--isolation", "read-committed"]),
    "optimistic": ("", ["--optimistic"]),
    "to": ("scheduler=to", []),
    "mvto": ("scheduler=mvto", []),
}
UNLOCKED = ["snapshot", "read-committed"]

# The user works in a/b, and has a/b/f, which is theirs, open as descriptor 3.
TREE = """mkdir -p a/b; mkdir -m 700 closed; chmod 777 a/b; echo old > a/b/f; echo old > a/b/roots
          truncate -s 8192 a/b/roots; chown $OWNER a/b/f; chmod 666 a/b/roots; cd a/b"""
OVERWRITE = "printf new >&3"

# What root does, and what the user does afterwards.
REVOCATIONS = {
    "set-uid": ("chown 0 f; chmod 4755 f", OVERWRITE),
    "set-uid, still writable": ("chmod 4777 roots", "printf new >&4"),
    "chown": ("chown 0 f", OVERWRITE),
    "chmod": ("chmod 444 f", OVERWRITE),
    "chmod, then truncate": ("chmod 444 f", "perl -e 'truncate STDOUT, 1 or die' >&3"),
    "ACL": ("setfacl -m u:$OWNER:r roots", "printf new >&4"),
    "ACL for a group": ("setfacl -m g:$OWNER:r roots", "printf new >&4"),
    "capability": ("setcap cap_net_raw+p f", OVERWRITE),
    "the user's chmod": ("chown 0 f", "chmod 4777 f"),
    "the user's ACL": ("chown 0 f", "setfacl -m u:$OWNER:rwx f"),
    "sticky": ("chmod +t .", "rm roots"),
    "sticky, replacing": ("chmod +t .", "mv f roots"),
    "read-only directory": ("chmod 755 .", "mkdir new"),
    "closed directory": ("chmod 700 .", OVERWRITE),
    "closed ancestor": ("chmod 700 ..", "echo new > new"),
    "ancestor closed by ACL": ("setfacl -m u:$OWNER:- ..", OVERWRITE),
    "closed top": ("chmod 744 ../../", OVERWRITE),
    "moved directory": ("mv ../../a ../../closed", "echo new > new"),
    "moved file": ("mv f ../../closed", OVERWRITE),
    "only a closed link left": ("ln f ../../closed; rm f", OVERWRITE),
    "set-gid directory": (f"chgrp {GROUP} .; chmod g+s .", "mkdir new"),
    "default ACL": ("setfacl -d -m o::- .", "mkdir new"),
}
ONE_OF_EACH_KIND = ["set-uid", "set-uid, still writable", "ACL", "capability", "the user's chmod",
                    "sticky", "closed ancestor", "moved directory", "set-gid directory"]
# Read-committed shows the change to the user's next call, which is refused or takes it in.
SEEN_AT_ONCE = {"set-uid, still writable": 0, "capability": 0, "the user's chmod": 1,
                "the user's ACL": 1, "sticky": 1, "sticky, replacing": 1, "read-only directory": 1,
                "set-gid directory": 0, "default ACL": 0}
# Where root waits to do these, the user's commit simply comes first.
MERELY_LATER = {"moved directory", "set-gid directory"}
HARMLESS = {
    "times": ("touch . .. roots", OVERWRITE + "; mkdir new"),
    "a new name": ("mkdir other; echo > ../other", OVERWRITE + "; mkdir new; rm roots"),
    "an attribute": ("setfattr -n user.a -v 1 . ..", OVERWRITE + "; mkdir new"),
    "wider": ("chmod 777 ..", OVERWRITE),
    "narrower for others": ("chmod go-r f", OVERWRITE),
    "an ancestor stays open": (f"chown 4000:{GROUP} ..; chmod 511 ..", OVERWRITE),
    "somebody else's ACL": ("setfacl -m u:4000:- . .. roots", "mkdir new; printf new >&4"),
    "sticky, but their own": ("chmod +t .", "mv f g"),
    "another file": ("chmod 600 roots", OVERWRITE),
    "an append": ("echo more >> roots", "printf new >&4"),
}


def is_changed(path):
    return not path.read_text().startswith("old\n")


class Scene:
    """A user's transaction in a tree of its own, which stops for root to act."""

    def __init__(self, mount, user, name, flags, change, runner=None):
        self.mount = mount
        self.env = {"OWNER": user.uid}
        self.top = Path(tempfile.mkdtemp(dir=mount.path))
        self.top.chmod(0o755)
        self.name = name
        sh(TREE, self.top, env=self.env)
        command = ["sh", "-ec", f"exec 3<> f 4<> roots; echo ready; read go; {change}"]
        self.child = spawn("pactfs", "run", ".", *flags, "--",
                           *(user.command(command) if runner else command), user=runner or user,
                           cwd=self.top / "a/b", env=self.env, stdin=PIPE, stdout=PIPE, stderr=PIPE)
        assert self.child.stdout.readline() == "ready\n", self.child.communicate()

    def let_root(self, script, in_transaction):
        """Returns once root is done, or waits."""
        prefix = ["pactfs", "run", ".", "--retry", "3", "--"] if in_transaction else []
        self.root = spawn(*prefix, "sh", "-ec", script, cwd=self.top / "a/b", env=self.env)
        wait_until(lambda: self.root.poll() is not None or self.mount.locks()["waits_for"])
        return self.root.poll() is not None

    def finish(self):
        _, self.said = self.child.communicate("\n", PATIENCE)
        assert self.root.wait(PATIENCE) == 0, self.name
        return self.child.returncode

    def has_new(self):
        return any(path.name == "new" or path.is_file() and is_changed(path)
                   for path in self.top.rglob("*"))


@pytest.mark.parametrize("level, in_transaction", [
    *((level, False) for level in LEVELS), *((level, True) for level in UNLOCKED)])
def test_no_commit_rests_on_permissions_since_taken_away(shared, user, level, in_transaction):
    options, flags = LEVELS[level]
    mount = shared(options)
    wrong = {}
    for name in REVOCATIONS if level in UNLOCKED else ONE_OF_EACH_KIND:
        revocation, change = REVOCATIONS[name]
        scene = Scene(mount, user, name, flags, change)
        done = scene.let_root(revocation, in_transaction)
        status = scene.finish()
        if level == "read-committed" and name in SEEN_AT_ONCE:
            right = status == SEEN_AT_ONCE[name]
        elif not done and name in MERELY_LATER:
            right = status in (0, 75)
        else:
            right = status == 75 and not scene.has_new()
        privileged = [path for path in scene.top.rglob("*") if path.is_file() and (
            path.stat().st_mode & stat.S_ISUID or "security.capability" in os.listxattr(path))]
        if not right or any(map(is_changed, privileged)):
            wrong[name] = status, scene.said
    assert not wrong


@pytest.mark.parametrize("level", UNLOCKED)
def test_other_changes_do_not_conflict(shared, user, level):
    mount = shared()
    for name, (meanwhile, change) in HARMLESS.items():
        scene = Scene(mount, user, name, LEVELS[level][1], change)
        assert scene.let_root(meanwhile, in_transaction=True)
        assert scene.finish() == 0, (name, scene.said)


@pytest.mark.parametrize("level", UNLOCKED)
def test_a_user_at_work_in_roots_transaction_is_held_to_it_too(shared, user, level):
    mount = shared()
    for worker, status in (user, 75), (ROOT, 0):
        scene = Scene(mount, worker, level, LEVELS[level][1], "mkdir new", runner=ROOT)
        assert scene.let_root("chmod 700 ..", in_transaction=False)
        assert scene.finish() == status
        assert ("relied on permissions" in scene.said) == bool(status)


def test_a_restore_that_closes_a_directory_takes_it_away(shared, user):
    mount = shared()
    sh("mkdir -m 700 d; echo old > d/f; chmod 666 d/f", mount.path)
    pactfs("snapshot", "create", mount.path, "closed")
    (mount / "d").chmod(0o755)
    view = begin_as(user, mount, "--isolation", "read-committed")
    with opened(view / "d/f", os.O_WRONLY) as fd:
        pactfs("snapshot", "restore", mount.path, "closed")
        user.call(os.write, fd, b"new")
    pactfs("commit", view, user=user, status=75)


@pytest.mark.parametrize("grant", ["chmod 4755 f", "setcap cap_net_raw+p f"])
def test_privileges_go_only_to_the_bytes_that_root_saw(shared, user, grant):
    mount = shared()
    sh("echo old > f; chmod 666 f", mount.path)
    roots = mount.begin(isolation="snapshot")
    sh(f"grep -q old f; {grant}", roots.path)
    pactfs("run", ".", "--", "sh", "-c", "printf new 1<> f", user=user, cwd=mount.path)
    with raises_errno(errno.EDEADLK):
        roots.commit()


@pytest.mark.parametrize("revocation, change", [
    ("chown 0 d/f", "chmod 4777 d/f"), ("chown 0 d/f", "setfacl -m o::rwx d/f"),
    ("chown 0 d/f", "perl -e 'truncate q(d/f), 0 or die $!'"), ("chown 0 d/f", "echo > d/f"),
    ("chmod 755 d", "mkdir d/new"), ("chmod +t d; chown 0 d/f", "rm -f d/f")])
def test_a_plain_change_that_waited_is_checked_again(shared, user, revocation, change):
    mount = shared()
    sh(f"mkdir -m 777 d; echo old > d/f; chown {user.uid} d/f", mount.path)
    roots = mount.begin()
    roots.lock("d")
    sh(revocation, roots.path)
    expected = describe_tree(roots / "d")
    child = spawn("sh", "-c", change, user=user, cwd=mount.path, stderr=PIPE)
    wait_until(lambda: mount.locks()["waits_for"])
    roots.commit()
    assert re.search("denied|not permitted", child.communicate(timeout=PATIENCE)[1])
    assert_same_tree(expected, mount / "d")


def linked_in_secret(mount):
    """Gives open/f names that users may not see, so many that one of them is its first."""
    sh("""mkdir open; echo old > open/f; chmod 666 open/f; ln open/f open/twin
          mkdir -m 700 closed; mkdir -m 711 unlisted; mkdir -m 744 unsearched
          for d in closed unlisted unsearched; do mkdir $d/secret; done""", mount.path)
    for directory, number in itertools.product(["closed", "unlisted", "unsearched"], range(10)):
        os.link(mount / "open/f", mount / directory / f"secret{number}")
        os.link(mount / "open/f", mount / directory / "secret" / str(number))


def all_shown(mount, user):
    return "".join(pactfs(command, mount.path, *flags, user=user).stdout
                   for command in ("status", "locks") for flags in ([], ["--json"]))


@pytest.mark.parametrize("options, flags", [
    ("lock_timeout=0.2", []), ("deadlock=wait-die", []), ("scheduler=to", []),
    ("", ["--optimistic"])], ids=["timeout", "deadlock", "too-late", "validation"])
def test_a_loser_is_shown_no_label_or_name_of_others(shared, user, options, flags):
    mount = shared(options)
    linked_in_secret(mount)
    root_first = options.startswith(("lock_timeout", "deadlock"))
    view = None if root_first else begin_as(user, mount, *flags)
    roots = mount.begin(label="secret command")
    view = view or begin_as(user, mount, *flags)
    os.truncate(roots / "open/f", 1)
    if not root_first:
        roots.commit()
    sh("echo new > open/f", view, user=user, status=None)
    if flags:
        with raises_errno(errno.EDEADLK), opened(mount.path) as fd:
            ioctl.IOC_COMMIT(fd, ioctl.VERSION, 0, int(view.name))

    assert "secret" not in all_shown(mount, user)
    assert "secret command" in all_shown(mount, ROOT) or not root_first
    result = pactfs("commit", view, "--json", user=user, status=75)
    assert "secret" not in result.stdout + result.stderr
    assert json.loads(result.stdout)["reason"]["paths"] == [{"path": "open/f"}]
    assert f"transaction {roots.id}" in result.stderr


def test_locks_and_sessions_show_the_link_that_a_user_can_reach(shared, user):
    mount = shared()
    linked_in_secret(mount)
    view = begin_as(user, mount)
    sh("cat open/twin", view, user=user)
    locks = user.call(ioctl.query, mount.path, ioctl.LOCKS)["locks"]
    assert {lock["path"] for lock in locks} == {
        ".", "open", "open/twin", "closed", "closed/?", "unlisted", "unlisted/?", "unsearched",
        "unsearched/?"}
    assert "closed/secret" in all_shown(mount, ROOT)

    writer = spawn("sh", "-c", "exec 3>> open/f; read end", user=user, cwd=mount.path, stdin=PIPE)
    wait_until(lambda: mount.status()["sessions"])
    assert "secret" not in all_shown(mount, user)
    session, = user.call(ioctl.query, mount.path, ioctl.STATUS)["sessions"]
    assert session["path"] in ("open/f", "open/twin")
    writer.communicate("\n")


def test_diff_lists_only_the_links_that_a_user_may_see(shared, user):
    mount = shared()
    linked_in_secret(mount)
    view = begin_as(user, mount)
    sh("echo new > open/f", view, user=user)
    assert pactfs("diff", view, user=user).stdout == "M\topen/f\nM\topen/twin\n"
    patch = pactfs("diff", view, "--patch", user=user)
    assert "+new" in patch.stdout and "secret" not in patch.stdout + patch.stderr
    assert "closed/secret0" in pactfs("diff", view).stdout


def test_status_shows_a_session_in_a_directory_of_the_users_group(shared, user):
    mount = shared()
    sh(f"mkdir -m 770 d; chgrp {user.gid} d", mount.path)
    writer = spawn("sh", "-c", "exec 3> d/f; read end", user=user, cwd=mount.path, stdin=PIPE)
    session, = wait_until(lambda: user.call(ioctl.query, mount.path, ioctl.STATUS)["sessions"])
    assert session["path"] == "d/f"
    writer.communicate("\n")


def test_a_file_moved_out_of_sight_is_not_followed(shared, user):
    mount = shared()
    sh("mkdir -m 700 closed; echo > f; chmod 666 f", mount.path)
    view = begin_as(user, mount, "--isolation", "read-committed")
    with opened(view / "f", os.O_WRONLY) as fd:
        os.rename(mount / "f", mount / "closed/secret")
        user.call(os.write, fd, b"new")
    assert "secret" not in all_shown(mount, user)
    assert "conflict: closed/?\n" in pactfs("commit", view, user=user, status=75).stderr


@pytest.mark.parametrize("mode, reach", [("770", ""), ("770", "ls -l d;"), ("711", "")])
def test_a_user_is_shown_their_own_labels_and_the_names_they_used(shared, user, mode, reach):
    mount = shared()
    sh(f"mkdir -m {mode} d; chgrp {user.gid} d; echo > d/f; chmod 666 d/f", mount.path)
    view = begin_as(user, mount, "--isolation", "snapshot")
    sh(f"{reach} echo new > d/f", view, user=user)
    sh("echo other > d/f", mount.path)
    assert "conflict: d/f\n" in pactfs("commit", view, user=user, status=75).stderr

    mount.remount(mount.options + ",deadlock=wait-die")
    sh("echo new > d/f", begin_as(user, mount), user=user)
    said = pactfs("run", ".", "--", "cat", "d/f", user=user, cwd=mount.path, status=75).stderr
    assert "(pactfs begin, pid" in said and "'d/f'" in said


def test_only_its_owner_can_read_the_version_beneath_a_transaction(shared, user, other_user):
    mount = shared()
    (mount / "f").write_text("then")
    number = int(begin_as(user, mount, "--optimistic").name)
    (mount / "f").write_text("now")

    def read_beneath():
        with Transaction(mount.path, read_only=True, flags=ioctl.BENEATH, age=number) as txn:
            return (txn / "f").read_text()

    assert [who.call(read_beneath) for who in (user, ROOT)] == ["then", "then"]
    with raises_errno(errno.EPERM):
        other_user.call(read_beneath)


def through(flags, change):
    def modify(path):
        with opened(path, flags) as fd:
            change(fd)
    return modify


def allocating(mode):
    return through(os.O_RDWR, lambda fd: fallocate(fd, mode, 0, 8192))


MODIFICATIONS = {
    "write": through(os.O_WRONLY, lambda fd: os.write(fd, b"new")),
    "cached write": through(os.O_RDWR, lambda fd: os.write(fd, b"new")),
    "append": through(os.O_WRONLY | os.O_APPEND, lambda fd: os.write(fd, b"new")),
    "O_TRUNC": through(os.O_WRONLY | os.O_TRUNC, lambda fd: None),
    "truncate": lambda path: os.truncate(path, 1),
    "ftruncate": through(os.O_WRONLY, lambda fd: os.ftruncate(fd, 9)),
    "allocate": allocating(0),
    "allocate within": allocating(KEEP_SIZE),
    "punch": allocating(PUNCH_HOLE | KEEP_SIZE),
    "zero": allocating(ZERO_RANGE),
    "zero within": allocating(ZERO_RANGE | KEEP_SIZE),
    "copy_file_range": through(os.O_RDWR, lambda fd: os.copy_file_range(fd, fd, 1, 0, 2)),
    "chown": lambda path: os.chown(path, os.getuid(), -1),
    "chgrp": lambda path: os.chown(path, -1, os.getgid()),
}


@pytest.fixture
def ext4(workdir):
    run("mkfs.ext4", "-q", workdir / "ext4.image", "16M")
    (workdir / "ext4").mkdir()
    run("mount", "-n", "-o", "loop", workdir / "ext4.image", workdir / "ext4")
    yield workdir / "ext4"
    run("umount", "-n", workdir / "ext4")


def modify_as(identity, top, files):
    """Becomes that user, having entered `top` first, since only root may walk into root's view."""
    uid, gid, groups = identity
    os.chdir(top)
    os.setgroups(groups)
    os.setresgid(gid, gid, gid)
    os.setresuid(uid, uid, uid)
    modes = {}
    for name, modify in files.items():
        os.stat(name)
        modify(name)
        modes[name] = stat.S_IMODE(os.stat(name).st_mode)
    return modes


def modes_left(top, user):
    """Each way to change a file, on each mode, by each kind of writer. The caches are warm."""
    writers = {"outsider": (user.uid, user.gid, []), "member": (user.uid, GROUP, []),
               "further member": (user.uid, user.gid, [GROUP]), "root": (0, 0, [])}
    found = {}
    for who, identity in writers.items():
        files = {}
        for (how, modify), mode in itertools.product(MODIFICATIONS.items(), SET_ID_MODES):
            path = top / f"{how}, {mode:o}, {who}"
            path.write_text("old")
            os.chown(path, user.uid, GROUP)
            path.chmod(mode)
            files[path.name] = modify
        found |= ROOT.call(modify_as, identity, top, files)
    return found


@pytest.mark.parametrize("in_view", [False, True], ids=["plain", "view"])
def test_set_id_bits_go_as_on_ext4(shared, ext4, user, in_view):
    mount = shared()
    txn = mount.begin() if in_view else None
    found = modes_left(txn.path if txn else mount.path, user)
    assert found["write, 6666, outsider"] == 0o666
    assert found["write, 6666, further member"] == 0o2666
    assert found == modes_left(ext4, user)
    if txn:
        txn.commit()
    mount.remount()
    assert {name: stat.S_IMODE((mount / name).stat().st_mode) for name in found} == found


def change_until_told(change, path, done):
    with opened(path) as fd:
        while not done.exists():
            with contextlib.suppress(PermissionError):
                change(fd)


@pytest.mark.parametrize("change", [
    lambda fd: os.fchmod(fd, 0o4777),
    lambda fd: os.setxattr(fd, "system.posix_acl_access", acl(7, 7, 7, 7)),
], ids=["chmod", "ACL"])
def test_a_former_owner_is_refused_before_the_kernel_knows(shared, user, workdir, change):
    mount = shared()
    for number in range(3):
        path, done = mount / str(number), workdir / f"done{number}"
        path.touch()
        user.own(path)
        roots = mount.begin()
        sh(f"chown 0 {number}; chmod 644 {number}", roots.path)
        for filler in range(100):  # cached names come first, so the kernel hears of the owner late
            assert not (mount / f"{number}.{filler}").exists()
            (roots / f"{number}.{filler}").touch()
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            trying = thread.submit(user.call, change_until_told, change, path, done)
            wait_until(lambda: mount.locks()["waits_for"])
            roots.commit()
            done.touch()
            trying.result()
        assert stat.S_IMODE(path.stat().st_mode) == 0o644


def test_a_capability_still_stands_in_for_ownership(shared, user):
    mount = shared()
    (mount / "f").touch()
    run("setpriv", f"--reuid={user.uid}", "--inh-caps=+fowner,+chown",
        "--ambient-caps=+fowner,+chown", "sh", "-ec", "chmod 600 f; chown 7 f", cwd=mount.path)
    assert ((mount / "f").stat().st_mode & 0o777, (mount / "f").stat().st_uid) == (0o600, 7)
