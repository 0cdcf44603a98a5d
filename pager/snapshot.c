#include "pager/snapshot.h"

#include <sys/random.h>

#include "pager/commit.h"

/* Ample for the drafts that one change to the meta tree makes. */
#define CHANGE_PAGES 8
#define DEAD_ITEM_BYTES 32

static bool is_valid_name(const char *name)
{
    return name[0] && !strchr(name, '/') && strcmp(name, ".") != 0 && strcmp(name, "..") != 0;
}

int snapshot_put(struct store *store, const struct snapshot *snapshot)
{
    uint8_t value[VALUE_MAX];
    struct writer w = writer_on(value, sizeof(value));
    put_page_ref(&w, snapshot->root);
    put64(&w, snapshot->id);
    put64(&w, (uint64_t)snapshot->time);
    put_bytes(&w, snapshot->name, strlen(snapshot->name));
    return tree_put(&store->meta, (struct key){0, snapshot->seq}, value, writer_size(&w));
}

int snapshot_decode(const struct item *item, struct snapshot *snapshot)
{
    struct reader r = reader_on(item->value, item->size);
    snapshot->seq = item->key.minor;
    snapshot->root = get_page_ref(&r);
    snapshot->id = get64(&r);
    snapshot->time = (int64_t)get64(&r);
    size_t length = reader_left(&r);
    if (r.bad || length > SNAPSHOT_NAME_MAX || snapshot->seq >= ROOT_COUNTER_LIMIT)
        return -EIO;
    memcpy(snapshot->name, r.at, length);
    snapshot->name[length] = '\0';
    return strlen(snapshot->name) == length && is_valid_name(snapshot->name) ? 0 : -EIO;
}

static int put_dead(struct store *store, const struct dead_extent *dead)
{
    uint8_t value[32];
    struct writer w = writer_on(value, sizeof(value));
    put_varint(&w, dead->extent.count);
    put_varint(&w, dead->birth);
    return tree_put(&store->meta, (struct key){dead->death, dead->extent.addr}, value,
                    writer_size(&w));
}

int snapshot_decode_dead(const struct item *item, struct dead_extent *dead)
{
    struct reader r = reader_on(item->value, item->size);
    *dead = (struct dead_extent){.extent.addr = item->key.minor, .death = item->key.major};
    dead->extent.count = get_varint(&r);
    dead->birth = get_varint(&r);
    return reader_done(&r) && dead->extent.count > 0 && dead->birth < dead->death ? 0 : -EIO;
}

int snapshot_record_deaths(struct store *store)
{
    struct dead_list *list = &store->reclaim.for_snapshots;
    int err = 0;
    for (size_t i = 0; !err && i < list->extents.count; i++)
        err = put_dead(store, &list->extents.at[i]);
    list->extents.count = list->pages = 0;
    return err;
}

int snapshot_next(struct store *store, uint64_t after, struct snapshot *snapshot)
{
    struct item item;
    int err =
        tree_seek(&store->meta, (struct key){0, after + 1}, (struct key){0, UINT64_MAX}, &item);
    return err ? err : snapshot_decode(&item, snapshot);
}

static int find(struct store *store, const char *name, struct snapshot *snapshot,
                uint64_t *previous)
{
    int err;
    for (*previous = 0; !(err = snapshot_next(store, *previous, snapshot));
         *previous = snapshot->seq)
        if (!strcmp(snapshot->name, name))
            break;
    return err;
}

int snapshot_find(struct store *store, const char *name, struct snapshot *snapshot)
{
    uint64_t previous;
    return find(store, name, snapshot, &previous);
}

int snapshot_load(struct store *store)
{
    struct snapshot snapshot;
    int err;
    store->newest_snapshot = 0;
    while (!(err = snapshot_next(store, store->newest_snapshot, &snapshot)))
        store->newest_snapshot = snapshot.seq;
    return err == -ENOENT ? 0 : err;
}

int snapshot_create(struct store *store, struct snapshot *snapshot)
{
    if (!is_valid_name(snapshot->name))
        return -EINVAL;
    struct snapshot existing;
    int err = snapshot_find(store, snapshot->name, &existing);
    if (err != -ENOENT)
        return err ? err : -EEXIST;
    if (!snapshot->id && getentropy(&snapshot->id, sizeof(snapshot->id)))
        return -errno;
    err = store_room(store, CHANGE_PAGES, ROOM_TO_GROW);
    if (!err)
        err = tree_seal(&store->files);
    if (err)
        return err;

    commit_begin(store);
    commit_bypass_log(store);
    snapshot->seq = store->seq;
    snapshot->root = store->files.root;
    if (!snapshot->time)
        snapshot->time = time(NULL);
    err = snapshot_put(store, snapshot);
    if (!err)
        store->newest_snapshot = snapshot->seq;
    commit_end(store, 0); /* a put that fails changes nothing */
    return err;
}

/* Walks the extents that only one snapshot has. */
struct own_scan {
    struct key at, last;
    uint64_t born_after;
};

static int own_scan_begin(struct store *store, const struct snapshot *snapshot, uint64_t previous,
                          struct own_scan *scan)
{
    struct snapshot next;
    int err = snapshot_next(store, snapshot->seq, &next);
    *scan = (struct own_scan){
        .at = {snapshot->seq + 1, 0},
        .last = err ? KEY_LAST : (struct key){next.seq, UINT64_MAX},
        .born_after = previous,
    };
    return err == -ENOENT ? 0 : err;
}

static int own_scan_next(struct store *store, struct own_scan *scan, struct dead_extent *dead)
{
    for (;;) {
        struct item item;
        int err = tree_seek(&store->meta, scan->at, scan->last, &item);
        if (!err)
            err = snapshot_decode_dead(&item, dead);
        if (err)
            return err;
        scan->at = key_next(item.key);
        if (dead->birth > scan->born_after)
            return 0;
    }
}

int snapshot_own_pages(struct store *store, const struct snapshot *snapshot, uint64_t previous,
                       uint64_t *pages)
{
    struct own_scan scan;
    struct dead_extent dead;
    *pages = 0;
    int err = own_scan_begin(store, snapshot, previous, &scan);
    while (!err && !(err = own_scan_next(store, &scan, &dead)))
        *pages += dead.extent.count;
    return err == -ENOENT ? 0 : err;
}

static int free_own(struct store *store, const struct snapshot *snapshot, uint64_t previous)
{
    struct own_scan scan;
    struct dead_extent dead;
    int err = own_scan_begin(store, snapshot, previous, &scan);
    while (!err && !(err = own_scan_next(store, &scan, &dead))) {
        reclaim_release(store, dead);
        err = tree_delete(&store->meta, (struct key){dead.death, dead.extent.addr});
    }
    return err == -ENOENT ? 0 : err;
}

/* Reads all that free_own() will, and counts the leaves that it may leave changed but not empty. */
static int rehearse(struct store *store, const struct snapshot *snapshot, uint64_t previous,
                    uint64_t *leaves)
{
    struct own_scan all;
    int err = own_scan_begin(store, snapshot, 0, &all);
    uint64_t going = 0;
    uint64_t staying = 0;
    struct dead_extent dead;
    while (!err && !(err = own_scan_next(store, &all, &dead)))
        ++*(dead.birth > previous ? &going : &staying);
    *leaves = MIN(going, divide_up(staying * DEAD_ITEM_BYTES, NODE_ROOM / 4));
    return err == -ENOENT ? 0 : err;
}

int snapshot_delete(struct store *store, const char *name)
{
    struct snapshot snapshot;
    uint64_t previous;
    uint64_t leaves;
    int err = find(store, name, &snapshot, &previous);
    if (!err)
        err = rehearse(store, &snapshot, previous, &leaves);
    if (!err)
        err = store_room(store, leaves + CHANGE_PAGES, ROOM_TO_FINISH);
    if (err)
        return err;

    commit_begin(store);
    commit_bypass_log(store);
    err = free_own(store, &snapshot, previous);
    if (!err)
        err = tree_delete(&store->meta, (struct key){0, snapshot.seq});
    if (store->newest_snapshot == snapshot.seq)
        store->newest_snapshot = previous;
    return commit_end(store, err);
}
