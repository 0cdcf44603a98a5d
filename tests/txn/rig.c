#include "tests/txn/rig.h"

#include <ctype.h>
#include <stdio.h>
#include <unistd.h>

static struct key key_of(char item)
{
    return (struct key){isupper((unsigned char)item) ? 1 : 2, (uint64_t)item};
}

static char *name_of(struct txn *txn, struct resource resource)
{
    (void)txn;
    char name[] = {(char)(resource.key.minor ? resource.key.minor : '*'), 0};
    return strdup(name);
}

static void start_manager(struct rig *rig, enum scheduling scheduling, enum deadlock_policy policy)
{
    static const struct txn_hooks hooks = {.name = name_of};
    txn_manager_init(&rig->manager, rig->store, &hooks, scheduling, policy);
}

static void stop_manager(struct rig *rig)
{
    for (int i = 0; i < RIG_TXNS; i++) {
        txn_free(rig->txn[i]);
        rig->txn[i] = NULL;
    }
    assert_int_equal(rig->manager.contenders, 0);
    assert_int_equal(rig->manager.versions.table.count + rig->manager.times.table.count, 0);
    assert_int_equal(rig->manager.reads.table.count + rig->manager.overtaken, 0);
    assert_int_equal(rig->store->promised, 0);
    assert_true(list_empty(&rig->store->reclaim.pins));
    txn_manager_destroy(&rig->manager);
}

static void open_store(struct rig *rig)
{
    struct problem problem;
    assert_int_equal(store_open(rig->device, &(struct store_options){0}, &rig->store, &problem), 0);
    store_lock(rig->store);
    start_manager(rig, SCHEDULING_2PL, DEADLOCK_DETECT);
}

static void drop_store(struct rig *rig)
{
    stop_manager(rig);
    store_unlock(rig->store);
    store_abandon(rig->store);
}

int rig_setup(void **state)
{
    struct rig *rig = calloc(1, sizeof(*rig));
    if (!rig)
        return -1;
    *state = rig;
    char path[] = P_tmpdir "/pactfs-txn-XXXXXX";
    int fd = mkstemp(path);
    if (fd < 0)
        return -1;
    close(fd);
    struct problem problem;
    int err = device_open(path, DEVICE_WRITE, &rig->device, &problem);
    unlink(path);
    if (err || store_format(rig->device, 16 * MIB, &problem))
        return -1;
    open_store(rig);
    return 0;
}

int rig_teardown(void **state)
{
    struct rig *rig = *state;
    drop_store(rig);
    device_close(rig->device);
    free(rig);
    return 0;
}

void rig_crash(struct rig *rig)
{
    drop_store(rig);
    open_store(rig);
}

void rig_reset(struct rig *rig, enum scheduling scheduling, enum deadlock_policy policy)
{
    stop_manager(rig);
    start_manager(rig, scheduling, policy);
    struct txn *txn = txn_begin_plain(&rig->manager, 0, 0);
    struct item item;
    while (!overlay_seek(&txn->sees, KEY_FIRST, KEY_LAST, &item))
        assert_int_equal(workspace_delete(&txn->workspace, item.key), 0);
    assert_int_equal(txn_commit(txn), 0);
    txn_free(txn);
}

void rig_begin(struct rig *rig, int number, enum rig_kind kind)
{
    struct txn_options options = {
        .read_only = kind == RIG_READ_ONLY,
        .yields = kind == RIG_YIELDING,
        .optimistic = kind == RIG_OPTIMISTIC,
        .isolation = kind == RIG_SNAPSHOT          ? ISOLATION_SNAPSHOT
                     : kind == RIG_REPEATABLE_READ ? ISOLATION_REPEATABLE_READ
                     : kind == RIG_READ_COMMITTED  ? ISOLATION_READ_COMMITTED
                                                   : ISOLATION_SERIALIZABLE,
    };
    /* Beginning again under the same number is a retry. */
    struct txn **txn = &rig->txn[number];
    options.age = *txn ? (*txn)->locker.age : 0;
    txn_free(*txn);
    *txn = NULL;
    if (kind == RIG_PLAIN)
        *txn = txn_begin_plain(&rig->manager, 0, 0);
    else
        assert_int_equal(txn_begin(&rig->manager, &options, txn), 0);
    assert_non_null(*txn);
    (*txn)->may_not_write = kind == RIG_GUEST;
}

/* The sum of the items in a range; `none` if there are none. */
static int sum(const struct overlay *sees, struct key from, struct key last, int none)
{
    struct item item;
    int total = 0;
    int found = 0;
    int err;
    for (; !(err = overlay_seek(sees, from, last, &item)); from = key_next(item.key), found++)
        total += (int)load32(item.value);
    assert_int_equal(err, -ENOENT);
    return found ? total : none;
}

int rig_committed(struct rig *rig, char item)
{
    struct overlay committed = {.base = &rig->store->files};
    return sum(&committed, key_of(item), key_of(item), RIG_ABSENT);
}

static int touch(struct txn *txn, struct rig_step *step)
{
    struct key key = key_of(step->item);
    const struct resource path[] = {{{0, 0}, NULL}, {{key.major, 0}, NULL}, {key, NULL}};
    if (step->verb == RIG_LIST) {
        int err = txn_access(txn, path, 2, ACCESS_READ);
        if (!err)
            step->seen = sum(&txn->sees, path[1].key, (struct key){key.major, UINT64_MAX}, 0);
        return err;
    }
    enum access access = step->verb == RIG_READ     ? ACCESS_READ
                         : step->verb == RIG_UPDATE ? ACCESS_WRITE
                                                    : ACCESS_OVERWRITE;
    int err = txn_access(txn, path, COUNT_OF(path), access);
    if (!err && access != ACCESS_OVERWRITE)
        step->seen = sum(&txn->sees, key, key, RIG_ABSENT);
    if (err || access == ACCESS_READ)
        return err;
    uint8_t value[4];
    save32(value, (uint32_t)step->value);
    return step->verb == RIG_DELETE ? workspace_delete(&txn->workspace, key)
                                    : workspace_put(&txn->workspace, key, value, sizeof(value));
}

int rig_step(struct rig *rig, struct rig_step *step)
{
    struct txn *txn = rig->txn[step->txn];
    txn->locker.woken = false;
    if (step->verb == RIG_COMMIT)
        return txn_commit(txn);
    if (step->verb == RIG_ABORT) {
        txn_abort(txn);
        return 0;
    }
    int err = txn_check(txn);
    return err ? err : touch(txn, step);
}
