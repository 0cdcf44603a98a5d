#include "fs/fuse/locks/sqlite_wal.h"

#include <stdio.h>

#include "fs/fuse/locks/ranges.h"
#include "fs/ops/names.h"
#include "fs/records/entry.h"
#include "fs/views/access.h"
#include "fs/views/session.h"

/* Each connection has a lock on this byte of DB-shm for as long as it is open. */
#define OPEN_BYTE 128
#define SUFFIX_BYTES 4

/* The name of a file that is open outside transactions. */
static bool find_name(struct fs *fs, uint64_t ino, struct entry *link)
{
    const struct session *session = session_find(fs, ino);
    struct overlay committed = fs_committed(fs);
    uint64_t position = 0;
    return !link_seek(session ? &session->txn->sees : &committed, ino, &position, link);
}

/* 0 if there is no such file. */
static uint64_t find_beside(struct fs *fs, const struct entry *database, const char *suffix)
{
    char name[NAME_MAX + SUFFIX_BYTES + 1];
    struct op op = op_in(&fs->plain, (struct caller){0});
    struct inode inode;
    snprintf(name, sizeof(name), "%s%s", database->name, suffix);
    return fs_lookup(&op, database->dir, name, &inode) ? 0 : inode.ino;
}

/* Whether the lock is that of a connection outside transactions; if so, to which database. */
static bool is_connection(struct fs *fs, const struct file_lock *lock, struct entry *database)
{
    if (file_lock_view(lock)->kind != VIEW_PLAIN || lock->is_flock || lock->last != OPEN_BYTE ||
        !find_name(fs, lock->ino, database))
        return false;
    size_t length = strlen(database->name);
    if (length <= SUFFIX_BYTES || strcmp(database->name + length - SUFFIX_BYTES, "-shm") != 0)
        return false;
    database->name[length - SUFFIX_BYTES] = '\0';
    return true;
}

/* What fails to commit stays as of its last sync, as any file does. */
void sqlite_wal_commit_all(struct server *server)
{
    struct fs *fs = server->fs;
    ARRAY(uint64_t) files = {0};
    ranges_each (lock, server, 0) {
        struct entry database;
        if (!is_connection(fs, lock, &database) || array_reserve(&files, 3))
            continue;
        files.at[files.count++] = find_beside(fs, &database, "");
        files.at[files.count++] = find_beside(fs, &database, "-wal");
        files.at[files.count++] = lock->ino;
    }
    for (size_t i = 0; i < files.count; i++)
        session_commit_patiently(fs, files.at[i]);
    array_free(&files);
}

static const struct file_lock *find_connection(struct server *server, uint64_t shm,
                                               struct entry *database)
{
    if (shm)
        ranges_each (lock, server, shm)
            if (is_connection(server->fs, lock, database))
                return lock;
    return NULL;
}

int sqlite_wal_admit(struct call *call)
{
    struct server *server = call->server;
    struct view *view = call->op.view;
    struct txn *txn = view->txn;
    struct entry database;
    if (!txn || txn->state != TXN_ACTIVE || view->named || !view_shares_locks(view) ||
        call->lock.is_flock)
        return 0;
    const struct file_lock *lock = find_connection(server, call->node->ino, &database);
    if (!lock && find_name(server->fs, call->node->ino, &database))
        lock = find_connection(server, find_beside(server->fs, &database, "-shm"), &database);
    if (!lock)
        return 0;
    uint64_t ino = find_beside(server->fs, &database, "");
    txn_blame(txn, (struct resource){item_key(ino ? ino : lock->ino, RESOURCE_TREE, 0)}, 0, NULL);
    txn_blame_path(txn,
                   "a program outside that has a WAL database open (read it with --read-only, or "
                   "leave its directory out with --outside)",
                   NULL, NULL);
    txn->doom.other_pid = lock->pid;
    txn_doom(txn, DOOM_DEADLOCK);
    return txn_check(txn);
}
