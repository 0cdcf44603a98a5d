"""Real programs that work side by side on a mount, and what must hold of each after a crash.

`step` does one piece of work and remembers what was acknowledged; it raises AssertionError or
OSError when the daemon dies under it. `verify` runs while nothing else does.
"""

import hashlib
import os

from harness import SOURCE, pactfs, run

CONFLICT = 75
ACCOUNTS = 8
OPENING_BALANCE = 1000


class Program:
    def __init__(self, mount, host, rng):
        self.mount = mount
        self.host = host
        self.rng = rng
        self.name = host.name
        self.home = mount / self.name
        self.home.mkdir()
        host.mkdir()
        self.set_up()

    def set_up(self):
        pass

    def transact(self, script, *args, flags=()):
        """What the script printed, or None if it lost its conflicts."""
        done = pactfs("run", self.mount.path, "--retry", "5", *flags, "--", "sh", "-euc",
                      f'cd "$0"; {script}', self.home, *map(str, args), status=None)
        assert done.returncode in (0, CONFLICT), f"{self.name}: {done.returncode}: {done.stderr}"
        return None if done.returncode else done.stdout


def open_bank(mount):
    (mount / "bank").mkdir()
    for account in range(ACCOUNTS):
        (mount / f"bank/{account}").write_text(f"{OPENING_BALANCE}\n")


def assert_balanced(balances):
    assert sum(map(int, balances.split())) == ACCOUNTS * OPENING_BALANCE, balances


def read_bank(top):
    return "".join(path.read_text() for path in (top / "bank").iterdir())


class Teller(Program):
    """Moves money between files that other tellers use too, and counts its transfers."""

    def set_up(self):
        self.acknowledged = 0
        (self.home / "count").write_text("0\n")

    def step(self):
        said = self.transact(
            'read a < ../bank/$1; read b < ../bank/$2; read n < count; echo $((n + 1)) > count;'
            'echo $((a - $3)) > ../bank/$1; echo $((b + $3)) > ../bank/$2',
            *self.rng.sample(range(ACCOUNTS), 2), self.rng.randrange(100),
            flags=self.rng.choice([[], ["--optimistic"]]))
        self.acknowledged += said is not None

    def verify(self):
        count = int((self.home / "count").read_text())
        assert count in (self.acknowledged, self.acknowledged + 1)
        self.acknowledged = count


class Auditor(Program):
    def step(self):
        assert_balanced(self.transact("cat ../bank/*", flags=["--read-only"]))

    def verify(self):
        assert_balanced(read_bank(self.mount.path))


class Git(Program):
    """Edits and commits in one transaction, so the work tree is never found dirty."""

    def set_up(self):
        self.acknowledged = 0
        # No reflogs: if the daemon dies while gc lists them, git retries the listing for ever.
        for words in (["init", "-q"], ["config", "core.logAllRefUpdates", "false"],
                      ["config", "user.name", "soak"],
                      ["config", "user.email", "soak@localhost"], ["config", "gc.auto", "0"],
                      ["commit", "-q", "--allow-empty", "-m", "start"]):
            self.git(*words)

    def git(self, *words):
        return run("git", *words, cwd=self.home).stdout

    def step(self):
        said = self.transact(
            'seq $2 > $1; git add -A; git commit -q --allow-empty -m $1; [ $1 != 0 ] || git gc -q',
            self.rng.randrange(30), self.rng.randrange(5000))
        self.acknowledged += said is not None

    def verify(self):
        self.git("fsck", "--no-dangling")
        assert self.git("status", "--porcelain") == ""
        commits = int(self.git("rev-list", "--count", "HEAD")) - 1
        assert commits in (self.acknowledged, self.acknowledged + 1)
        self.acknowledged = commits


class Sqlite(Program):
    """Uses the plain mount, and relies on fsync."""

    def set_up(self):
        self.acknowledged = 0
        self.sql("create table t (id integer primary key, data blob)")

    def sql(self, text):
        return run("sqlite3", "-bail", self.home / "db", text).stdout.split()

    def step(self):
        mode = self.rng.choice(["wal", "delete"])
        self.acknowledged = int(self.sql(
            f"pragma journal_mode = {mode}; pragma synchronous = extra; begin;"
            f"insert into t (data) values (randomblob({self.rng.randrange(50000)}));"
            "delete from t where id < (select max(id) from t) - 200; commit;"
            "select max(id) from t")[-1])

    def verify(self):
        assert self.sql("pragma integrity_check") == ["ok"]
        assert int(self.sql("select coalesce(max(id), 0) from t")[0]) >= self.acknowledged


class Copier(Program):
    """Overwrites files on the plain mount and never syncs. Each must be some whole version."""

    def set_up(self):
        self.versions = [self.rng.randbytes(size) for size in (9, 3000, 70000, 900000, 3000000)]
        for number, version in enumerate(self.versions):
            (self.host / str(number)).write_bytes(version)

    def step(self):
        run("cp", self.host / str(self.rng.randrange(len(self.versions))),
            self.home / str(self.rng.randrange(6)))

    def verify(self):
        for path in self.home.iterdir():
            whole = path.read_bytes() in self.versions
            assert whole, f"{path} is torn"


class Builder(Program):
    """Replaces a source tree and compiles in it, or fails after deleting it."""

    BUILD = 'rm -rf pager; tar -xf "$1"; cc -I. -D_GNU_SOURCE -c pager/node.c -o pager/node.o'

    def set_up(self):
        self.archive = self.host / "source.tar"
        run("tar", "-cf", self.archive, "-C", SOURCE, "pager")
        self.transact(self.BUILD, self.archive)
        self.expected = digest(self.home)

    def step(self):
        if self.rng.randrange(3):
            self.transact(self.BUILD, self.archive)
        else:
            pactfs("run", self.mount.path, "--retry", "5", "--", "sh", "-c",
                   'rm -rf "$0"; exit 3', self.home / "pager", status=3)

    def verify(self):
        assert digest(self.home) == self.expected


def digest(top):
    summer = hashlib.sha256()
    for directory, directories, files in os.walk(top, onerror=raise_it):
        directories.sort()
        for name in sorted(files):
            with open(os.path.join(directory, name), "rb") as file:
                summer.update(os.fsencode(name) + file.read())
    return summer.digest()


def raise_it(error):
    raise error


class Archivist(Program):
    """Takes snapshots among all the other work, and deletes them in any order.

    It remembers one directory of each, since reading all would make its steps far the longest.
    """

    def set_up(self):
        self.kept = {}
        self.taken = 0
        self.snapshots = self.mount / ".pactfs/snap"

    def step(self):
        if len(self.kept) > 3:
            name = self.rng.choice(sorted(self.kept))
            part, expected = self.kept.pop(name)
            assert digest(part) == expected
            pactfs("snapshot", "delete", self.mount.path, name)
        self.taken += 1
        name = f"s{self.taken}"
        pactfs("snapshot", "create", self.mount.path, name)
        assert_balanced(read_bank(self.snapshots / name))
        part = self.rng.choice(sorted((self.snapshots / name).iterdir()))
        self.kept[name] = part, digest(part)

    def verify(self):
        for part, expected in self.kept.values():
            assert digest(part) == expected
        for name in set(os.listdir(self.snapshots)) - set(self.kept):
            assert_balanced(read_bank(self.snapshots / name))
            pactfs("snapshot", "delete", self.mount.path, name)


PROGRAMS = [Teller, Teller, Auditor, Git, Sqlite, Copier, Builder, Archivist]
