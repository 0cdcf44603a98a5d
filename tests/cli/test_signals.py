"""Each signal reaches the command of a run once, and the command does not outlive `run`."""

import os
import signal
import subprocess
from pathlib import Path

import pytest

from cli.helpers import Terminal, start_shell, wait_until_idle
from harness import spawn, wait_until

# Prints the number of each signal that it gets.
LISTENER = """
import signal
every = signal.valid_signals()
signal.pthread_sigmask(signal.SIG_BLOCK, every)
print("ready", flush=True)
while True:
    print(signal.sigwaitinfo(every).si_signo, flush=True)
"""
# Of several that are pending the lowest comes first, so this one is passed on after all others.
LAST = signal.SIGRTMAX - 1
SIGNALS = [signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2,
           signal.SIGALRM, signal.SIGTERM, signal.SIGWINCH, signal.SIGPWR, signal.SIGRTMIN]


def listen(mounts, user, *before):
    child = spawn("pactfs", "run", mounts(user=user).path, "--", *before, "python3", "-c", LISTENER,
                  user=user, stdout=subprocess.PIPE)
    assert child.stdout.readline() == "ready\n"
    return child


def heard_since(child):
    child.send_signal(LAST)
    return [int(line) for line in iter(child.stdout.readline, f"{LAST}\n")]


def state_of(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]


def test_a_signal_to_the_group_arrives_once_and_so_does_one_to_run(mounts, anyone):
    child = listen(mounts, anyone)
    for number in SIGNALS:
        # Stopped, `run` cannot pass on a copy so soon that the kernel merges the two.
        child.send_signal(signal.SIGSTOP)
        wait_until(lambda: state_of(child.pid) == "T", "run to stop")
        os.killpg(child.pid, number)
        assert int(child.stdout.readline()) == number
        child.send_signal(signal.SIGCONT)
        assert heard_since(child) == []
        child.send_signal(number)
        assert heard_since(child) == [number]


def test_a_command_that_has_left_the_group_gets_its_signals_too(mounts, user):
    child = listen(mounts, user, "setsid")
    os.killpg(child.pid, signal.SIGTERM)
    assert heard_since(child) == [signal.SIGTERM]


def test_a_signal_to_all_that_look_like_run_arrives(mounts, user):
    child = listen(mounts, user)

    def look(pid, name):
        return Path(f"/proc/{pid}/{name}").read_bytes()

    children = look(child.pid, f"task/{child.pid}/children").split()
    for pid in *map(int, children), child.pid:
        if b"pactfs" in look(pid, "comm") + look(pid, "cmdline"):
            os.kill(pid, signal.SIGTERM)
    assert heard_since(child) == [signal.SIGTERM]


def test_ctrl_c_arrives_once(mounts, user):
    terminal = Terminal("pactfs", "run", mounts(user=user).path, "--", "python3", "-c", LISTENER,
                        user=user)
    terminal.expect("ready\r\n")
    terminal.type("\x03")
    terminal.expect(f"{signal.SIGINT:d}\r\n")
    terminal.child.send_signal(LAST)
    assert terminal.expect(f"{LAST}\r\n") == b""


@pytest.mark.parametrize("change", [
    "setpriv --reuid=1 --regid=1 --clear-groups", "setpriv --regid=1 --keep-groups",
    "setsid setpriv --reuid=1"])
def test_kill_9_of_run_ends_a_command_that_has_changed_its_user(mount, change):
    child = start_shell(mount, f'touch "$1/f"; exec {change} sh -c "echo ready; read _"')
    child.kill()
    os.set_blocking(child.stdout.fileno(), False)
    wait_until(lambda: child.stdout.buffer.read() == b"", "the command to end", timeout=20)
    wait_until_idle(mount)
    assert os.listdir(mount.path) == []
