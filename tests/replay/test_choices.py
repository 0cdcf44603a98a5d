"""A part that cannot go alone is refused, and no answer of a review is overridden."""

import contextlib
import subprocess

import pytest

from harness import spawn
from history.helpers import at, listed, plain, record
from named.helpers import named, pending, step, view
from replay.paths import look, review

START = "mkdir d e; for f in a b d/keep d/x; do echo $f > $f; done; ln d/x e/twin"
REPLACE = "rm -rf d; mkdir d; echo new > d/new"


@pytest.fixture
def mount(mounts, user):
    made = mounts(user=user)
    plain(made, START)
    return made


def tree(mount):
    return mount.call(look, mount.path)


def contents(mount, *paths):
    return plain(mount, f"cat {' '.join(paths)}").split()


@pytest.mark.parametrize("script, flags, needs", [
    ("mv a b", "--only a", {"b"}),
    ("mv a b", "--except a", {"b"}),
    ("mv a old; echo new > a", "--only old", {"a"}),
    ("mv d n; echo new > n/keep", "--only n/keep", {"n"}),
    ("rm a; mkdir a; touch a/f", "--only a/f", {"a"}),
    ("echo new > d/x", "--only d/x", {"e/twin"}),
    ("mv d e/d; mv e d", "--only d/d/keep", {"d", "d/d"}),
    ("mkdir -p d/s/t; mv d/s s; mv d s/t/d", "--only s/t/d", set()),
])
def test_a_part_says_what_else_it_needs(mount, script, flags, needs):
    step(mount, "t", script)
    before = tree(mount)
    result = at(mount, "commit", "t", *flags.split(), status=1 if needs else 0)
    assert listed(result, "needs") == needs
    assert not needs or tree(mount) == before
    if needs and flags.startswith("--only"):
        at(mount, "commit", "t", *flags.split(), *needs)


def test_removing_one_name_of_a_file_leaves_the_other(mount):
    step(mount, "t", "rm d/x e/twin")
    at(mount, "commit", "t", "--only", "d/x")
    assert contents(mount, "e/twin") == ["d/x"] and pending(mount, "t") == {"D e/twin"}


@pytest.mark.parametrize("flags", ["--except d/keep", "--only d/new"])
def test_a_file_goes_into_the_directory_that_stays(mount, flags):
    step(mount, "t", REPLACE)
    at(mount, "commit", "t", *flags.split())
    assert contents(mount, "d/keep", "d/new") == ["d/keep", "new"]
    assert pending(mount, "t") - {"D d/x"} == {"M d", "D d/keep"}
    at(mount, "commit", "t")
    assert plain(mount, "ls d") == "new\n"


@pytest.mark.parametrize("how", ["run", "commit"])
def test_both_answers_about_a_replaced_directory_are_honoured(mount, how):
    step(mount, "t", REPLACE)
    words = ["commit", "t", "--review"] if how == "commit" else \
        ["run", "--review", "--", "sh", "-c", REPLACE]
    status, _, answers, _ = review(mount, words, lambda question: (
        "n" if "d/keep" in question else "c" if question.startswith("d/") else "y"))
    assert (status, answers["d/keep"], answers["d/new"]) == (0, False, True)
    assert plain(mount, "ls d").split() == ["keep", "new"]


@pytest.mark.parametrize("how", ["run", "commit"])
def test_answers_that_cannot_be_honoured_are_asked_for_again(mount, how):
    script = "mv a old; echo new > a"
    step(mount, "t", script)
    words = ["commit", "t", "--review"] if how == "commit" else \
        ["run", "--review", "--", "sh", "-c", script]
    result = at(mount, *words, input="c\ny\nn\ny\n")  # A a, R a -> old, and then everything
    assert listed(result, "needs") == {"old"} and contents(mount, "a", "old") == ["new", "a"]


def test_one_file_comes_back_into_a_directory_that_was_replaced(mount):
    record(mount, REPLACE)
    at(mount, "undo", "--only", "d/keep")
    assert contents(mount, "d/keep", "d/new") == ["d/keep", "new"]
    assert "nothing is left" in at(mount, "undo", "--only", "d/keep", status=1).stderr
    at(mount, "undo")
    assert plain(mount, "ls d").split() == ["keep", "x"]


def test_an_undo_of_a_path_changes_no_other(mount):
    record(mount, "echo new > a")
    plain(mount, "mv a moved")
    assert listed(at(mount, "undo", "--only", "a", status=1), "needs") == {"moved"}
    at(mount, "undo", 1, "--only", "moved")
    assert contents(mount, "moved") == ["a"]


@pytest.mark.parametrize("entry, later", [
    ("echo new > a", "mv a a~; echo theirs > a"),
    ("echo new > d/keep", "mv d d.old; cp -r d.old d"),
    ("rm d/keep", "mv d d.old; cp -r d.old d"),
])
def test_an_undo_does_not_follow_what_another_has_replaced(mount, entry, later):
    record(mount, entry)
    plain(mount, later)
    before = tree(mount)
    assert listed(at(mount, "undo", status=75), "conflict") and tree(mount) == before


@pytest.mark.parametrize("theirs", ["mv d/keep d/keep~; echo theirs > d/keep", "mv d n",
                                    "ln d/keep backup"])
def test_snapshot_isolation_changes_no_path_that_was_not_listed(mount, theirs):
    step(mount, "t", "echo mine > d/keep", "--isolation", "snapshot")
    plain(mount, theirs)
    assert listed(at(mount, "commit", "t", status=75), "conflict") == {"d/keep"}


@pytest.mark.parametrize("mine, theirs, path", [
    ("echo mine > c", "mkdir c; touch c/f", "c/f"),
    ("rm -r d", "touch d/new", "d/new"),
    ("echo mine > d/keep", "rm -r d; touch d", "d"),
])
def test_force_removes_nothing_that_was_not_listed(mount, mine, theirs, path):
    step(mount, "t", mine)
    plain(mount, theirs)
    assert listed(at(mount, "commit", "t", "--force", status=75), "conflict") == {path}
    plain(mount, f"rm {path}")
    at(mount, "commit", "t", "--force")


@contextlib.contextmanager
def asking(mount, *words):
    """Answers yes after the block."""
    child = spawn("pactfs", *words, cwd=mount.path, user=mount.user, stdin=subprocess.PIPE,
                  stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    said = ""
    while "[y]es" not in said:
        said += child.stderr.read(1) or pytest.fail(said)
    yield
    said = child.communicate("y\n")[1]
    assert child.returncode and "changed during the review" in said, said


@pytest.mark.parametrize("late", ["echo unseen > a", "chmod 600 a", "rm b",
                                  "pactfs run -- touch unseen"])
def test_a_run_commits_what_was_reviewed_or_nothing(mount, workdir, late):
    go, done = workdir / "go", workdir / "done"
    plain(mount, f"mkfifo {go} {done}")
    before = tree(mount)
    script = (f"echo seen > a; (cd /; read _ < {go}; cd {mount.path} && {late}; echo > {done}) "
              "< /dev/null > /dev/null 2>&1 &")
    with asking(mount, "run", "--review", "--linger", "0", "--", "sh", "-c", script):
        plain(mount, f"echo > {go}; read _ < {done}")
    assert tree(mount) == before


def test_a_write_to_the_view_during_its_review_is_refused(mount):
    step(mount, "t", "echo seen > a")
    with asking(mount, "commit", "t", "--review"):
        plain(mount, f"echo unseen > {view(mount, 't')}/a")
    assert contents(mount, "a") == ["a"]


def test_no_write_that_races_with_the_answer_commits(mounts, rng):
    mount = mounts()
    for _ in range(40):
        step(mount, "t", "echo seen > a")
        child = spawn("pactfs", "commit", "t", "--review", cwd=mount.path, stdin=subprocess.PIPE,
                      stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        child.stdout.readline()
        print("y", file=child.stdin, flush=True)
        sum(range(rng.randrange(100_000)))  # up to about two milliseconds
        with contextlib.suppress(OSError):
            (view(mount, "t") / "unseen").touch()
        child.communicate()
        assert not (mount / "unseen").exists()
        if named(mount):
            at(mount, "abort", "t")


@pytest.mark.parametrize("kind", ["named", "unnamed"])
def test_a_file_that_is_being_rewritten_is_not_committed(mount, kind):
    top = at(mount, "begin", *(["--name", "t"] if kind == "named" else [])).stdout.strip()
    writer = spawn("sh", "-c", f"echo 1 > {top}/b; exec > {top}/a; seq 500; echo >&2; read _; "
                   "seq 501", user=mount.user, stdin=subprocess.PIPE, stderr=subprocess.PIPE)
    writer.stderr.readline()
    result = at(mount, "commit", top, status=1)
    assert f"sh (pid {writer.pid})" in result.stderr and listed(result, "open") == {"a"}
    if kind == "named":
        at(mount, "commit", "t", "--only", "b")
    assert contents(mount, "a") == ["a"]
    writer.communicate("\n")
    at(mount, "commit", top)
    assert len(contents(mount, "a")) == 1001
