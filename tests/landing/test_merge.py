"""`commit --merge` and `update`, on files."""

import json

import pytest

from harness import pactfs
from landing.helpers import edit, land, listed, work

MAKEFILE = r"printf 'dist/out: src/a.js src/b.js\n\tcat $^ | gzip > $@\n' > Makefile"


@pytest.mark.parametrize("reader", ["git status", "grep -r line src"])
def test_a_reader_lands_though_files_have_changed(checkout, reader):
    work(checkout, "w", f"{reader}; echo mine > new")
    checkout.sh("echo theirs >> src/b.js; git status")
    assert "'pactfs commit w --merge'" in checkout.pactfs("commit", "w", status=75).stderr
    assert "1 file that 'w' had only read has changed" in land(checkout, "w")
    assert checkout.sh("cat new; tail -1 src/b.js; ls .pactfs/txn") == "mine\ntheirs\n"


def test_a_landing_is_one_entry(checkout):
    work(checkout, "w", edit("src/b.js", 2, "mine") + "; rm NOTES; git commit -qam mine")
    checkout.sh(edit("src/b.js", 18, "theirs") + "; git commit -qm theirs src/b.js")
    before = checkout.state()
    land(checkout, "w")
    assert checkout.sh("grep -v line src/b.js") == "mine\ntheirs\n"
    assert checkout.entries()[0]["command"] == "pactfs commit w --merge"
    checkout.pactfs("undo")
    assert checkout.state() == before


def test_a_clash_changes_nothing(checkout):
    work(checkout, "w", edit("src/b.js", 2, "mine") + "; echo new > new")
    checkout.sh(edit("src/b.js", 2, "theirs"))
    before = checkout.state()
    assert "--merge" not in checkout.pactfs("commit", "w", status=75).stderr
    result = checkout.pactfs("commit", "w", "--merge", "--json", status=75)
    assert "conflict: src/b.js" in result.stderr and "pactfs update w" in result.stderr
    assert json.loads(result.stdout)["conflicts"] == [{"path": "src/b.js"}]
    assert checkout.state() == before
    assert listed(checkout, "w") == ["new", "src/b.js"]


def test_markers_bar_every_commit_until_they_are_edited_away(checkout):
    work(checkout, "w", edit("src/b.js", 2, "mine"))
    checkout.sh(edit("src/b.js", 2, "theirs") + "; echo more >> NOTES")
    assert "conflict: src/b.js" in checkout.pactfs("update", "w").stderr
    assert listed(checkout, "w") == ["src/b.js"]
    for words in ["commit"], ["commit", "--merge"], ["commit", "--force"], ["update"]:
        assert "conflict markers" in checkout.pactfs(*words, "w", status=75).stderr
    work(checkout, "w", "grep more NOTES; sed -i '/^[<=>]/d' src/b.js")
    checkout.pactfs("commit", "w")
    assert checkout.sh("grep -v line src/b.js") == "mine\ntheirs\n"


@pytest.mark.parametrize("mine, theirs", [
    ("echo mine >> NOTES", "rm NOTES"),
    ("rm NOTES", "echo theirs >> NOTES"),
    (r"printf 'a\0' > NOTES", r"printf 'b\0' > NOTES"),
    ("rm NOTES; mkdir NOTES; echo > NOTES/file", "echo theirs >> NOTES"),
    ("rm -r docs; echo mine > docs; rm NOTES", "echo theirs | tee -a NOTES docs/guide.md"),
    ("ln -sf a NOTES", "ln -sf b NOTES"),
    ("mv NOTES a", "mv NOTES b"),
    ("echo mine >> NOTES", "echo log > NOTES-wal"),
])
def test_what_cannot_be_marked_gets_a_note(checkout, mine, theirs):
    work(checkout, "w", mine)
    checkout.sh(theirs)
    assert "conflict: NOTES" in land(checkout, "w", status=75)
    checkout.pactfs("update", "w")
    assert "NOTES.conflict" in checkout.pactfs("commit", "w", status=75).stderr
    work(checkout, "w", "find . -name '*.conflict' -delete")
    shown = "ls -R NOTES 2>&1 || true; cat NOTES 2>&1 || true"
    own = work(checkout, "w", shown)
    checkout.pactfs("commit", "w")
    assert checkout.sh(shown) == own


def test_an_update_is_a_step_to_undo_and_redo(checkout):
    work(checkout, "w", edit("src/b.js", 2, "mine"))
    checkout.sh(edit("src/b.js", 18, "theirs") + "; echo more >> NOTES; rm tool.sh; echo > added")
    shown = "grep -v line src/b.js; cat NOTES; ls"
    old = work(checkout, "w", shown)
    checkout.pactfs("update", "w")
    new = work(checkout, "w", shown)
    assert "theirs" in new and "added" in new and "tool.sh" not in new
    work(checkout, "w", "echo later >> NOTES")
    for verb, expected in ("undo", new), ("undo", old), ("redo", new), ("undo", old):
        checkout.pactfs(verb, "--in", "w")
        assert work(checkout, "w", shown) == expected
        assert listed(checkout, "w") == ["src/b.js"]
    checkout.pactfs("commit", "w", status=75)
    land(checkout, "w")
    assert checkout.sh(shown) == new


def test_updates_outlast_a_crash_and_a_partial_commit(mount):
    def do(*words):
        return pactfs(*words, cwd=mount.path).stdout

    do("run", "--in", "w", "--", "sh", "-c", "echo a > a; echo b > b")
    for number in range(3):
        (mount / "big").write_text(f"{number}\n" * 9000)
        do("update", "w")
    mount.kill()
    mount.fsck()
    mount.start()
    do("undo", "--in", "w")
    assert (mount / ".pactfs/txn/w/.pactfs/history/0/after/big").read_text()[0] == "1"
    do("update", "w")
    do("commit", "w", "--only", "a")
    assert do("diff", "w").split() == ["A", "b"]
    mount.stop()
    mount.fsck()
    mount.start()
    do("commit", "w")
    assert (mount / "big").read_text()[0] == "2"


@pytest.mark.parametrize("both_build", [False, True])
@pytest.mark.parametrize("way", ["merge", "update"])
def test_make_rebuilds_what_one_side_built_alone(checkout, way, both_build):
    checkout.sh(MAKEFILE + "; make")
    work(checkout, "w", "echo mine >> src/a.js")
    checkout.sh("echo theirs >> src/b.js" + ("; make" if both_build else ""))
    work(checkout, "w", "make")
    check = "make -s; zcat dist/out | grep -c -e mine -e theirs"
    said = land(checkout, "w") if way == "merge" else checkout.pactfs("update", "w").stderr
    assert ("kept: dist/out" in said) == both_build
    assert (checkout.sh(check) if way == "merge" else work(checkout, "w", check)) == "2\n"


def test_an_update_outside_git_makes_inputs_newer(checkout):
    checkout.sh("rm -r .git; " + MAKEFILE)
    work(checkout, "w", "true")
    checkout.sh("echo theirs >> src/b.js")
    work(checkout, "w", "make")
    for _ in range(2):
        checkout.pactfs("update", "w")
        assert listed(checkout, "w") == ["dist/out"]
    work(checkout, "w", "make")
    checkout.pactfs("commit", "w")
    checkout.sh("zcat dist/out | grep theirs")


def test_an_update_beside_a_logger_lists_only_the_own_changes(busy):
    work(busy, "w", "echo mine >> NOTES")
    busy.sh("echo theirs >> docs/guide.md")
    busy.pactfs("update", "w")
    assert listed(busy, "w") == ["NOTES"]
    busy.pactfs("commit", "w")


def test_a_log_that_both_have_written_stays(busy):
    work(busy, "w", "echo mine >> server.log; echo mine >> debug.log; echo mine >> NOTES")
    assert "kept: server.log" in land(busy, "w")
    busy.sh("grep mine NOTES")


def test_a_change_reaches_the_other_name_of_its_file(checkout):
    checkout.sh("ln src/b.js twin")
    work(checkout, "w", "echo mine >> twin")
    checkout.sh(edit("src/b.js", 2, "theirs"))
    land(checkout, "w")
    assert checkout.sh("grep -hv line src/b.js twin") == "theirs\nmine\nmine\n"
