"""Random changes on two sides, against git's own merge; and a kill at any point."""

import os
import shutil
import signal
import time

import pytest

from checkout.busy import GIT
from harness import pactfs, run, spawn, wait_until

FILES = ["a", "b", "crlf", "d/c", "d/e/f", "g/h", "binary", "link"]
START = r"""
mkdir -p d/e g
for f in a b d/c d/e/f g/h; do seq -f "$f %g" 30 > $f; done
seq -f 'crlf %g' 30 | sed 's/$/\r/' > crlf; (printf '\0'; seq 30) > binary; ln -s a link
"""


def change(rng, side):
    path, word = rng.choice(FILES), f"{side}{rng.randrange(1000)}"
    new = rng.choice(["n", f"{side}-{os.path.basename(path)}", f"new/{word}"])
    line = f"sed -i '{rng.choice([3, 15, 27])}s/[0-9][0-9]*/{word}/' {path}"
    regular = f"[ -L {path} ] || [ ! -f {path} ] ||"
    return rng.choice([
        f"{regular} {line}", f"{regular} {line}", f"{regular} {line}",
        f"{regular} echo {word} >> {path}",
        f"{regular} chmod +x {path}",
        f"rm -rf {path}",
        f"[ ! -e {path} ] || [ -e {new} ] || (mkdir -p $(dirname {new}); mv {path} {new})",
        f"[ ! -d d ] || mv d {side}-d",
        f"rm -rf link; ln -s {rng.choice(['b', word])} link",
        f"rm -rf b; mkdir b; echo {word} > b/{side}",
        f"rm -rf g; echo {word} > g",
        f"mkdir -p new; echo {rng.choice(['same', word])} > new/file",
    ])


def files(top):
    found = {}
    for folder, dirs, names in os.walk(top):
        dirs[:] = [name for name in dirs if name != ".git"]
        for full in (os.path.join(folder, name) for name in dirs + names):
            if os.path.islink(full):
                found[os.path.relpath(full, top)] = os.readlink(full)
            elif os.path.isfile(full):
                with open(full, "rb") as file:
                    found[os.path.relpath(full, top)] = os.stat(full).st_mode & 0o100, file.read()
    return found


def merged_by_git(top, mine, theirs):
    """The files, or None after a conflict."""
    top.mkdir()
    save = "git add -A; git commit -q --allow-empty -m change"
    result = run("sh", "-ec", f"""git init -qb main; {START} {save}; git switch -qc mine
        {mine}\n{save}; git switch -q main\n{theirs}\n{save}
        git -c merge.directoryRenames=false merge -q mine || exit 75""", cwd=top,
                 env={**GIT, "HOME": top}, status=None)
    assert result.returncode in (0, 75), result.stderr
    found = None if result.returncode else files(top)
    shutil.rmtree(top)
    return found


@pytest.mark.parametrize("rounds", [25, pytest.param(400, marks=pytest.mark.soak)])
def test_as_git_merges(mount, workdir, rng, rounds):
    for number in range(rounds):
        top, name = mount / str(number), f"t{number}"
        mine, theirs = ("\n".join(change(rng, side) for _ in range(rng.randint(1, 3)))
                        for side in "mt")
        case = f"{mine}\nagainst\n{theirs}"
        expected = merged_by_git(workdir / "model", mine, theirs)
        top.mkdir()
        run("sh", "-ec", START, cwd=top)
        pactfs("run", "--in", name, "--", "sh", "-ec", mine, cwd=top)
        run("sh", "-ec", theirs, cwd=top)
        before = files(top)
        words = ["--merge"]
        if number % 2:
            pactfs("update", name, cwd=top)
            assert files(top) == before, case
            words = []
        result = pactfs("commit", name, *words, cwd=top, status=None)
        assert result.returncode == (75 if expected is None else 0), f"{case}\n{result.stderr}"
        assert files(top) == (before if expected is None else expected), case
        if expected is None:
            pactfs("abort", name, cwd=top)


@pytest.mark.parametrize("verb", ["commit w --merge", "update w"])
def test_a_kill_leaves_the_tree_and_the_transaction_whole(mount, workdir, rng, verb):
    env = {**GIT, "HOME": workdir, "TMPDIR": workdir}

    def sh(script, *prefix):
        return run(*prefix, "sh", "-ec", script, cwd=mount.path, env=env).stdout

    def prepare(number):
        sh(f"sed -i 3s/.*/mine{number}/ a; git commit -qam mine",
           "pactfs", "run", "--in", "w", "--")
        sh(f"sed -i 27s/.*/theirs{number}/ a; git commit -qam theirs")
        mount.sync()

    sh(f"git init -qb main; {START} git add .; git commit -qm first")
    prepare(0)
    began = time.monotonic()
    sh(f"pactfs {verb}")
    span = time.monotonic() - began
    sh("[ ! -d .pactfs/txn/w ] || pactfs commit w --merge")
    for number in range(1, 7):
        prepare(number)
        child = spawn("pactfs", *verb.split(), cwd=mount.path, env=env)
        time.sleep(rng.uniform(0, 1.2 * span))  # the point of the kill
        if number % 2:
            mount.kill()
        if child.poll() is None:
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()
        if number % 2:
            mount.start()
        wait_until(lambda: not mount.status()["transactions"])
        is_open = (mount / ".pactfs/txn/w").exists()
        assert (f"mine{number}" in sh("cat a")) != is_open
        assert sh("git status -s; git fsck --no-progress 2>&1") == ""
        if is_open:
            sh("pactfs commit w --merge")
        assert sh("sed -n '3p;27p' a; git status -s; git log -2 --format=%s").split() == \
            [f"mine{number}", f"theirs{number}", "mine", "theirs"]
