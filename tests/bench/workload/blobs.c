/* The replacement of several files, as SQLite does it with blobs. */
#include <limits.h>
#include <sqlite3.h>
#include <stdio.h>

#include "tests/bench/workload/workload.h"

static void expect(sqlite3 *db, int result, int expected)
{
    if (result != expected)
        workload_fail("SQLite: %s", sqlite3_errmsg(db));
}

static void execute(sqlite3 *db, const char *sql)
{
    expect(db, sqlite3_exec(db, sql, NULL, NULL, NULL), SQLITE_OK);
}

static sqlite3_stmt *prepare(sqlite3 *db, const char *sql)
{
    sqlite3_stmt *statement;
    expect(db, sqlite3_prepare_v2(db, sql, -1, &statement, NULL), SQLITE_OK);
    return statement;
}

static void store_all(struct job *job, sqlite3 *db, sqlite3_stmt *put, uint64_t version)
{
    execute(db, "BEGIN");
    for (uint64_t file = 0; file < job->settings->files; file++) {
        contents_fill(job, (struct contents){file, version}, 0, BLOCK_BYTES);
        sqlite3_bind_int64(put, 1, (int64_t)file);
        sqlite3_bind_blob(put, 2, job->buffer, BLOCK_BYTES, SQLITE_STATIC);
        expect(db, sqlite3_step(put), SQLITE_DONE);
        sqlite3_reset(put);
    }
    execute(db, "COMMIT");
}

static void check_all(const struct job *job, sqlite3 *db)
{
    sqlite3_stmt *get = prepare(db, "SELECT data FROM blobs ORDER BY id");
    for (uint64_t file = 0; file < job->settings->files; file++) {
        expect(db, sqlite3_step(get), SQLITE_ROW);
        if (sqlite3_column_bytes(get, 0) != BLOCK_BYTES)
            workload_fail("SQLite: wrong data: a blob has another size");
        contents_check(job, (struct contents){file, job->done}, 0, sqlite3_column_blob(get, 0),
                       BLOCK_BYTES);
    }
    sqlite3_finalize(get);
}

void blobs_replace(struct job *job)
{
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/blobs.db", job->path);
    sqlite3 *db;
    int result = sqlite3_open(path, &db);
    expect(db, result, SQLITE_OK);
    execute(db, "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
                "CREATE TABLE blobs (id INTEGER PRIMARY KEY, data BLOB)");
    sqlite3_stmt *put =
        prepare(db, "INSERT INTO blobs VALUES (?1, ?2) ON CONFLICT DO UPDATE SET data = ?2");
    store_all(job, db, put, 0);

    job->began = clock_now();
    for (; workload_has_time(job); latencies_count(job))
        store_all(job, db, put, job->done + 1);
    job->ended = clock_now();

    check_all(job, db);
    sqlite3_finalize(put);
    expect(db, sqlite3_close(db), SQLITE_OK);
}
