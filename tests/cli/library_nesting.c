/* Savepoints, inner and named transactions, through the installed library. Takes an empty mount. */
#include <errno.h>
#include <fcntl.h>
#include <pactfs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d\n", __LINE__), exit(1)))

static void make_inside(const char *view, const char *name, const char *other)
{
    struct pactfs_txn *txn;
    int dir = pactfs_begin(view, &(struct pactfs_options){.flags = PACTFS_NESTED}, &txn);
    CHECK(dir >= 0 && !mkdirat(dir, name, 0777) && !mkdirat(dir, other, 0777));
    CHECK(!pactfs_commit(txn));
    pactfs_close(txn);
}

static void use_savepoints(const char *mount)
{
    struct pactfs_txn *txn;
    int dir = pactfs_begin(mount, NULL, &txn);
    CHECK(dir >= 0 && !mkdirat(dir, "first", 0777) && pactfs_savepoint(txn) == 1);
    CHECK(!mkdirat(dir, "undone", 0777) && pactfs_savepoint(txn) == 2);
    CHECK(!pactfs_rollback(txn, 1) && faccessat(dir, "undone", F_OK, 0) && errno == ENOENT);
    CHECK(pactfs_rollback(txn, 2) == -ENOENT);
    CHECK(!mkdirat(dir, "last", 0777) && !pactfs_release(txn, 1));
    make_inside(pactfs_view(txn), "inner", "dropped");
    CHECK(!pactfs_keep_only(txn, (const char *[]){"first", "last", "inner"}, 3));
    CHECK(!pactfs_commit(txn));
    pactfs_close(txn);
}

static void expect_change(const char *view, const char *name)
{
    char *json;
    int dir = open(view, O_RDONLY | O_DIRECTORY);
    int before = openat(dir, PACTFS_HISTORY_DIR "/0/before", O_RDONLY | O_DIRECTORY);
    int after = openat(dir, PACTFS_HISTORY_DIR "/0/after", O_RDONLY | O_DIRECTORY);
    CHECK(!pactfs_compare(before, after, &json) && strstr(json, name));
    free(json);
    CHECK(!close(before) && !close(after) && !close(dir));
}

static void use_a_name(const char *mount)
{
    char view[4096];
    struct pactfs_txn *txn;
    struct pactfs_named_request request = {.action = PACTFS_NAMED_CREATE, .name = "job"};
    snprintf(view, sizeof(view), "%s/" PACTFS_TXN_DIR "/job", mount);
    CHECK(!pactfs_named(mount, &request) && pactfs_named(mount, &request) == -EEXIST);
    make_inside(view, "chosen", "left");

    CHECK(pactfs_begin(mount, &(struct pactfs_options){.flags = PACTFS_OPTIMISTIC}, &txn) >= 0);
    request = (struct pactfs_named_request){PACTFS_NAMED_MERGE,         0, "job", pactfs_id(txn),
                                            (const char *[]){"chosen"}, 1};
    CHECK(!pactfs_named(mount, &request) && !pactfs_commit(txn));
    pactfs_close(txn);

    expect_change(view, "left");
    request = (struct pactfs_named_request){.action = PACTFS_NAMED_DELETE, .name = "job"};
    CHECK(!pactfs_named(mount, &request));
}

int main(int argc, char **argv)
{
    CHECK(argc == 2);
    use_savepoints(argv[1]);
    use_a_name(argv[1]);
    return 0;
}
