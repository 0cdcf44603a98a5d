"""Committing a part, forcing, and choosing in a review."""

import subprocess

import pytest

from harness import assert_same_tree, describe_tree, spawn
from history.helpers import TIMES, at, listed, plain
from named.helpers import files, named, pending, step, view

START = "mkdir d e; for f in a b d/x d/y; do echo $f > $f; done"


def also(result):
    return {line.partition("needed: ")[2] for line in result.stderr.splitlines()
            if "needed" in line}


@pytest.mark.parametrize("script, flags, along, left", [
    ("echo 1 > a; echo 1 > b", "--only a", [], ["M b"]),
    ("echo 1 > a; echo 1 > b; rm d/x", "--only a d", [], ["M b"]),
    ("echo 1 > a; echo 1 > b; rm d/x", "--except a --except d/x", [], ["M a", "D d/x"]),
    ("mkdir -p n/m; touch n/m/f n/g", "--only n/m/f", ["A n", "A n/m"], ["A n/g"]),
    ("mv a e/a; touch c", "--only e", ["R a -> e/a"], ["A c"]),
    ("mv a e/a; touch c", "--only a", ["R a -> e/a"], ["A c"]),
    ("mv a old; echo new > a; touch c", "--only a", ["R a -> old"], ["A c"]),
    ("rm -r d", "--only d/x", [], ["D d", "D d/y"]),
    ("rm -r d", "--except d/x", [], ["D d", "D d/x"]),
    ("mv d/x x; rm -r d; touch c", "--only d", ["R d/x -> x"], ["A c"]),
    ("echo 1 > c; ln c e/c; touch f", "--only c", [], ["A e/c", "A f"]),
    ("mv e d; rm a", "--only d/e", ["R e -> d/e"], ["D a"]),
    ("chmod 700 d; touch d/z", "--only d/z", [], ["M d"]),
])
def test_a_part_brings_what_it_needs(mount, script, flags, along, left):
    plain(mount, START)
    step(mount, "t", script)
    whole = describe_tree(view(mount, "t"))
    result = at(mount, "commit", "t", *flags.split())
    assert also(result) == set(along)
    assert f"stays open, with {len(left)} change" in result.stderr
    mount.kill()
    mount.fsck()
    assert pending(mount.start(), "t") == set(left)
    assert_same_tree(whole, view(mount, "t"))
    at(mount, "commit", "t")
    assert_same_tree(whole, mount.path, TIMES)


def test_it_ends_when_nothing_is_left(mount):
    step(mount, "t", "touch a b")
    assert "no changes at" in at(mount, "commit", "t", "--only", "c", status=1).stderr
    at(mount, "commit", "t", "--only", "a")
    step(mount, "t", "echo more > a")
    at(mount, "commit", "t", "--only", "a", "b")
    assert not named(mount) and files(mount.path) == {"a": "more\n", "b": ""}


def test_a_loser_commits_the_rest(mount):
    plain(mount, START)
    step(mount, "t", "echo mine >> a; echo mine >> b; cat d/x > c")
    plain(mount, "echo theirs > a; echo theirs > d/x")
    assert listed(at(mount, "commit", "t", status=75), "conflict") == {"a", "d/x"}
    assert listed(at(mount, "commit", "t", "--only", "c", status=75), "conflict") == {"d/x"}
    at(mount, "commit", "t", "--except", "a", "d/x")
    assert plain(mount, "cat a b c") == "theirs\nb\nmine\nd/x\n"
    assert pending(mount, "t") == {"M a"}


@pytest.mark.parametrize("mine, theirs, expected", [
    ("echo mine > a", "echo theirs > a", {"a": "mine\n"}),
    ("echo mine > a", "rm a", {"a": "mine\n"}),
    ("echo mine > a", "sed -i s/a/theirs/ a", {"a": "mine\n"}),
    ("sed -i s/a/mine/ a", "sed -i s/a/theirs/ a", {"a": "mine\n"}),
    ("rm a", "echo theirs > a", {"a": None}),
    ("echo mine > c", "echo theirs > c", {"c": "mine\n"}),
    ("echo mine > c", "mkdir c", {"c": "mine\n"}),
    ("echo mine > e/c", "rmdir e", {"e/c": "mine\n"}),
    ("rm -r d", "echo theirs > d/x", {"d/x": None, "d/y": None}),
    ("rm -r d; mkdir d; echo mine > d/x", "echo theirs | tee d/x d/z",
     {"d/x": "mine\n", "d/y": None, "d/z": "theirs\n"}),
    ("echo mine > a", "mv a a~; echo theirs > a", {"a": "mine\n", "a~": "a\n"}),
    ("sed -i s/a/mine/ a", "mv a e/report; echo more >> e/report",
     {"a": "mine\n", "e/report": "a\nmore\n"}),
    ("echo mine > d/x", "mv d old; mkdir d", {"d/x": "mine\n", "d/y": None, "old/x": "d/x\n",
                                              "old/y": "d/y\n"}),
    ("echo mine > a", "ln a backup", {"a": "mine\n", "backup": "a\n"}),
    ("cat b > a", "echo theirs > b", {"a": "b\n", "b": "theirs\n"}),
    ("mv a c", "mv a z", {"a": None, "c": "a\n", "z": "a\n"}),
    ("mv d e", "mv e d", {"d/x": None, "d/y": None, "e/d/x": "d/x\n", "e/d/y": "d/y\n"}),
])
def test_force_takes_its_own_version(mount, mine, theirs, expected):
    plain(mount, START)
    before = files(mount.path)
    step(mount, "t", mine)
    plain(mount, f"{theirs}; echo kept > other")
    theirs = describe_tree(mount.path)
    at(mount, "commit", "t", status=75)
    at(mount, "commit", "t", "--force")
    expected = {**before, **expected, "other": "kept\n"}
    assert files(mount.path) == {path: text for path, text in expected.items() if text}
    at(mount, "undo")
    assert_same_tree(theirs, mount.path, TIMES)


def test_a_view_without_a_name_is_whole_or_nothing(mount):
    txn = mount.begin()
    (txn / "a").touch()
    assert "only a named" in at(mount, "commit", txn.path, "--only", "a", status=1).stderr
    assert not (mount / "a").exists() and txn.changes()


EDITS = "echo 1 > a; echo 1 > b; mkdir n; touch n/p n/q; rm -r d"


@pytest.mark.parametrize("how", ["commit", "run", "keep", "in"])
def test_a_review_chooses_file_by_file(mount, how):
    plain(mount, START)
    answers = {"input": "c\np\ny\nn\ny\ny\nn\ny\n"}  # a, b, d/x, d/y, n/p, n/q
    if how == "commit":
        step(mount, "t", EDITS)
        result = at(mount, "commit", "t", "--review", **answers)
    else:
        flags = [] if how == "run" else [f"--{how}", "t"]
        result = at(mount, "run", *flags, "--review", "--", "sh", "-c", EDITS, **answers)
    if how == "in":
        at(mount, "commit", "t")
    assert "-a\n+1\n" in result.stdout and "-b\n" not in result.stdout
    assert files(mount.path) == {"a": "1\n", "b": "b\n", "n/q": ""} and not (mount / "d").exists()
    assert bool(named(mount)) == (how in ("commit", "keep"))
    assert not named(mount) or pending(mount, "t") == {"M b", "A n/p"}


@pytest.mark.parametrize("answers", ["n\n", "", "c\ny\nq\n", "c\ny\n", "c\nn\nn\n"])
def test_a_review_that_is_declined_or_cut_short_commits_nothing(mount, answers):
    step(mount, "t", "touch a b")
    at(mount, "commit", "t", "--review", input=answers, status=1)
    assert not files(mount.path) and pending(mount, "t") == {"A a", "A b"}


def test_what_comes_during_a_review_is_not_committed_unseen(mount):
    step(mount, "t", "touch a")
    review = spawn("pactfs", "commit", "t", "--review", cwd=mount.path, stdin=subprocess.PIPE,
                   stdout=subprocess.PIPE, text=True)
    assert review.stdout.readline() == "A\ta\n"
    step(mount, "t", "touch unseen")
    review.communicate("y\n")
    assert review.returncode == 1 and not files(mount.path)


@pytest.mark.bulk
def test_a_review_sums_up_30000_changes(mount):
    script = ("mkdir -p node_modules/m$(seq -s ' node_modules/m' 30); touch package.json; "
              "for d in node_modules/*; do (cd $d; seq 999 | xargs touch); done")
    result = at(mount, "run", "--review", "--", "sh", "-ec", script, input="c\nn\ny\n")
    assert result.stdout == "node_modules/: 30001 added\nA package.json\n"
    assert "Commit 30002 changes?" in result.stderr
    assert plain(mount, "ls") == "package.json\n"
