#include "pager/mark.h"

#include "pager/commit.h"
#include "pager/retention.h"

int mark_read(struct store *store, uint64_t seq, struct tree *tree)
{
    struct version version;
    int err = catalogue_find_side(store, 0, seq, &version);
    if (!err)
        *tree = version.tree;
    return err;
}

int mark_commit(struct store *store, const struct item *entry, bool with_mark)
{
    struct key mark = catalogue_key(0, CATALOGUE_MARK, store->seq + 1);
    int err = entry->key.minor < ROOT_COUNTER_LIMIT
                  ? catalogue_rehearse(store, entry->key, entry->key)
                  : -EOVERFLOW;
    if (!err)
        err = catalogue_rehearse(store, mark, mark);
    if (!err)
        err = store_room(store, MARK_PAGES / 2, ROOM_TO_FINISH);
    if (!err && with_mark)
        err = tree_seal(&store->files);
    if (err)
        return err;
    commit_begin(store);
    if (with_mark)
        err = commit_change(store, &(struct change){CHANGE_MARK, {LOG_MARK_MAJOR, mark.minor}});
    if (!err)
        err = commit_change(store, &(struct change){CHANGE_ENTRY,
                                                    {LOG_ENTRY_MAJOR, entry->key.minor},
                                                    entry->value,
                                                    entry->size});
    return commit_end(store, err);
}

int mark_delete(struct store *store, uint64_t number, uint64_t before, uint64_t after)
{
    const uint64_t seqs[] = {after ? MIN(before, after) : before, MAX(before, after)};
    struct key entry = catalogue_key(0, CATALOGUE_ENTRY, number);
    struct version sides[2];
    size_t count = after ? 2 : 1;
    uint64_t room = MARK_PAGES;
    int err = catalogue_rehearse(store, entry, entry);
    for (size_t i = 0; !err && i < count; i++)
        if (!(err = catalogue_find_side(store, 0, seqs[i], &sides[i])))
            err = retention_rehearse_end(&sides[i], i ? seqs[0] : 0, &room);
    if (err || (err = store_room(store, room, ROOM_TO_FINISH)))
        return err;

    commit_begin(store);
    commit_bypass_log(store);
    for (size_t i = 0; !err && i < count; i++)
        err = retention_end(&sides[i]);
    return commit_end(store, err ? err : catalogue_delete(store, entry));
}
