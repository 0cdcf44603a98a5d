#include "pager/snapshot.h"

#include <sys/random.h>

#include "pager/commit.h"
#include "pager/deaths.h"

/* Ample for the drafts that one change to the meta tree makes. */
#define CHANGE_PAGES 8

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

int snapshot_delete(struct store *store, const char *name)
{
    struct snapshot snapshot;
    struct ending ending;
    uint64_t previous;
    uint64_t room = CHANGE_PAGES;
    int err = find(store, name, &snapshot, &previous);
    if (!err)
        err = deaths_plan_ending(store, snapshot.seq, &ending, &room);
    if (!err)
        err = store_room(store, room, ROOM_TO_FINISH);
    if (err)
        return err;

    commit_begin(store);
    commit_bypass_log(store);
    err = deaths_end(store, &ending);
    if (!err)
        err = tree_delete(&store->meta, (struct key){0, snapshot.seq});
    if (store->newest_snapshot == snapshot.seq)
        store->newest_snapshot = previous;
    return commit_end(store, err);
}
