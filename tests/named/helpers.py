"""Named transactions by way of the command."""

import subprocess

from harness import spawn
from history.helpers import at


def step(mount, name, script, *flags, **options):
    """Runs the script at the root of the mount, as one step."""
    return at(mount, "run", "--in", name, *flags, "--", "sh", "-ec", script, **options)


class Agent:
    """A shell that stays in one run, and is told what to do."""

    def __init__(self, mount, *flags):
        self.process = spawn("pactfs", "run", *flags, "--", "sh", "-e", cwd=mount.path, text=True,
                             stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
                             user=mount.user)

    def does(self, script):
        print(script, "echo; echo DONE", sep="\n", file=self.process.stdin, flush=True)
        output = ""
        while (line := self.process.stdout.readline()) != "DONE\n":
            assert line, self.process.stderr.read()
            output += line
        return output[:-1]

    def ends(self, status=0):
        said = self.process.communicate("")[1]
        assert self.process.returncode == status, said
        return said


def view(mount, name):
    return mount / ".pactfs/txn" / name


def named(mount):
    return {each["name"]: each for each in mount.status()["named"]}


def pending(mount, *words):
    """What `diff` lists."""
    return {" ".join(line.split("\t")) for line in at(mount, "diff", *words).stdout.splitlines()}


def files(top):
    """Each file's text, by its path."""
    return {str(path.relative_to(top)): path.read_text() for path in top.rglob("*")
            if path.is_file()}
