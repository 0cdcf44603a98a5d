"""begin, diff, commit, abort, status, locks and snapshot."""

import json
import os
import signal
import subprocess

import pytest

from cli.helpers import AWKWARD, begin, plain, refused, shell
from harness import assert_same_tree, pactfs, run, spawn, wait_until


def report(*args):
    return json.loads(pactfs(*args, "--json").stdout)


def test_begin_then_commit_or_abort(mounts, anyone):
    mount = mounts(user=anyone)
    for ending in "abort", "commit":
        view = begin(mount)
        assert view.parent == mount / ".pactfs/txn"
        run("touch", view / ending, user=anyone)
        assert plain(mount, 'ls "$1"') == ""
        pactfs(ending, view, user=anyone)
        for command in "commit", "abort", "diff":
            refused(command, view, user=anyone, saying="committed or aborted")
    assert plain(mount, 'ls "$1"') == "commit\n"


def test_every_way_to_name_a_view(mount, workdir):
    (mount / "sub").mkdir()
    begun = report("begin", mount / "sub")
    view = mount / f".pactfs/txn/{begun['id']}"
    assert begun["view"] == str(view / "sub")
    (view / "sub/a").touch()
    (workdir / "link").symlink_to(view)
    for cwd, name in [("/", f"{view}/"), ("/", view / "sub"), (workdir, "link"), (view, "."),
                      (view.parent, view.name), (mount.path, f".pactfs/txn/{view.name}")]:
        assert pactfs("diff", name, cwd=cwd).stdout == "A\tsub/a\n"
    assert shell(mount, 'touch "$1/b"; pactfs diff "$1/sub"').stdout == "A\tb\n"
    for name in mount.path, view.parent, view / "..", mount / f"sub/.pactfs/txn/{view.name}":
        refused("commit", name, saying="not a transaction's view")
    assert report("commit", view) == {"id": begun["id"], "committed": True, "reason": None}


def test_commit_that_loses_lists_the_paths(mount):
    plain(mount, 'cd "$1"; echo 1 > a; echo 1 > b')
    view = begin(mount, "--optimistic")
    (view / "sum").write_text((view / "a").read_text() + (view / "b").read_text())
    plain(mount, 'cd "$1"; echo 2 > a; echo 2 > b')
    result = refused("commit", view, "--json", status=75, saying=["conflict: a\n", "conflict: b\n"])
    assert json.loads(result.stdout)["reason"]["cause"] == "validation"
    assert mount.status()["transactions"] == [] and not (mount / "sum").exists()


@pytest.mark.parametrize("ending, status", [("commit", 75), ("abort", 0)])
def test_doomed_view_can_be_ended(mounts, ending, status):
    mount = mounts("deadlock=wait-die")
    mount.begin().lock("held")
    view = begin(mount)
    run("touch", view / "held", status=1)
    assert "lost: " in pactfs("status", mount.path).stdout
    refused("diff", view, saying="held", status=75)
    pactfs(ending, view, status=status)
    assert len(mount.status()["transactions"]) == 1


def test_view_of_another_user(mounts, user):
    view = begin(mounts("allow_other"))
    for command in "diff", "commit", "abort":
        refused(command, view, user=user, saying="another user's")


def test_blocker_can_be_aborted_while_a_change_waits_in_the_root(mount):
    (mount / "held").touch()
    view = begin(mount, "--lock", "held")
    waiter = spawn("rm", mount / "held")
    wait_until(lambda: mount.locks()["waits_for"], "the wait")
    pactfs("abort", view)
    assert waiter.wait() == 0


def test_interrupted_begin_leaves_no_transaction(mount):
    mount.begin().lock("held")
    waiter = spawn("pactfs", "begin", mount.path, "--lock", "held")
    wait_until(lambda: mount.locks()["waits_for"], "the wait")
    waiter.send_signal(signal.SIGINT)
    assert waiter.wait() == 1
    assert len(mount.status()["transactions"]) == 1


def test_diff_quotes_names_as_git_does(mount):
    view = begin(mount)
    (view / AWKWARD).touch()
    (view / "plain é").touch()
    assert pactfs("diff", view).stdout.splitlines() == [
        "A\t" r'"a \"b\", \\&lt; \033[31m\n\377é"', "A\tplain é"]
    assert bytes.fromhex(report("diff", view)["changes"][0]["path_hex"]) == os.fsencode(AWKWARD)


def test_patch_turns_the_old_tree_into_the_new(mount, workdir):
    plain(mount, '''cd "$1"; seq 100 > edited; seq 5 > gone; seq 50 > moved; echo x > script
        ln -s edited link; echo file > retyped; echo a > "with space"; echo a > ./-dash
        echo file > d''')
    (mount / AWKWARD).write_text("old\n")
    run("cp", "-a", mount.path, workdir / "copy")
    view = begin(mount)
    (view / AWKWARD).write_text("no newline")
    run("sh", "-ec", '''sed -i s/50/fifty/ edited; rm gone; mv moved there; echo 51 >> there
        chmod 755 script; ln -sfn there link; rm retyped; ln -s nowhere retyped; : > empty
        rm d; mkdir d; echo new > d/added; echo b >> "with space"; echo b >> ./-dash''', cwd=view)
    patch = pactfs("diff", view, "--patch").stdout
    assert patch.count("+++ b/there") == 1
    run("git", "apply", cwd=workdir / "copy", input=patch)
    assert_same_tree(view, workdir / "copy", ignore=["mtime", "holes"])


def test_patch_follows_a_renamed_directory(mount):
    plain(mount, 'cd "$1"; mkdir old; echo 1 > old/file; mkfifo old/pipe')
    view = begin(mount)
    run("sh", "-ec", "mv old new; echo 2 >> new/file; chmod 600 new/pipe", cwd=view)
    patch = pactfs("diff", view, "--patch").stdout
    assert "--- a/old/file\n+++ b/new/file\n@@ -1 +1,2 @@\n 1\n+2\n" in patch


def test_status_and_locks_name_the_blocker(mount):
    (mount / AWKWARD).touch()
    holder = mount.begin(label='say "when"')
    holder.lock(AWKWARD)
    waiter = spawn("rm", mount / AWKWARD, stderr=subprocess.PIPE)
    wait_until(lambda: report("locks", mount.path)["waits_for"], "the wait")
    for command in "status", "locks":
        text = pactfs(command, mount.path).stdout
        assert f"waits for transaction {holder.id} " in text and f"(pid {waiter.pid}" in text
        assert r"\x1b[31m\x0a\xff" in text and "\x1b" not in text
    dot = pactfs("locks", mount.path, "--dot").stdout
    assert f"pid{waiter.pid} -> txn{holder.id} " in dot
    assert r'a \"b\", \\\\&amp;lt; \\x1b[31m\\x0a\\xff' in dot and r'say \"when\"' in dot
    holder.abort()
    assert waiter.wait() == 0


def test_snapshot(mount):
    (mount / "sub").mkdir()
    for name in "first", AWKWARD:
        pactfs("snapshot", "create", mount.path, name)
    (mount / "later").touch()
    lines = pactfs("snapshot", "list", mount.path).stdout.splitlines()
    assert len(lines) == 3 and lines[1].endswith("  first")
    refused("snapshot", "create", mount.path, "first", saying="exists")
    for name in "", "..", "a/b", "x" * 256:
        refused("snapshot", "create", mount.path, name, saying="1 to 255 bytes")
    refused("snapshot", "restore", mount.path, "absent", saying="no such snapshot")
    refused("snapshot", "restore", mount / "sub", "first", saying="the whole tree")
    pactfs("snapshot", "restore", mount.path, "first")
    assert os.listdir(mount.path) == ["sub"]
    pactfs("snapshot", "delete", mount.path, AWKWARD)
    assert [s["name"] for s in report("snapshot", "list", mount.path)["snapshots"]] == ["first"]
