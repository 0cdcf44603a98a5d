"""What file locks cost SQLite: as it comes, and with one lock for the whole connection."""

import sys

from .bench import Trial, rate
from .report import number, quotient, table, times
from .subjects import Pactfs

REPEAT = """
import sqlite3, sys, time
locking, mode, sql, seconds = sys.argv[1:]
db = sqlite3.connect("db", isolation_level=None)
db.executescript(f'''pragma locking_mode = {locking}; pragma journal_mode = {mode};
    pragma synchronous = full; create table t(n);
    with recursive numbers(n) as (select 1 union all select n + 1 from numbers limit 10000)
    insert into t select n from numbers''')
began, done = time.perf_counter(), 0
while (passed := time.perf_counter() - began) < float(seconds):
    db.execute(sql).fetchall()
    done += 1
print(done, passed)
"""
STATEMENTS = {
    "update": "update t set n = n + 1 where rowid = 1",
    "select": "select n from t where rowid = 1",
    "scan": "select sum(n) from t",
}
ROWS = tuple(f"{mode}-{statement}" for statement in STATEMENTS for mode in ("wal", "delete"))
LOCKING = "normal", "exclusive"


def parse(finished):
    done, seconds = finished.output.split()
    return int(done), float(seconds), {}


def measure(bench):
    rows = []
    for row in filter(bench.wants, ROWS):
        mode, statement = row.split("-")
        for subject in bench.turns([Pactfs(bench, locking) for locking in LOCKING]):
            with subject.fresh():
                Trial(bench, subject).measure(row, [
                    sys.executable, "-c", REPEAT, subject.name, mode, STATEMENTS[statement],
                    bench.milliseconds(500) / 1000], parse)
        rates = [bench.median(rate, row, locking) for locking in LOCKING]
        rows.append([f"`{row}`", *map(number, rates), times(quotient(*rates))])
    return table(["Workload", "Per s", "With `locking_mode=EXCLUSIVE`", "Ratio"], rows)
