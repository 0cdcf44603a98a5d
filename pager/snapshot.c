#include "pager/snapshot.h"

#include <sys/random.h>

#include "pager/commit.h"
#include "pager/retention.h"

static bool is_valid_name(const char *name)
{
    return name[0] && !strchr(name, '/') && strcmp(name, ".") != 0 && strcmp(name, "..") != 0;
}

void snapshot_encode(const struct snapshot *snapshot, struct version *version)
{
    struct writer w = writer_on(version->note, sizeof(version->note));
    put64(&w, snapshot->id);
    put64(&w, (uint64_t)snapshot->time);
    put_bytes(&w, snapshot->name, strlen(snapshot->name));
    version->note_size = writer_size(&w);
}

int snapshot_decode(const struct version *version, struct snapshot *snapshot)
{
    struct reader r = reader_on(version->note, version->note_size);
    snapshot->seq = version->seq;
    snapshot->root = version->tree.root;
    snapshot->id = get64(&r);
    snapshot->time = (int64_t)get64(&r);
    size_t length = reader_left(&r);
    if (r.bad || length > SNAPSHOT_NAME_MAX)
        return -EIO;
    memcpy(snapshot->name, r.at, length);
    snapshot->name[length] = '\0';
    return strlen(snapshot->name) == length && is_valid_name(snapshot->name) ? 0 : -EIO;
}

int snapshot_next(struct store *store, uint64_t after, struct snapshot *snapshot)
{
    struct version version;
    int err = catalogue_next(store, 0, CATALOGUE_SNAPSHOT, after, &version);
    return err ? err : snapshot_decode(&version, snapshot);
}

int snapshot_find(struct store *store, const char *name, struct snapshot *snapshot)
{
    int err;
    for (uint64_t after = 0; !(err = snapshot_next(store, after, snapshot)); after = snapshot->seq)
        if (!strcmp(snapshot->name, name))
            break;
    return err;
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
    if (!snapshot->time)
        snapshot->time = time(NULL);
    struct version version = {CATALOGUE_SNAPSHOT};
    snapshot_encode(snapshot, &version);
    err = retention_keep_newest(store, &version);
    snapshot->seq = version.seq;
    snapshot->root = version.tree.root;
    return err;
}

int snapshot_delete(struct store *store, const char *name)
{
    struct snapshot snapshot;
    struct version version;
    uint64_t room = CATALOGUE_CHANGE_PAGES;
    int err = snapshot_find(store, name, &snapshot);
    if (err || (err = catalogue_find(store, 0, CATALOGUE_SNAPSHOT, snapshot.seq, &version)) ||
        (err = retention_rehearse_end(&version, 0, &room)) ||
        (err = store_room(store, room, ROOM_TO_FINISH)))
        return err;
    commit_begin(store);
    commit_bypass_log(store);
    return commit_end(store, retention_end(&version));
}
