"""Trees as their paths, scripts that change them at random, and answering a review."""

import collections
import os
import re
import stat
import subprocess

from harness import spawn
from history.helpers import at

Node = collections.namedtuple("Node", "is_dir data mode")
Line = collections.namedtuple("Line", "status source path")

DIRS = ["d", "e", "d/s", "e/s"]
FILES = ["a", "b", "d/a", "d/b", "e/a", "d/s/a", "e/s/b"]
START = ("mkdir -p d/s e; for f in a b d/a d/b e/a d/s/a; do echo $f > $f; done; "
         "ln d/b e/twin")


def look(top):
    tree = {}
    for folder, dirs, names in os.walk(top):
        for path in (os.path.join(folder, name) for name in dirs + names):
            mode = os.lstat(path).st_mode
            with open(os.devnull if stat.S_ISDIR(mode) else path, "rb") as file:
                tree[os.path.relpath(path, top)] = Node(stat.S_ISDIR(mode), file.read(), mode)
    return tree


def script(rng, length):
    """What is written is always new. A command that the tree does not allow does nothing."""
    def command():
        text = rng.getrandbits(48)
        f, g = rng.sample(FILES, 2)
        d, e = rng.sample(DIRS, 2)
        return rng.choice([
            f"echo {text} > {f}", f"echo {text} >> {f}", f"sed -i s/^/{text}/ {f}", f"rm {f}",
            f"mv -T {f} {g}", f"mv -T {f} {g} && echo {text} > {f}", f"ln -T {f} {g}",
            f"chmod {rng.choice([700, 750, 755])} {rng.choice([f, d])}",
            f"mkdir -p {d}", f"rm -r {d}", f"mv -T {d} {e}",
            f"rm -r {e}; mv -T {d} {e} && cp -r {e} {d}",
            f"rm -r {d}; mkdir {d} && echo {text} > {d}/{rng.choice('abc')}",
            f"rm {f}; mkdir {f} && echo {text} > {f}/a", f"rm -r {d}; echo {text} > {d}",
        ])
    return "exec 2>/dev/null; set +e; " + "; ".join(command() for _ in range(length)) + "; true"


def within(path, tops):
    return any(f"{path}/".startswith(f"{top}/") for top in tops if top)


def lines_in(text):
    rows = [row.split("\t") for row in text.splitlines()]
    return [Line(row[0], row[1] if row[2:] else None, row[-1]) for row in rows]


def shown(mount, name):
    return lines_in(at(mount, "diff", name).stdout)


def review(mount, words, answer):
    """Chooses by `answer(question)`, and declines if it is asked to choose again.

    Gives the exit status, the lines that were listed, each answer by its path, and the messages.
    """
    child = spawn("pactfs", *words, cwd=mount.path, user=mount.user, stdin=subprocess.PIPE,
                  stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    answers, said, line, rounds = {}, "", "", 0
    while character := child.stderr.read(1):
        said, line = said + character, "" if character == "\n" else line + character
        if not re.search(r"\? \[y\]es.*: $", line):
            continue
        question = line.partition("? [y]es")[0]
        if question.startswith("Commit "):
            rounds += 1
            reply = "c" if rounds == 1 else "n"
        else:
            reply = answer(question)
            path = question.partition(": ")[0].rstrip("/") if ": " in question else \
                question.split()[-1]
            answers[path] = reply == "y"
        print(reply, file=child.stdin, flush=True)
    listed = lines_in(child.stdout.read())
    return child.wait(), listed[:len(listed) // max(rounds, 1)], answers, said
