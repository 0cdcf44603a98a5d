"""log, show and forget, and leaving DIR out."""

import json
import os
import time

import pytest

from cli.helpers import AWKWARD, refused
from harness import assert_same_tree, pactfs, run
from history.helpers import at, entries, numbers, plain, record, side


def test_log_has_the_number_time_user_counts_and_command(mounts, anyone):
    mount = mounts(user=anyone)
    assert at(mount, "log").stdout == ""
    plain(mount, "touch a b c")
    began = int(time.time())
    at(mount, "run", "--", "sh", "-c", "echo > a; rm b; mv c d; mkdir e 'f g'")
    [entry] = entries(mount)
    assert began <= entry.pop("time") <= time.time()
    command = "sh -c 'echo > a; rm b; mv c d; mkdir e '\"'\"'f g'\"'\"''"
    expected = {"number": 1, "uid": anyone.uid, "plain": False, "state": "done", "added": 2,
                "modified": 1, "deleted": 1, "renamed": 1, "command": command}
    assert expected.items() <= entry.items()
    at(mount, "undo")
    _, line = at(mount, "log").stdout.splitlines()
    assert line.split()[0] == "1" and line.split()[3] == ("daemon" if anyone.uid else "root")
    assert line.endswith(
        f"(undone) {command}  # 2 added, 1 modified, 1 deleted, 1 renamed: a, b, d, e, f g")
    assert "History:  1 entry" in at(mount, "status").stdout


def test_log_by_path(mount):
    for script in "mkdir d e; touch d/f", "touch e/g", "echo > d/f", "mv d moved", "touch dd":
        record(mount, script)
    assert numbers(mount, "--path", "d/f") == [4, 3, 1]
    assert numbers(mount, "--path", mount / "e", "--path", "dd") == [5, 2, 1]
    assert numbers(mount, "--path", ".") == [5, 4, 3, 2, 1]
    found = json.loads(pactfs("log", "--path", "g", "--json", cwd=mount / "e").stdout)
    assert [entry["number"] for entry in found["entries"]] == [2]
    at(mount, "undo", "--only", "e/g")
    assert os.listdir(mount / "e") == []


def test_show_lists_and_its_patch_applies(mount, workdir):
    plain(mount, "seq 100 > text; head -c 9000 /dev/urandom > binary; echo 1 > old; touch gone")
    record(mount, "sed -i s/50/x/ text; echo >> binary; mv old new; rm gone; ln -s text link")
    plain(mount, "rm text")
    assert at(mount, "show", 1).stdout == "M\tbinary\nD\tgone\nA\tlink\nR\told\tnew\nM\ttext\n"
    report = json.loads(pactfs("show", mount.path, 1, "--json").stdout)
    assert report["number"] == 1 and report["changes"][3]["from"] == "old"
    run("cp", "-a", side(mount, 1, "before"), workdir / "copy")
    run("git", "apply", cwd=workdir / "copy", input=at(mount, "show", 1, "--patch").stdout)
    assert_same_tree(side(mount, 1, "after"), workdir / "copy", ["mtime", "holes"])


def test_commands_and_names_stay_text(mount):
    at(mount, "run", "--", "touch", AWKWARD)
    at(mount, "run", "--", "touch", "f", *["é" * 100] * 300)
    long, awkward = entries(mount)
    assert os.fsencode(AWKWARD) in bytes.fromhex(awkward["command_hex"])
    assert long["command"].endswith("é...") and len(long["command"].encode()) <= 1024
    (mount / AWKWARD).write_text("later")
    results = at(mount, "log"), at(mount, "show", 1), at(mount, "undo", 1, status=75)
    assert not any("\x1b" in result.stdout + result.stderr for result in results)
    assert len(results[0].stdout.splitlines()) == 3


def test_forget(mount):
    for name in "abc":
        record(mount, f"touch {name}")
    at(mount, "forget", 2)
    mount.kill()
    assert numbers(mount.start()) == [3, 1]
    for words in ["forget", 2], ["show", 2], ["undo", 2], ["redo", 9]:
        refused(*words, cwd=mount.path, saying=["there is no entry", "pactfs log"])
    pactfs("forget", mount.path, "--all")
    record(mount.remount(), "touch d")
    assert numbers(mount) == [4] and sorted(os.listdir(mount.path)) == list("abcd")


@pytest.mark.parametrize("words", [
    ["forget"], ["forget", "1", "--all"], ["show"], ["show", "."], ["undo", "0"],
    ["undo", "--merge", "--force"], ["undo", ".", "9" * 30],
    ["show", "1", "--patch", "--json"],
])
def test_usage_errors(mount, words):
    at(mount, *words, status=2)


def test_too_many_paths_are_refused(mount):
    refused("log", *["--path", "p" * 200] * 50, cwd=mount.path, saying="8,000 bytes")


def test_inside_a_transaction_and_outside_a_mount_they_refuse(mount, workdir):
    record(mount, "touch f")
    assert "transaction" in record(mount, "pactfs undo", status=1).stderr
    for command in "log", "undo", "status", "sync", "begin":
        refused(command, cwd=workdir, saying="pactfs")
    assert (mount / "f").exists()


def test_every_command_takes_the_working_directory(mounts, anyone):
    mount = mounts(user=anyone)
    plain(mount, """
        mkdir d; cd d
        pactfs run -- touch made; pactfs run --retry 1 -- touch again
        pactfs abort "$(pactfs begin)"
        pactfs status; pactfs locks; pactfs sync; pactfs rescue; pactfs log; pactfs show 1
        pactfs snapshot create s; pactfs snapshot list; pactfs backup s | wc -c
        rm made; cd ..; pactfs snapshot restore s; pactfs snapshot delete s
        test -e d/made -a -e d/again
    """)
    at(mount, "umount")
    mount.wait()


def test_a_directory_after_the_dashes_keeps_its_meaning(mount, workdir):
    plain(mount, "mkdir test true")
    pactfs("run", "--", mount.path, "touch", mount / "absolute", cwd=workdir)
    at(mount, "run", "--", "test", "touch", "in-test")
    at(mount, "run", "test", "touch", "no-dashes")
    at(mount, "run", "--", "test", "-d", "test")
    at(mount, "run", "--", "test", "-d", "absent", status=1)
    at(mount, "run", "--", "true")
    assert sorted(os.listdir(mount.path)) == ["absolute", "in-test", "no-dashes", "test", "true"]
    refused("run", "--", "absent", "touch", "x", cwd=mount.path, saying="absent", status=None)
