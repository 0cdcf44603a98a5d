"""Landings that are empty, large or oddly named."""

from cli.helpers import AWKWARD
from landing.helpers import assert_sound, edit, land, subjects, work


def test_a_transaction_with_no_changes(checkout):
    work(checkout, "w", "true")
    checkout.pactfs("update", "w")
    checkout.sh("echo theirs >> NOTES")
    checkout.pactfs("update", "w")
    land(checkout, "w")
    assert "no transaction named" in checkout.pactfs("update", "w", status=1).stderr
    assert "takes no" in checkout.pactfs("commit", "w", "--merge", "--force", status=2).stderr


def test_odd_names(checkout):
    checkout.env["F"] = ":" + AWKWARD
    name = 'a:"b" \\c'
    checkout.sh('seq 20 > "$F"; git add .; git commit -qm odd')
    work(checkout, name, edit('"$F"', 2, "mine") + '; mv "$F" "$F.new"; git add .; git commit -m m')
    checkout.sh(edit('"$F"', 18, "theirs") + "; git commit -qam t")
    land(checkout, name)
    assert checkout.sh('grep "[a-z]" "$F.new"; git status -s') == "mine\ntheirs\n"
    assert subjects(checkout)[:2] == ["m", "t"]
    assert_sound(checkout)


def test_many_ignored_files_and_a_large_commit(checkout):
    work(checkout, "w", """mkdir node_modules/new; seq 2000 | (cd node_modules/new; split -l1 -a3)
        head -c 2M /dev/urandom > blob; git add blob; git commit -qm blob""")
    checkout.sh("rm -r node_modules; git commit -qam theirs")
    checkout.pactfs("update", "w")
    checkout.pactfs("commit", "w")
    assert checkout.sh("ls node_modules; ls node_modules/new | wc -l").split() == ["new", "2000"]
    assert subjects(checkout)[:2] == ["blob", "theirs"]
    assert_sound(checkout)


def test_two_first_commits(checkout):
    checkout.sh("git init -qb main sub")
    work(checkout, "w", "cd sub; echo m > m; git add m; git commit -qm m")
    checkout.sh("cd sub; echo t > t; git add t; git commit -qm t")
    land(checkout, "w")
    assert checkout.sh("cd sub; git log --format=%s; git status -s; git fsck 2>&1") == "m\nt\n"
