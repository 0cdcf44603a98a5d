"""`pactfs turn` ends a step of a named transaction."""

import subprocess

import pytest

from harness import spawn
from history.helpers import at, entries, numbers, plain
from named.helpers import Agent, files, pending, step


def steps(mount):
    return [(each["command"], each["state"]) for each in entries(mount, "--in", "t")]


def test_turns_in_the_view_itself(mount):
    at(mount, "begin", "--name", "t")
    plain(mount, "cd .pactfs/txn/t; pactfs turn one; touch a; pactfs turn two; touch b")
    assert steps(mount) == [("two", "done"), ("one", "done")]


def test_turns_survive_a_crash_and_are_undone_one_by_one(mounts, anyone):
    mount = mounts(user=anyone)
    run = spawn("pactfs", "run", "--in", "t", "--", "sh", "-ec",
                "exec 3>> log; for n in 1 2 3; do pactfs turn turn$n; echo $n >> a; echo $n >&3; "
                "done; echo; cat", stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                cwd=mount.path, user=mount.user)
    assert run.stdout.readline()
    assert plain(mount, "cd .pactfs/txn/t; cat a log") == "1\n2\n1\n2\n"
    mount.kill()
    run.communicate()
    mount.fsck()
    assert [command for command, _ in steps(mount.start())][:2] == ["turn2", "turn1"]
    at(mount, "undo", "--in", "t")
    assert plain(mount, "cd .pactfs/txn/t; cat a log") == "1\n1\n"
    at(mount, "undo", "--in", "t")
    assert pending(mount, "t") == {"A log"}


def test_an_agent_goes_on_after_its_turn_is_undone(mount):
    def hook(event, prompt=""):
        return f"""echo '{{"hook_event_name": "{event}", "prompt": "{prompt}"}}' | pactfs turn;"""

    plain(mount, "echo 0 > a")
    agent = Agent(mount, "--in", "t")
    agent.does(f"{hook('UserPromptSubmit', 'good')} echo 1 >> a; {hook('Stop')}")
    agent.does(f"{hook('UserPromptSubmit', 'bad')} echo 2 >> a; mkdir d; cat a; {hook('Stop')}")
    at(mount, "undo", "--in", "t")
    agent.does(hook("UserPromptSubmit", "last"))
    assert agent.does("echo 3 >> a; cat a; ls") == "0\n1\n3\na\n"
    agent.ends()
    assert steps(mount) == [("last", "done"), ("bad", "undone"), ("good", "done")]
    at(mount, "commit", "t")
    assert files(mount.path) == {"a": "0\n1\n3\n"}


def test_a_failure_takes_back_only_the_last_turn(mount):
    step(mount, "t", "pactfs turn one; touch a; pactfs turn two; touch b; false", status=1)
    assert steps(mount) == [("two", "undone"), ("one", "done")] and pending(mount, "t") == {"A a"}


def test_a_turn_is_serializable_with_other_steps(mount):
    plain(mount, "echo 0 > n")
    slow = Agent(mount, "--in", "t")
    slow.does("cp n copy")
    quick = Agent(mount, "--in", "t")
    quick.does("echo 1 > n; pactfs turn next")
    slow.ends(75)
    quick.ends()


@pytest.mark.parametrize("flags", ["", "--keep t", "--in t --retry 1", "--in t --dry-run"])
def test_a_turn_does_nothing_in_other_runs(mount, flags):
    at(mount, "begin", "--name", "t" if "--in" in flags else "other")
    at(mount, "run", *flags.split(), "--", "sh", "-ec",
       "touch a; pactfs turn label; touch b; exit 3", status=3)
    assert not files(mount.path) and not numbers(mount)
    if flags:
        assert pending(mount, "t") == ({"A a", "A b"} if "keep" in flags else set())
        assert "label" not in dict(steps(mount))
