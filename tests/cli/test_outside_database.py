"""`run --outside` never parts a SQLite database from its journals."""

import subprocess

import pytest

from cli.helpers import plain, refused, shell
from harness import spawn

FILL = ("create table t(n, pad); insert into t select 1, randomblob(500) "
        "from generate_series(1, 2000)")
# The small cache makes it write to the database before the commit.
KILLED_WRITER = """cd "$1"; python3 -c '
import os, sqlite3
db = sqlite3.connect("var/store")
db.execute("pragma cache_size = 5")
db.execute("update t set n = 2")
os.kill(os.getpid(), 9)'"""


def serve(mount, path):
    server = spawn("sqlite3", mount / path, user=mount.user, stdin=subprocess.PIPE,
                   stdout=subprocess.PIPE)
    print("pragma journal_mode=wal; create table t(n); select 'ready';", file=server.stdin,
          flush=True)
    assert [server.stdout.readline() for _ in range(2)] == ["wal\n", "ready\n"]
    return server


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_a_killed_writer_leaves_it_sound(mounts, user, mode):
    mount = mounts(user=user)
    plain(mount, f'cd "$1"; mkdir var; sqlite3 var/store "pragma journal_mode={mode}; {FILL}"')
    said = shell(mount, KILLED_WRITER, "--outside", "var/store", status=125).stderr
    assert said.endswith(f"--outside '{mount.path}/var'\n")
    shell(mount, KILLED_WRITER, "--outside", "var/store", "--outside", "var", status=137)
    checks = "pragma integrity_check; select sum(n) from t"
    assert plain(mount, f'sqlite3 "$1/var/store" "{checks}"') == "ok\n2000\n"


def test_no_file_of_a_database_is_left_out_alone(mounts, user):
    mount = mounts(user=user)
    plain(mount, 'cd "$1"; mkdir var; touch var/new.sqlite var/lone-wal; ln -s var/store link;'
                 'sqlite3 top "create table t(n)"')
    serve(mount, "var/store")
    for path in "var/store", "var/store-wal", "var/store-shm", "var/new.sqlite", "link":
        refused("run", mount.path, "--outside", path, "--", "true", user=user, status=125,
                saying=f"--outside '{mount.path}/var'")
    refused("run", mount.path, "--outside", "top", "--", "true", user=user, status=125,
            saying="a directory of its own")
    shell(mount, "true", "--outside", "var/lone-wal")


def test_the_advice_after_a_conflict_names_the_directory_and_works(mounts, user):
    mount = mounts("lock_timeout=1", user=user)
    plain(mount, 'mkdir "$1/var"')
    server = serve(mount, "var/store")
    script = 'sqlite3 "$1/var/store" "insert into t values(7)"'
    assert shell(mount, script, status=75).stderr.endswith(f"--outside '{mount.path}/var'\n")
    shell(mount, script, "--outside", mount / "var")
    assert server.communicate("select n from t;")[0] == "7\n"
