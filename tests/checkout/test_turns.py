"""A coding agent's turn is one entry, beside the user's own work."""

import json
import subprocess

import pytest

from harness import pactfs

# Reads [event, prompt, commands], and calls its hook through a script, as real agents do.
AGENT = """
import json, os, subprocess, sys
for line in sys.stdin:
    event, prompt, commands = json.loads(line)
    hook = {"hook_event_name": event, "session_id": "s", "cwd": os.getcwd(), "prompt": prompt}
    if event:
        done = subprocess.run("sh -c 'pactfs turn; exit $?'; exit $?", shell=True, cwd="/",
                              input=json.dumps(hook), text=True, capture_output=True)
        assert (done.returncode, done.stdout, done.stderr) == (0, "", ""), done
    for command in commands:
        if command.startswith("write "):
            with open(command.split()[1], "a") as file:
                print("by the agent", file=file)
        else:
            subprocess.run(command, shell=True, check=True, start_new_session=True)
    print(flush=True)
"""


@pytest.fixture
def agent(busy):
    child = busy.start("/usr/bin/python3", "-c", AGENT, stdin=subprocess.PIPE,
                       stdout=subprocess.PIPE)

    def tell(event, prompt=None, *commands):
        print(json.dumps([event, prompt, commands]), file=child.stdin, flush=True)
        assert child.stdout.readline()

    return tell


def turns(checkout):
    return [entry["command"] for entry in checkout.entries() if entry.get("turn")]


@pytest.mark.parametrize("begin, end", [("UserPromptSubmit", "Stop"),
                                        ("BeforeAgent", "AfterAgent")])
def test_a_turn_is_undone_as_one_and_the_users_edit_stays(busy, agent, begin, end):
    agent(begin, "first", "write src/a.js")
    agent(end)
    busy.sh("echo mine >> NOTES")
    wanted = busy.state()
    busy.sh("sed -i '$d' NOTES")
    agent(begin, "tidy up", "write src/b.js", "rm -r docs", "mv tool.sh src")
    busy.sh("echo mine >> NOTES")
    agent(None, None, "sed -i s/line/row/ src/a.js", "git add src/a.js", "write new.js")
    agent(end)
    assert sorted(turns(busy)) == ["first", "tidy up"]
    assert "tidy up" in busy.pactfs("undo").stdout
    assert busy.state() == wanted


def test_an_interrupted_turn_ends_at_the_next(busy, agent):
    states = []
    for number in range(3):
        states.append(busy.state())
        agent("UserPromptSubmit", f"turn {number}", "write src/a.js", f"touch made{number}")
    agent("Stop")
    for state in reversed(states):
        busy.pactfs("undo")
        assert busy.state() == state


def test_a_script_labels_its_turns(busy):
    busy.sh("pactfs turn one; rm NOTES; rm draft.txt; pactfs turn two; rm -r docs; touch x")
    assert sorted(turns(busy)) == ["one", "two"]
    busy.pactfs("undo")
    assert busy.sh("ls -d docs NOTES draft.txt x 2>/dev/null || true") == "docs\n"


def test_a_prompt_stays_text_and_goes_with_forget(busy, agent):
    agent("UserPromptSubmit", "\x1b[2Jkey=hunter2\n" + "é" * 100000, "write NOTES")
    agent("Stop")
    entry, = (entry for entry in busy.entries() if entry.get("turn"))
    assert entry["command"].startswith("\x1b[2Jkey=hunter2\néé") and entry["command"][-1] == "é"
    said = busy.pactfs("log").stdout
    assert "hunter2" in said and "\x1b" not in said
    busy.pactfs("forget", entry["number"])
    assert "hunter2" not in busy.pactfs("log", "--json").stdout


@pytest.mark.parametrize("words, given, status", [
    ([], '{"hook_event_name": "UserPromptSubmit", "prompt": "p"}', 0),
    ([], '{"hook_event_name": "Stop", "cwd": "/no/such"}', 0), ([], "[]", 0),
    ([], "{", 1), ([], "", 1), (["--what"], "", 1), (["a", "b"], "", 1), (["label"], "", 1)])
def test_off_a_mount_it_prints_nothing_and_never_blocks_a_turn(workdir, words, given, status):
    done = pactfs("turn", *words, cwd=workdir, input=given, status=status)
    assert not done.stdout and bool(done.stderr) == bool(status)
