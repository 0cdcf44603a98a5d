/* Every call of libpactfs, on the empty directory of a mount that is the argument. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <pactfs.h>

#define CHECK(condition) check(condition, __LINE__, #condition)

static void check(int holds, int line, const char *text)
{
    if (!holds) {
        fprintf(stderr, "line %d: %s\n", line, text);
        exit(1);
    }
}

/* Whether a report came and has the text. Frees it. */
static int has(int err, char **json, const char *text)
{
    int found = !err && strstr(*json, text);
    free(*json);
    return found;
}

static struct pactfs_txn *begin_and_make(const char *path, uint32_t flags, const char *name)
{
    struct pactfs_txn *txn;
    struct pactfs_lock lock = {name, PACTFS_LOCK_EXCLUSIVE};
    struct pactfs_options options = {flags, .label = "a label", .locks = &lock, .lock_count = 1};
    int dir = pactfs_begin(path, &options, &txn);
    CHECK(dir >= 0 && mkdirat(dir, name, 0777) == 0);
    return txn;
}

static void end_in_each_way(const char *path)
{
    char *json;
    struct pactfs_txn *txn = begin_and_make(path, 0, "committed");
    CHECK(has(pactfs_describe(txn, PACTFS_QUERY_CHANGES, &json), &json, "sub/committed"));
    CHECK(has(pactfs_report(path, PACTFS_QUERY_STATUS, &json), &json, "a label"));
    CHECK(pactfs_commit(txn) == 0);
    CHECK(pactfs_commit(txn) == -ESRCH);
    pactfs_close(txn);

    txn = begin_and_make(path, 0, "aborted");
    CHECK(pactfs_abort(txn) == 0);
    pactfs_close(txn);

    pactfs_close(begin_and_make(path, 0, "closed"));
}

static void close_in_a_child(const char *path)
{
    struct pactfs_txn *txn = begin_and_make(path, 0, "forked");
    pid_t child = fork();
    if (child == 0) {
        pactfs_close(txn);
        _exit(0);
    }
    CHECK(child > 0 && waitpid(child, NULL, 0) == child);
    CHECK(pactfs_commit(txn) == 0);
    pactfs_close(txn);
}

static void detach_and_attach(const char *path)
{
    struct pactfs_txn *first = begin_and_make(path, PACTFS_DETACHED, "attached");
    struct pactfs_txn *second;
    CHECK(pactfs_begin(pactfs_view(first), NULL, &second) == -EALREADY && !second);
    CHECK(pactfs_attach(pactfs_view(first), &second) == 0);
    CHECK(pactfs_id(first) == pactfs_id(second) && pactfs_age(first) == pactfs_id(first));
    CHECK(strcmp(pactfs_view(first), pactfs_view(second)) == 0);
    pactfs_close(first);

    char *json;
    struct pactfs_lock lock = {"sub/late", PACTFS_LOCK_SHARED};
    CHECK(pactfs_lock(second, &lock, 1) == 0);
    CHECK(has(pactfs_report(path, PACTFS_QUERY_LOCKS, &json), &json, "sub/late"));
    CHECK(pactfs_commit(second) == 0);
    pactfs_close(second);
}

static void refuse(const char *path)
{
    struct pactfs_txn *txn;
    CHECK(pactfs_begin("/", NULL, &txn) == -ENOTTY && !txn);
    CHECK(pactfs_attach(path, &txn) == -EINVAL && !txn);

    char name[9000] = "";
    memset(name, 'x', sizeof(name) - 1);
    struct pactfs_lock lock = {name, PACTFS_LOCK_SHARED};
    struct pactfs_options options = {PACTFS_DETACHED, .locks = &lock, .lock_count = 1};
    CHECK(pactfs_begin(path, &options, &txn) == -E2BIG);
    pactfs_close(txn);
    CHECK(pactfs_snapshot(path, PACTFS_SNAPSHOT_CREATE, name) == -ENAMETOOLONG);
}

int main(int argc, char **argv)
{
    CHECK(argc == 2);
    end_in_each_way(argv[1]);
    close_in_a_child(argv[1]);
    detach_and_attach(argv[1]);
    refuse(argv[1]);

    char *json;
    CHECK(pactfs_snapshot(argv[1], PACTFS_SNAPSHOT_CREATE, "monday") == 0);
    CHECK(has(pactfs_report(argv[1], PACTFS_QUERY_SNAPSHOTS, &json), &json, "monday"));
    CHECK(pactfs_sync(argv[1]) == 0);
    return 0;
}
