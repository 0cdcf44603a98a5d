"""What the tests of the command share."""

import os
import re
import select
import subprocess
from pathlib import Path

from harness import ROOT, SOURCE, pactfs, run, spawn, wait_until
from harness.command import PATIENCE

COMMANDS = ("adopt eject mkfs mount umount run begin diff update commit abort log show undo redo "
            "turn forget snapshot backup restore export status locks sync scrub rescue "
            "fsck").split()

# Quotes, a comma, an entity, a terminal's escape, a newline, and a byte that is not UTF-8.
AWKWARD = os.fsdecode(b"a \"b\", \\&lt; \x1b[31m\n\xff\xc3\xa9")


def refused(*args, saying, status=1, **options):
    """The command fails with a message that has each of the phrases."""
    result = pactfs(*args, status=status, **options)
    for phrase in [saying] if isinstance(saying, str) else saying:
        assert phrase in result.stderr
    return result


def shell(mount, script, *flags, **options):
    """Runs the script in a transaction, with the mount's absolute path as $1."""
    return pactfs("run", mount.path, *flags, "--", "sh", "-ec", script, "sh", mount.path,
                  user=mount.user, **options)


def plain(mount, script):
    return run("sh", "-ec", script, "sh", mount.path, user=mount.user).stdout


def start_shell(mount, script, *flags):
    """As `shell`, but returns when the script has printed "ready". It may then `read` a line."""
    child = spawn("pactfs", "run", mount.path, *flags, "--", "sh", "-ec", script, "sh", mount.path,
                  user=mount.user, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                  stderr=subprocess.PIPE)
    assert child.stdout.readline() == "ready\n", child.communicate()
    return child


def begin(mount, *flags):
    return Path(pactfs("begin", mount.path, *flags, user=mount.user).stdout.removesuffix("\n"))


def wait_until_idle(mount):
    wait_until(lambda: not mount.status()["transactions"], "the transaction to end")
    assert mount.locks()["locks"] == []


class Terminal:
    """A program that leads a session on a pseudo-terminal."""

    def __init__(self, *argv, user=ROOT, **options):
        self.fd, far_end = os.openpty()
        self.unread = b""
        self.child = spawn("setsid", "--ctty", *argv, user=user, start_new_session=False,
                           stdin=far_end, stdout=far_end, stderr=far_end, **options)
        os.close(far_end)

    def type(self, text):
        os.write(self.fd, text.encode())

    def expect(self, text):
        """Returns what came before the text."""
        while text.encode() not in self.unread:
            assert select.select([self.fd], [], [], PATIENCE)[0], f"no {text!r} in {self.unread}"
            try:
                self.unread += os.read(self.fd, 4096)
            except OSError:
                raise AssertionError(f"it ended with no {text!r} in {self.unread}") from None
        before, _, self.unread = self.unread.partition(text.encode())
        return before

    def wait(self):
        status = self.child.wait(PATIENCE)
        os.close(self.fd)
        return status


def script_of(page):
    """The commands of a Markdown page or of a manual page's EXAMPLES, as one script.

    Every `sh` block counts, unless the line before it is `<!-- not run -->`. A line that ends in
    `# exits N` must do so.
    """
    text = page.read_text()
    if page.suffix == ".scd":
        examples = text.partition("\n# EXAMPLES\n")[2].replace("\\\\", "\\")
        blocks = re.findall(r"^```\n(.*?)^```$", examples, re.M | re.S)
    else:
        blocks = re.findall(r"(?<!<!-- not run -->\n)^```sh\n(.*?)^```$", text, re.M | re.S)
    assert blocks, f"{page} has no commands"
    return re.sub(r"^(.*?)\s+# exits (\d+)\b.*$", r'status=0; \1 || status=$?; test "$status" = \2',
                  "".join(blocks), flags=re.M)


def run_script(script, home, user=ROOT, env=None):
    """In a new directory, which is also HOME."""
    home.mkdir()
    user.own(home)
    return run("bash", "-exc", script, user=user, cwd=home, env={**(env or {}), "HOME": home})


# Work in progress: packed history, a branch, a stash, and staged, changed, new and ignored files.
CHECKOUT = """
git config --global user.name n && git config --global user.email n@example.invalid
git init -q -b main project && cd project
cp -r /usr/include/linux/netfilter src && seq 9999 > src/main.c && ln -s main.c src/link.c
printf 'build/\\n*.o\\n.env\\n' > .gitignore && echo true > configure && chmod +x configure
git add . && git commit -qm first && git tag -am release v1
git switch -qc topic && git mv src/ipset src/sets && git commit -qm second && git switch -q main
git gc -q && echo third >> src/main.c && git commit -qam third
echo stashed >> configure && git stash -q
echo staged > src/staged.c && git add src && echo changed >> src/main.c && echo new > src/new.c
mkdir build src/empty && cp /bin/true src/main.o && ln src/main.o build/
echo secret > .env && chmod 600 .env
describe() {
    git status --porcelain --ignored && git log --all --format='%H %D' && git fsck --strict
    find . -path ./.git -prune -o -type d -printf '%p %m\\n' -o -printf '%p %m %n %l\\n' | sort
}
describe > ../described && cd .. && cp -a project before
"""
SAME_CHECKOUT = """
! mountpoint -q . && diff -r -x .git ~/before . && describe | diff ~/described - || exit
"""


def run_page(page, home, user, env):
    """The README starts from a git checkout, and must leave it as it was."""
    script = script_of(SOURCE / page)
    if page == "README.md":
        script = CHECKOUT + script + SAME_CHECKOUT
    run_script(script, home, user, env)
