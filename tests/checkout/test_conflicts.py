"""A conflict has a way forward; and going back by file, by time and to a snapshot."""

import re
import subprocess
import time

import pytest

from checkout.busy import Shell
from history.helpers import listed


def number_of(checkout, word):
    return next(e["number"] for e in checkout.entries() if e["command"].startswith(word))


@pytest.fixture
def shell(checkout):
    return checkout.open(Shell(checkout))


@pytest.fixture
def clash(checkout, shell):
    """A bad sed over four files, and then more work on one."""
    before = checkout.sh("cat src/*.js src/lib/*.js")
    shell("sed -i 's/line 3$/bad/' src/*.js src/lib/*.js")
    shell("echo later >> src/lib/d.js")
    return number_of(checkout, "sed"), before


def test_by_default_nothing_changes_and_the_message_has_what_works(checkout, clash):
    state = checkout.state()
    result = checkout.pactfs("undo", clash[0], status=75)
    assert listed(result, "conflict") == {"src/lib/d.js"} and checkout.state() == state
    for way in "merge", "partial", "force":
        assert f"pactfs undo {clash[0]} --{way} " in result.stderr


def test_merge_keeps_the_later_lines(checkout, clash):
    assert listed(checkout.pactfs("undo", clash[0], "--merge"), "merged") == {"src/lib/d.js"}
    assert checkout.sh("cat src/*.js src/lib/*.js") == clash[1] + "later\n"
    checkout.pactfs("redo", "--merge")
    assert checkout.sh("grep -c -e bad -e later src/lib/d.js") == "2\n"


@pytest.mark.parametrize("later", ["sed -i s/bad/worse/ src/a.js", "printf '\\0' >> src/a.js",
                                   "rm src/a.js"])
def test_merge_refuses_lines_that_clash_and_is_then_not_advised(checkout, shell, clash, later):
    shell(later)
    state = checkout.state()
    assert "--merge" not in checkout.pactfs("undo", clash[0], status=75).stderr
    result = checkout.pactfs("undo", clash[0], "--merge", status=75)
    assert listed(result, "conflict") == {"src/a.js"} and checkout.state() == state


def test_partial_does_the_rest_and_a_bare_undo_then_goes_on(checkout, shell, clash):
    result = checkout.pactfs("undo", clash[0], "--partial")
    assert listed(result, "left as it is") == {"src/lib/d.js"}
    assert checkout.sh("grep -rl bad src") == "src/lib/d.js\n"
    shell("pactfs undo")
    assert "nothing to undo" in shell("pactfs undo", status=1)


def test_force_takes_the_old_version_and_keeps_what_it_replaces(checkout, clash):
    checkout.pactfs("undo", clash[0], "--force")
    assert checkout.sh("cat src/*.js src/lib/*.js") == clash[1]
    checkout.pactfs("undo", checkout.entries()[0]["number"])
    assert checkout.sh("tail -n 1 src/lib/d.js") == "later\n"


def test_force_keeps_a_directory_that_has_later_files(checkout, shell):
    shell("cp -r docs copy")
    shell("touch copy/later")
    result = checkout.pactfs("undo", number_of(checkout, "cp"), "--force")
    assert listed(result, "left as it is") == {"copy/later"} and checkout.sh("ls copy") == "later\n"


def test_except_and_only_go_together(checkout, shell):
    shell("rm -r src docs")
    checkout.pactfs("undo", "--only", "src", "--except", "src/lib/c.js")
    assert checkout.sh("find src -type f | sort; ls -d docs || true").split() == [
        "src/a.js", "src/b.js", "src/lib/d.js"]
    assert "nothing is left" in checkout.pactfs("undo", "--only", "src/a.js", status=1).stderr


def test_a_file_steps_back_through_entries_that_changed_more(checkout, shell):
    for version in "12":
        shell(f"echo {version} | tee NOTES .env")
    shell("rm NOTES")
    for expected in "2\n", "1\n", "notes\nsecond\n":
        checkout.pactfs("undo", "NOTES")
        assert checkout.sh("cat NOTES .env") == expected + "2\n"
    assert "nothing to undo" in checkout.pactfs("undo", "NOTES", status=1).stderr


def moment():
    time.sleep(0.01)
    now = f"@{time.time():.3f}"
    time.sleep(0.01)
    return now


def test_everything_goes_back_to_a_moment_as_one_entry(busy):
    shell = busy.open(Shell(busy))
    shell("echo kept > NOTES")
    shell("rm .env")
    then, state = moment(), busy.state()
    shell("pactfs undo")
    for line in ["git stash", "mv docs manual", "rm -r vendor", "pactfs undo",
                 "echo 1 > manual/new",
                 "pactfs run -- rm src/b.js", "sed -i s/kept/lost/ NOTES"]:
        shell(line)
    latest = busy.state()
    shell(f"pactfs undo --to {then}")
    assert busy.state() == state
    assert "undo --to" in shell("pactfs undo") and busy.state() == latest


def test_a_file_goes_back_to_a_moment(checkout, shell):
    shell("echo 1 | tee NOTES .env")
    then = moment()
    for version in "23":
        shell(f"echo {version} | tee NOTES .env")
    checkout.pactfs("undo", "NOTES", "--to", then)
    assert checkout.sh("cat NOTES .env") == "1\n3\n"
    checkout.pactfs("undo", "--to", "2h")
    assert checkout.sh("cat NOTES .env") == "notes\nsecond\nSECRET=1\n"


@pytest.mark.parametrize("text, says", [
    ("12", "needs a unit"), ("01/02/2026", "day or month"), ("1.2.2026", "day or month"),
    ("soon", "not a time"), ("2999-01-01", "future"), ("", "needs a unit")])
def test_a_time_that_is_not_clear_is_refused(checkout, text, says):
    assert says in checkout.pactfs("undo", "--to", text, status=2).stderr


def test_times_as_people_type_them(checkout, shell):
    shell("rm NOTES")
    for text in ["2h", "2H", "90 m", "1.5d ago", "2 hours", "3 days ago", "Yesterday", "2020-01-31",
                 "2020/01/31 09:30", "31 Jan 2020", time.strftime("%H:%M", time.localtime(
                     time.time() - 600))]:
        assert checkout.pactfs("undo", "--to", text, "--dry-run").stdout == "A\tNOTES\n"


def test_a_restore_names_what_it_waits_for_and_can_leave_that_out(busy):
    busy.pactfs("sync")
    busy.pactfs("snapshot", "create", "s")
    busy.sh("rm -r docs .env; sleep 0.3")
    busy.pactfs("sync")
    waiting = busy.start("pactfs", "snapshot", "restore", "s", stderr=subprocess.PIPE)
    line = waiting.stderr.readline()
    assert re.search(r"python3 .*'server.log'|vim .*'src/lib/.d.js.swp'|date .*'debug.log'", line)
    waiting.kill()
    logs = ["--except", "server.log", "--except", "debug.log", "--except", "src/lib/.d.js.swp"]
    assert "A\t.env\n" in busy.pactfs("snapshot", "restore", "s", "--dry-run", *logs).stdout
    busy.pactfs("snapshot", "restore", "s", "--only", "docs")
    assert busy.sh("ls -d .env docs 2> /dev/null || true") == "docs\n"
    busy.pactfs("snapshot", "restore", "s", *logs)
    assert busy.sh("cat .env") == "SECRET=1\n"


def test_going_back_in_time_with_a_subdirectory_leaves_the_rest(checkout, shell):
    shell("rm src/a.js")
    shell("rm NOTES")
    assert "--only" in checkout.pactfs("undo", "src", "--dry-run").stderr
    checkout.pactfs("undo", "src", "--to", "1w")
    checkout.sh("test -e src/a.js; test ! -e NOTES")
