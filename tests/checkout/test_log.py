"""log reads like a shell's history; and on a terminal, git's noise is folded."""

import json
import re
import subprocess
import time

import pytest

from checkout.busy import Shell

REBUILDER = """
import pathlib, sys
for line in sys.stdin:
    pathlib.Path("dist/bundle.js").write_text(line)
    print(flush=True)
"""
MIXED = ("rm -r node_modules; echo 2 > .env; echo more >> NOTES; echo x > .git/hooks/pre-push; "
         "mv draft.txt dist/")
FOLDED = ["M\tNOTES", "R\tdraft.txt\tdist/draft.txt",
          "ignored by git: 1 modified, 3 deleted (.env, node_modules/)", ".git: 1 added (hooks/)"]


@pytest.fixture
def shell(checkout):
    """Its commands print on a terminal."""
    return checkout.open(Shell(checkout))


def log(checkout, *words):
    """The lines, from the command on."""
    lines = checkout.pactfs("log", *words).stdout.splitlines()[1:]
    return [line.split(None, 4)[4] for line in lines]


def commands(checkout, *words):
    return [line.partition("  # ")[0] for line in log(checkout, *words)]


def newest(checkout):
    return checkout.entries("-n", 1)[0]["number"]


def test_after_a_day_it_has_what_people_did_and_a_line_for_each_program(busy):
    shell = busy.open(Shell(busy))
    rebuilder = busy.start("/usr/bin/python3", "-c", REBUILDER, stdin=subprocess.PIPE,
                           stdout=subprocess.PIPE)
    typed = ["rm .env", "sed -i s/line/LINE/ src/a.js", "rm -r docs"]
    for line in typed:
        print(line, file=rebuilder.stdin, flush=True)
        rebuilder.stdout.readline()
        shell(line)
        busy.save_in_vim(line)
        shell("sleep 1.1")
    busy.pactfs("sync")
    lines = log(busy)
    assert [command for command in commands(busy) if command in typed] == typed[::-1]
    assert "rm -r docs  # 2 deleted: docs, docs/guide.md" in lines
    for word in "bundle.js", "vim", "cksum", "debug.log", "server.log":
        assert [" # running; " in line for line in lines if word in line] == [True], (word, lines)
    assert len(lines) == 8
    assert len(log(busy, "--all")) == len(busy.entries()) >= 12
    assert [command[:3] for command in commands(busy, "src/lib/d.js")] == ["vim"] * 3
    assert log(busy, ".env") == ["rm .env  # 1 deleted: .env"]


def test_the_parts_of_a_command_are_one_line(checkout, shell):
    script = checkout.start("sh", "-c", "echo 1 > a; echo; read x; echo 3 > a; touch b",
                            stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    script.stdout.readline()
    shell("cp NOTES a")
    script.communicate("\n")
    whole, other = log(checkout)
    assert "  # 2 entries from 1 on; " in whole and whole.endswith(": a, b") and "cp" in other
    assert log(checkout, "-n", 1) == [whole] and len(log(checkout, "--all")) == 3
    assert "earlier parts: 1\n" in checkout.pactfs("show", 3).stderr


def test_a_file_is_followed_across_renames_replacements_and_pages(checkout, shell):
    shell("sed -i s/notes/first/ NOTES")
    shell("mv NOTES docs/notes")
    shell("mv docs manual")
    shell("touch NOTES")
    shell("for n in $(seq 20); do sed -i 1s/$/x/ manual/notes; done")
    shell("rm -r manual")
    expected = ["rm -r manual", *["sed -i '1s/$/x/' manual/notes"] * 20, "mv docs manual",
                "mv NOTES docs/notes", "sed -i s/notes/first/ NOTES"]
    for words in [], ["--since", "1h"], ["-n", 24]:
        assert commands(checkout, "manual/notes", *words) == expected
    assert log(checkout, checkout.path / "manual/notes")[-2].endswith(": NOTES -> docs/notes")
    assert commands(checkout, checkout.path, "manual/notes", "-n", 2) == expected[:2]
    assert log(checkout, "tool.sh") == []
    assert "no such file" in checkout.pactfs("log", "tool.hs", status=1).stderr


def test_a_turn_and_the_steps_of_a_transaction(checkout, shell):
    shell("pactfs turn 'tidy up'; rm NOTES; rm -r docs; pactfs turn")
    assert log(checkout) == ["turn: tidy up  # 3 deleted: NOTES, docs, docs/guide.md"]
    for line in "touch new", "mv new newer", "rm .env":
        checkout.pactfs("run", "--in", "t", "--", *line.split())
    assert commands(checkout, "--in", "t", "-n", 2) == ["rm .env", "mv new newer"]
    assert commands(checkout, "--in", "t", "newer") == ["mv new newer", "touch new"]


def test_a_moved_directory_counts_for_its_files(checkout, shell):
    shell("mv docs manual")
    assert commands(checkout, "--path", "docs/guide.md") == ["mv docs manual"]
    shell("touch manual/new")
    checkout.pactfs("undo", "manual/new")
    checkout.pactfs("undo", "manual/new", status=1)
    assert checkout.sh("ls manual") == "guide.md\n"


def test_by_number_time_and_path(checkout, shell):
    shell("rm NOTES")
    shell("cd src; rm a.js; cd ..")
    then = f"@{time.time():.3f}"
    shell("rm .env")
    assert commands(checkout, "--since", then) == commands(checkout, "-n1") == ["rm .env"]
    assert len(checkout.entries("-n", 2)) == 2 and log(checkout, "-n", 0) == []
    assert log(checkout, "--path", "src") == ["rm a.js  # in src; 1 deleted: src/a.js"]
    assert len(log(checkout, "docs")) == 3  # a directory only says which mount
    for words in ["-n", "x"], ["-n", "-1"], ["--since", "12"], ["NOTES", "--path", "src"]:
        checkout.pactfs("log", *words, status=2)


def test_on_a_terminal_it_is_paged_coloured_and_brief(checkout, shell):
    checkout.pactfs("run", "--", "sh", "-c", MIXED + "; : '\033]0;title\a\n'" + "é" * 200)
    _, line = shell("TERM=xterm NO_COLOR= PACTFS_PAGER='sed s/^/paged/' pactfs log").splitlines()
    assert line.startswith("paged\033[33m") and "é" * 100 not in line
    assert line.endswith(", .env, .git, ...\033[m") and "node_modules" not in line.split("#")[1]
    [line] = log(checkout)
    assert "\033" not in line and "é" * 200 in line and ".git/hooks/pre-push" in line


def test_show_takes_paths(checkout, shell):
    shell("sed -i s/line/LINE/ src/a.js src/lib/c.js docs/guide.md; cd src")
    number = newest(checkout)
    patch = checkout.pactfs("show", number, "--patch", "--", "src").stdout
    assert re.findall(r"^\+\+\+ b/(.*)", patch, re.M) == ["src/a.js", "src/lib/c.js"]
    assert shell(f"pactfs show {number} lib ../docs") == "M\tdocs/guide.md\nM\tsrc/lib/c.js\n"
    assert shell(f"pactfs show {checkout.path} {number} -- ../docs") == "M\tdocs/guide.md\n"
    assert checkout.pactfs("show", number, "--", "7").stdout == ""
    assert "not within" in checkout.pactfs("show", number, "--", "/etc", status=1).stderr


def test_show_and_diff_fold_on_a_terminal_only(checkout, shell):
    checkout.pactfs("run", "--in", "t", "--", "sh", "-c", MIXED)
    assert shell("pactfs diff t").splitlines() == FOLDED
    checkout.pactfs("commit", "t")
    show = f"pactfs show {newest(checkout)}"
    assert shell(show).splitlines() == FOLDED
    patch = shell(f"{show} --patch")
    assert "+more" in patch and "SECRET" not in patch and patch.splitlines()[-2:] == FOLDED[-2:]
    assert "-SECRET" in shell(f"{show} --patch -- .env")
    assert len(shell(f"{show} | cat").splitlines()) == 7
    assert len(json.loads(shell(f"{show} --json"))["changes"]) == 7


def test_an_undo_folds_what_it_has_put_back(shell):
    shell("rm -r node_modules NOTES .git/HEAD")
    assert shell("pactfs undo").splitlines()[1:] == [
        "A\tNOTES", "ignored by git: 3 added (node_modules/)", ".git: 1 added (HEAD)"]


def test_a_review_folds_and_can_list_everything(checkout, shell):
    shell.type(f"pactfs run --review -- sh -c '{MIXED}'\n")
    assert shell.read_until("[l]ist: ").splitlines()[-5:-1] == FOLDED
    shell.type("l\n")
    assert "D\tnode_modules/old/index.js\n" in shell.read_until("[l]ist: ")
    shell("y")
    assert checkout.sh("cat .env") == "2\n"


def test_tracked_files_and_new_rules_hide_nothing(checkout, shell):
    checkout.sh("git add -f .env")
    checkout.pactfs("run", "--in", "t", "--", "sh", "-c",
                    "echo '*' > .gitignore; rm .env; touch new ':(odd' ':(odd.log'")
    assert shell("pactfs diff t").splitlines() == [
        "D\t.env", "M\t.gitignore", "A\t:(odd", "A\tnew", "ignored by git: 1 added (:(odd.log)"]


def test_folding_runs_none_of_the_repositorys_programs(checkout, shell):
    shell("PROMPT_COMMAND='echo \"[$?]\"'; rm .env")
    number = newest(checkout)
    checkout.sh("git config core.fsmonitor 'touch ../ran; false'")
    assert "ignored by git" in shell(f"pactfs show {number}")
    assert not (checkout.home / "ran").exists()
    checkout.sh("git status")
    assert (checkout.home / "ran").exists()


def test_a_repository_below_the_root_is_found_from_within(checkout, shell):
    checkout.sh("rm -rf .git; git init -q src; echo b.js > src/.gitignore")
    shell("cd src; rm a.js b.js")
    assert shell(f"pactfs show {newest(checkout)}").splitlines() == [
        "D\tsrc/a.js", "ignored by git: 1 deleted (src/)"]
