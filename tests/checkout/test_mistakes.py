"""In a checkout that is in use, a bare undo takes back the mistake."""

import re
import subprocess

import pytest

from checkout.busy import Script, Shell

MISTAKES = [
    "git reset --hard",
    "git reset --hard HEAD~",
    "git clean -xfd",
    "git stash",
    "git stash -u",
    "git checkout -- .",
    "git switch -f other",
    "git branch -D other",
    "git commit -a --amend -m oops",
    "git add -A",
    "rm -rf src",
    "rm -rf .git",
    "rm .env",
    "sed -i s/line/LINE/ src/*.js src/lib/c.js",
    "> src/a.js",
    "sort src/a.js > src/a.js",
    "mv draft.txt src/a.js",
    "cp NOTES src/a.js",
    "mv src docs",
    "chmod -R a+x docs tool.sh NOTES",
    "find . -name '*.md' -delete",
    "ln -sf NOTES draft.txt",
    "echo oops >> .env",
    "npm install --no-audit --no-fund --install-links ./vendor/dep",
]


@pytest.fixture(params=[Shell, Script])
def shell(request, busy):
    return busy.open(request.param(busy))


def undo(shell):
    """By the first command that its message gives, if there is a conflict."""
    said = shell("pactfs undo", status=None)
    if shell.status:
        assert shell.status == 75, said
        said = shell(re.search(r"pactfs:   (pactfs undo .*?) +#", said)[1])
    return said


def test_each_mistake_is_taken_back(busy, shell):
    busy.save_in_vim("saved a while ago")
    before = busy.state()
    for mistake in MISTAKES:
        shell(mistake)
        assert busy.state() != before, mistake
        said = undo(shell)
        assert busy.state() == before, (mistake, said)
        if ">" not in mistake:
            assert mistake.split()[0] in said.partition("\n")[0], said


def test_five_in_a_row_step_back_in_order_and_forward_again(busy, shell):
    states = [busy.state()]
    for mistake in ["sed -i s/line/LINE/ src/a.js", "git stash", "> NOTES",
                    "git reset --hard HEAD~",
                    "rm -rf docs .env"]:
        shell(mistake)
        states.append(busy.state())
    for expected in reversed(states[:-1]):
        shell("pactfs undo")
        assert busy.state() == expected
    for expected in states[1:]:
        shell("pactfs redo")
        assert busy.state() == expected


def test_a_script_that_has_ended_is_one_command(busy):
    shell, before = busy.open(Shell(busy)), busy.state()
    shell("sh -c 'rm -r docs; sleep 1.2; sed -i s/line/x/ src/a.js; git add -A'")
    assert "sh -c 'rm -r docs; sleep" in shell("pactfs undo")
    assert busy.state() == before


def test_the_number_in_the_log_stands_for_all_parts_of_a_command(checkout):
    before = checkout.state()
    checkout.sh("echo 1 > f; rm NOTES; sleep 1.1; echo 2 > f; rm draft.txt")
    after, parts = checkout.state(), checkout.entries()
    assert len(parts) > 1
    checkout.pactfs("undo", parts[0]["number"])
    assert checkout.state() == before
    checkout.pactfs("redo", parts[0]["number"])
    assert checkout.state() == after


def test_a_script_writes_again_a_file_that_another_program_has_replaced(checkout):
    script = checkout.start("sh", "-c", "echo 1 > a; echo; read _; echo 3 > a",
                            stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    script.stdout.readline()
    checkout.sh("sed -i s/1/2/ a")
    script.communicate("\n")
    for expected in "2\n", "1\n":
        assert "Undid entry" in checkout.pactfs("undo", "a").stdout
        assert checkout.sh("cat a") == expected


def test_a_script_undoes_its_own_commands_one_at_a_time(busy):
    said = busy.sh("rm NOTES; echo 1 > a; echo 2 > b; rm -r docs; "
                   "for n in 1 2 3 4; do pactfs undo > /dev/null; echo $(ls -d NOTES a b docs); "
                   "done 2> /dev/null")
    assert said.splitlines() == ["a b docs", "a docs", "docs", "NOTES docs"]


def test_an_editor_that_runs_is_passed_over_and_has_an_entry_for_each_save(busy, shell):
    shell("rm .env")
    for line in "first", "second":
        busy.save_in_vim(line)
        shell("sleep 1.1")
    assert "rm .env" in shell("pactfs undo") and "second" in busy.sh("cat src/lib/d.js")
    saves = busy.entries("--path", "src/lib/d.js")
    assert [(entry["command"][:3], entry["directory"], entry["modified"]) for entry in saves] == \
        [("vim", str(busy.path), 1)] * 2
    for last in "first", "src/lib/d line 20":
        shell("pactfs undo src/lib/d.js")
        assert busy.sh("tail -n 1 src/lib/d.js") == f"{last}\n"


def test_what_was_saved_beside_a_logger_comes_back(busy, shell):
    busy.save_in_vim("saved")
    shell("git reset --hard")
    shell("git clean -fd")
    for _ in range(2):
        undo(shell)
    assert busy.sh("tail -n 1 src/lib/d.js; cat draft.txt") == "saved\ndraft\n"


def test_a_refresh_of_the_index_is_no_entry_and_blocks_nothing(busy, shell):
    before = busy.state()
    shell("git reset --hard")
    number = next(e["number"] for e in busy.entries() if e["command"] == "git reset --hard")
    index = busy.sh("stat -c %i .git/index")
    shell("touch NOTES; git status")
    assert busy.sh("stat -c %i .git/index") != index
    assert not [entry for entry in busy.entries() if entry["command"].startswith("git status")]
    shell(f"pactfs undo {number}")
    assert busy.state() == before


def test_what_is_really_staged_later_is_a_conflict(busy, shell):
    shell("git reset --hard")
    number = next(e["number"] for e in busy.entries() if e["command"] == "git reset --hard")
    shell("git rm -q --cached NOTES")
    assert "conflict: .git/index" in shell(f"pactfs undo {number}", status=75)


def test_a_run_is_undone_after_the_logs_have_gone_on(busy, shell):
    shell("pactfs run -- rm -r docs")
    shell("sleep 0.3; pactfs sync")
    assert "rm -r docs" in shell("pactfs undo") and busy.sh("ls docs") == "guide.md\n"


def test_a_logger_has_one_entry(busy, shell):
    for _ in range(4):
        shell("sleep 0.3; pactfs sync")
    for log in "debug.log", "server.log":
        assert [entry["quiet"] for entry in busy.entries("--path", log)] == [True]
