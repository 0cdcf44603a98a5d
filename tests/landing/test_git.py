"""Landing the commits, branches, stashes and index of a git repository."""

import pytest

from harness import spawn
from landing.helpers import assert_sound, edit, land, subjects, work

DIRTY = " M src/a.js\n?? draft.txt\n"


def commit(name):
    return f"echo {name} > {name}; git add {name}; git commit -qm {name} {name}"


@pytest.mark.parametrize("option", ["--merge", "--force"])
def test_three_that_build_and_commit_all_land(checkout, option):
    for name in "abc":
        work(checkout, name, f"{commit(name)}; echo {name} > dist/app.js")
    for name in "abc":
        checkout.pactfs("commit", name, option)
    assert subjects(checkout) == ["c", "b", "a", "second", "first"]
    assert checkout.sh("git status -s") == DIRTY
    assert_sound(checkout)


def test_settings_that_both_sides_have_added_are_merged_by_key(checkout):
    checkout.sh("git config old.gone 1; git config old.kept 1")
    for name in "abc":
        work(checkout, name, f"""git remote add {name} '../{name} #é'; git config --unset old.gone
            git config --add remote.{name}.fetch more; git config shared.key {name == "c"}""")
    checkout.pactfs("commit", "a", "--merge")
    checkout.pactfs("commit", "b", "--merge")
    assert checkout.sh("git config --get-regexp '^(old|shared|remote.b)'").splitlines() == [
        "old.kept 1", "shared.key False", "remote.b.url ../b #é",
        "remote.b.fetch +refs/heads/*:refs/remotes/b/*", "remote.b.fetch more"]
    assert checkout.sh("git remote") == "a\nb\n"
    assert "conflict: .git/config" in checkout.pactfs("commit", "c", "--merge", status=75).stderr
    assert_sound(checkout)


def test_force_keeps_the_commits_of_others_where_lines_clash(checkout):
    work(checkout, "w", edit("NOTES", 1, "mine") + "; git commit -qm mine NOTES")
    checkout.sh(edit("NOTES", 1, "theirs") + "; git commit -qm theirs NOTES")
    for part in ["--only", ".git"], ["--except", "NOTES"]:
        refusal = checkout.pactfs("commit", "w", "--force", *part, status=1)
        assert "drop the commits" in refusal.stderr
    checkout.pactfs("commit", "w", "--force")
    assert subjects(checkout)[:2] == ["mine", "theirs"]
    assert checkout.sh("head -1 NOTES; git status -s") == "mine\n" + DIRTY


def test_branches_tags_stashes_and_staged_files_come_along(checkout):
    stash = "echo {0} >> NOTES; git stash push -qm {0} NOTES"
    checkout.sh(stash.format("old"))
    work(checkout, "w", f"""git stash drop -q; {stash.format("mine")}; git branch -D other
        git switch -qc side; {commit("s")}; git tag -am v1 v1; git switch -q main
        {commit("m")}; echo > staged; git add staged; git gc -q""")
    checkout.sh(f"{stash.format('theirs')}; {commit('t')}; echo > too; git add too; git gc -q")
    land(checkout, "w")
    assert subjects(checkout)[:3] == ["m", "t", "second"]
    assert subjects(checkout, "side")[0] == subjects(checkout, "v1")[0] == "s"
    assert checkout.sh("git stash list --format=%gs") == "On main: mine\nOn main: theirs\n"
    assert checkout.sh("git branch") == "* main\n  side\n"
    assert checkout.sh("git status -s") == " M src/a.js\nA  staged\nA  too\n?? draft.txt\n"
    assert "missing" not in checkout.sh("git fsck 2>&1")


@pytest.mark.parametrize("mine, theirs, branch, newest", [
    ("git switch -qc new; {m}", "{t}", "new", {"m", "t"}),
    ("git switch -q --detach; {m}", "{t}", "", {"m", "t"}),
    ("{m}", "git switch -qc new; {t}", "new", {"t"}),
    ("git switch -q other; {m}", "{t}", "main", {"t"}),
    ("echo > m; git add m; git commit -q --amend -m m m", "{t}", "main", {"m", "t"}),
    ("git switch -qc new; {m}; git switch -q main; git merge --no-ff new", "{t}", "main",
     {"m", "t"}),
])
def test_status_is_clean_whatever_is_checked_out(checkout, mine, theirs, branch, newest):
    work(checkout, "w", mine.format(m=commit("m")))
    checkout.sh(theirs.format(t=commit("t")))
    land(checkout, "w")
    assert checkout.sh("git branch --show-current").strip() == branch
    assert set(subjects(checkout)) & {"m", "t"} == newest
    assert {"m", "t"} <= set(subjects(checkout, "--all"))
    assert checkout.sh("git status -s") == DIRTY
    assert_sound(checkout)


def test_a_replayed_commit_keeps_its_author_and_message(checkout):
    shown = "git log -1 --format='%an %ae %ad %cn %B' --date=raw"
    own = work(checkout, "w", f"""git commit -qa --author='Zoë <z@example.invalid>' \
        --date='2001-02-03 04:05 +0130' -m title -m body; {shown}""")
    checkout.sh(commit("t"))
    land(checkout, "w")
    assert checkout.sh(shown) == own


def test_none_of_the_transactions_programs_run(checkout):
    ran = checkout.home / "ran"
    work(checkout, "w", edit("src/b.js", 2, "mine") + f"""; git commit -qam mine
        printf '#!/bin/sh\\ntouch {ran}\\n' > .git/trap; chmod +x .git/trap; mkdir -p .git/hooks
        for hook in reference-transaction post-index-change post-commit post-rewrite; do
            cp .git/trap .git/hooks/$hook; done
        echo '* filter=x merge=x diff=x' > .gitattributes
        for key in core.fsmonitor filter.x.clean filter.x.smudge merge.x.driver diff.x.textconv \
            gpg.program core.pager; do git config $key {checkout.path}/.git/trap; done
        git config commit.gpgsign true""")
    checkout.sh(edit("src/b.js", 18, "theirs") + "; git commit -qam theirs")
    checkout.pactfs("update", "w")
    checkout.sh(commit("t"))
    land(checkout, "w")
    assert subjects(checkout, "--no-show-signature")[:3] == ["mine", "t", "theirs"]
    assert not ran.exists()


def test_an_unfinished_merge_does_not_land(checkout):
    work(checkout, "w", "git merge -q --no-commit other")
    checkout.sh(commit("t"))
    assert "finish or abort" in land(checkout, "w", status=75)


def job(number):
    """Half of them edit one file, and the last clashes with the first."""
    line = (0, 0, 0, 0, 2, 7, 12, 2)[number]
    path = "src/b.js" if line else f"src/n{number}.js"
    change = edit(path, line, f"agent {number}") if line else f"echo {number} > {path}"
    return f"""grep -rq line src; {change}; mkdir -p dist; cat src/*.js | gzip > dist/bundle
        zcat dist/bundle | grep -q {number}; git status -s; git add {path}
        git commit -qm 'agent {number}' {path}"""


def test_eight_agents_land_as_through_worktrees(busy, rng):
    resolve = "sed -i '/^[<=>]/d' src/b.js; git commit -qm resolved src/b.js"
    users = edit("src/b.js", 18, "user") + "; git commit -qm user src/b.js"
    busy.sh("git clone -q . ../model")
    for number in range(8):
        work(busy, f"agent{number}", job(number))
        busy.sh(f"cd ../model; git worktree add -q ../w{number}; cd ../w{number}; {job(number)}")
    busy.sh(f"{users}; cd ../model; {users}")
    busy.save_in_vim("typed meanwhile")
    order = rng.sample(range(7), 7)
    for number in order[:4]:
        land(busy, f"agent{number}")
    together = [spawn("pactfs", "commit", f"agent{number}", "--merge", cwd=busy.path,
                      user=busy.user, env=busy.env) for number in order[4:]]
    assert [each.wait() for each in together] == [0] * 3
    assert "conflict: src/b.js" in land(busy, "agent7", status=75)
    busy.pactfs("update", "agent7")
    work(busy, "agent7", resolve)
    land(busy, "agent7")

    busy.sh("cd ../model; " + "".join(f"git merge -q w{number}; " for number in order) +
            "cd ../w7; git merge -q main || sed -i '/^[<=>]/d' src/b.js; git commit -qam resolved")
    assert busy.sh("git rev-parse HEAD^{tree}") == busy.sh("git -C ../w7 rev-parse HEAD^{tree}")
    assert sorted(subjects(busy)[1:9]) == [f"agent {number}" for number in range(8)]
    assert busy.sh("git status -s") == " M src/a.js\n M src/lib/d.js\n?? draft.txt\n"
    assert_sound(busy)
