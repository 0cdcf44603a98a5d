"""A database and the files that SQLite keeps beside it go together."""

import subprocess

import pytest

from harness import ioctl, spawn, wait_until
from history.helpers import at, listed, plain, record
from named.helpers import pending, step
from replay.paths import review

MIGRATE = "sqlite3 db 'alter table t add b'"


@pytest.fixture
def mount(mounts, user):
    made = mounts(user=user)
    plain(made, "sqlite3 db 'pragma journal_mode = wal; create table t(a); "
                "insert into t values (1)'")
    return made


def serve(mount, statement):
    server = spawn("sqlite3", "db", cwd=mount.path, user=mount.user, stdin=subprocess.PIPE,
                   stdout=subprocess.PIPE)
    ask(server, statement)
    return server


def ask(server, statement):
    print(f"{statement}; select 'done';", file=server.stdin, flush=True)
    while server.stdout.readline() != "done\n":
        assert server.poll() is None


@pytest.mark.parametrize("flags", [[], ["--only", "db"]])
@pytest.mark.parametrize("is_stopped_first", [False, True])
def test_an_old_database_does_not_come_back_under_a_newer_log(mount, flags, is_stopped_first):
    record(mount, MIGRATE)
    server = serve(mount, "insert into t values (2, 2)")
    if is_stopped_first:
        server.kill()
        server.wait()
    undo = spawn("pactfs", "undo", *flags, cwd=mount.path, user=mount.user, stderr=subprocess.PIPE)
    wait_until(lambda: undo.poll() is not None
               or mount.call(ioctl.query, mount.path, ioctl.WAITS)["waits"])
    server.kill()
    assert "conflict: db-wal" in undo.communicate()[1] and undo.returncode == 75
    assert plain(mount, "sqlite3 db 'pragma integrity_check; select * from t'") == "ok\n1|\n2|2\n"


def test_a_forced_commit_puts_no_database_under_the_log_of_another(mount):
    step(mount, "t", MIGRATE)
    server = serve(mount, "insert into t values (2)")
    server.kill()
    server.wait()
    assert "db-wal" in listed(at(mount, "commit", "t", "--force", status=75), "conflict")


ALL = "for f in db db-wal db-shm db-journal other; do echo new > $f; done"


@pytest.mark.parametrize("path", ["db", "db-wal"])
def test_a_part_has_all_of_a_database_or_none(mount, path):
    step(mount, "t", ALL)
    at(mount, "commit", "t", "--except", path)
    assert pending(mount, "t") == {"M db", "A db-wal", "A db-shm", "A db-journal"}
    step(mount, "t", "touch more")
    at(mount, "commit", "t", "--only", path)
    assert pending(mount, "t") == {"A more"}
    assert at(mount, "undo", "--only", path, "--dry-run").stdout.split()[1::2] == [
        "db", "db-journal", "db-shm", "db-wal"]


def test_a_review_that_parts_them_is_refused(mount):
    status, _, _, said = review(mount, ["run", "--review", "--", "sh", "-c", ALL],
                                lambda question: "n" if "db-wal" in question else "y")
    assert status == 1 and "needs: db-wal" in said and plain(mount, "ls") == "db\n"
