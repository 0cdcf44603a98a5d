"""A git checkout in use: adopted, with a prompt, vim, a watcher, a server and a logger."""

import hashlib
import json
import os
import pty
import re
import select
import subprocess
import time

from harness import pactfs, run, spawn, wait_until

PROMPT = "ready$ "
GIT = {"GIT_AUTHOR_NAME": "a", "GIT_AUTHOR_EMAIL": "a@example.invalid",
       "GIT_COMMITTER_NAME": "a", "GIT_COMMITTER_EMAIL": "a@example.invalid"}

CHECKOUT = r"""
git init -q -b main .
mkdir -p src/lib docs vendor/dep
for name in src/a src/b src/lib/c src/lib/d; do seq -f "$name line %g" 20 > $name.js; done
echo manual > docs/guide.md; echo notes > NOTES; echo '#!/bin/sh' > tool.sh; chmod +x tool.sh
echo '{"name": "app", "version": "1.0.0"}' > package.json
echo '{"name": "dep", "version": "1.0.0"}' > vendor/dep/package.json; echo 1 > vendor/dep/index.js
printf '%s\n' dist/ node_modules/ .env '*.log' '*.swp' > .gitignore
git add .; git commit -qm first
git switch -qc other; echo other >> src/b.js; git commit -qam other; git switch -q main
echo second >> NOTES; git commit -qam second
echo SECRET=1 > .env; mkdir -p node_modules/old dist; echo old > node_modules/old/index.js
echo 'not committed' >> src/a.js; echo draft > draft.txt
"""

# Each makes what it writes anew if that has been removed.
WATCHER = """
while :; do
    sum=$(cat src/*.js 2>/dev/null | cksum)
    [ "$sum" = "$last" ] && [ -e dist/app.js ] || { mkdir -p dist; echo "$sum $$" > dist/app.js; }
    last=$sum; sleep 0.1
done 2>/dev/null
"""
LOGGER = "while :; do date >> debug.log; sleep 0.05; done 2>/dev/null"
SERVER = """
import time
with open("server.log", "a", buffering=1) as log:
    while True:
        print("GET /", file=log)
        time.sleep(0.1)
"""
BACKGROUND = re.compile(r"dist(/|$)|.*\.(log|sw.)$|\.git/(index|logs/|objects/|.*\.lock)")


class Terminal:
    """A program on a terminal of its own."""

    def __init__(self, checkout, *argv, **env):
        self.fd, other = pty.openpty()
        self.child = spawn("setsid", "--ctty", "--wait", *argv, cwd=checkout.path,
                           user=checkout.user, env={**checkout.env, **env}, stdin=other,
                           stdout=other, stderr=other, start_new_session=False)
        os.close(other)

    def type(self, text):
        os.write(self.fd, text.encode())

    def read_until(self, ending):
        said = b""
        while ending.encode() not in said:
            assert select.select([self.fd], [], [], 60)[0], said
            said += os.read(self.fd, 65536)
        return said.decode().replace("\r", "")

    def close(self):
        os.close(self.fd)
        self.child.wait()


class Shell(Terminal):
    """An interactive bash, whose prompt runs `git status`."""

    def __init__(self, checkout):
        super().__init__(checkout, "bash", "--norc", "--noediting", "-i", PS1=PROMPT, TERM="dumb",
                         PROMPT_COMMAND='status=$?; : "$(git status -s 2>&1)"; echo "[$status]"')
        self.read_until(PROMPT)

    def __call__(self, line, status=0):
        time.sleep(0.03)  # no faster than a person
        self.type(f"{line}\n")
        said, _, found = self.read_until(PROMPT).partition("\n")[2].rpartition("[")
        self.status = int(found.partition("]")[0])
        assert status in (None, self.status), said
        return said


class Script:
    """A shell without job control, which runs each line as it gets it."""

    def __init__(self, checkout):
        self.child = spawn("sh", cwd=checkout.path, user=checkout.user, env=checkout.env,
                           stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    def __call__(self, line, status=0):
        print(f'{line}\nstatus=$?; git status -s >/dev/null 2>&1; echo "[$status]"',
              file=self.child.stdin, flush=True)
        said = ""
        while not (found := re.fullmatch(r"\[(\d+)\]\n", row := self.child.stdout.readline())):
            assert row, said
            said += row
        self.status = int(found[1])
        assert status in (None, self.status), said
        return said

    def close(self):
        self.child.communicate()


class Checkout:
    def __init__(self, workdir, user):
        self.user, self.home = user, workdir / "home"
        self.path = self.home / "app"
        self.env = {**GIT, "HOME": self.home, "PACTFS_PAGER": "cat", "NO_COLOR": "1",
                    "npm_config_update_notifier": "false", "npm_config_offline": "true"}
        self.programs, self.terminals = [], []
        for directory in self.home, self.path:
            directory.mkdir()
            user.own(directory)
        self.sh(CHECKOUT)
        pactfs("adopt", self.path, user=user, env=self.env)

    def sh(self, script, **options):
        return run("sh", "-ec", script, cwd=self.path, user=self.user, env=self.env,
                   **options).stdout

    def pactfs(self, *words, **options):
        return pactfs(*words, cwd=self.path, user=self.user, env=self.env, **options)

    def entries(self, *words):
        return json.loads(self.pactfs("log", "--json", *words).stdout)["entries"]

    def start(self, *argv, **options):
        self.programs.append(spawn(*argv, cwd=self.path, user=self.user, env=self.env, **options))
        return self.programs[-1]

    def open(self, terminal):
        self.terminals.append(terminal)
        return terminal

    def get_busy(self):
        self.start("sh", "-c", WATCHER)
        self.start("sh", "-c", LOGGER)
        self.start("/usr/bin/python3", "-c", SERVER)
        self.vim = self.open(Terminal(self, "vim", "-u", "NONE", "-N", "-i", "NONE", "src/lib/d.js",
                                      TERM="ansi"))
        self.vim.read_until("line 20")
        wait_until(lambda: "debug.log" in self.sh("ls") and "app.js" in self.sh("ls dist"))

    def save_in_vim(self, line):
        self.vim.type(f"Go{line}\x1b:w\n")
        self.vim.read_until("written")

    def state(self):
        """All that the user would miss: the files, but for the background's, and git's view."""
        def look():
            found = {}
            for folder, dirs, names in os.walk(self.path):
                for full in (os.path.join(folder, name) for name in dirs + names):
                    path = os.path.relpath(full, self.path)
                    if BACKGROUND.match(path) or path == ".git/logs":
                        continue
                    found[path] = os.lstat(full).st_mode
                    if os.path.islink(full):
                        found[path] = os.readlink(full)
                    elif os.path.isfile(full):
                        with open(full, "rb") as file:
                            found[path] = found[path], hashlib.sha1(file.read()).hexdigest()
            return found

        return {**self.user.call(look),
                "staged": self.sh("git ls-files --stage 2>&1 || true")}

    def close(self):
        for program in self.programs:
            if program.poll() is None:
                os.killpg(program.pid, 9)
            program.wait()
        for terminal in self.terminals:
            terminal.close()
        pactfs("umount", self.path, "--force", user=self.user, env=self.env)
        pactfs("fsck", self.home / ".app.pactfs/image")
