/*
 * Keeping the work of a step that fails. Versions form a line, so it takes two: one with the work,
 * and one in which every item is again as it was. Nobody sees the first as the head, so the
 * kernel's caches and the other running steps stay right.
 */
#include "fs/named/named.h"
#include "fs/records/version.h"
#include "txn/nesting.h"

static int restore_all(struct txn *inverse, const struct txn *failed)
{
    struct store *store = failed->manager->store;
    struct overlay before = txn_beneath(failed);
    struct edit edit;
    int err;
    for (struct key at = KEY_FIRST;
         !(err = workspace_seek(&failed->workspace, at, KEY_LAST, &edit));
         at = key_next(edit.item.key))
        if ((err = store_room(store, MAP_PAGES + NAMED_LIST_PAGES, ROOM_TO_GROW)) ||
            (err = version_restore_item(inverse, &before, edit.item.key, edit.item.key)))
            return err;
    return err == -ENOENT ? 0 : err;
}

/* The second version rewrites no more nodes than the first makes, and at most a note for each edit.
 */
static int make_sure_of_room(struct named *named, const struct txn *failed)
{
    uint64_t pages = failed->workspace.promised + named->promised + 2 * (uint64_t)NAMED_LIST_PAGES +
                     named_room_for_notes(named, 2 * failed->workspace.edits, 0);
    return store_room(named->fs->store, pages, ROOM_TO_GROW);
}

static int keep(struct named *named, struct view *inner)
{
    struct txn *inverse;
    int err = txn_flatten(inner->txn);
    if (!err && txn_has_changes(named->view->txn))
        err = named_save(named);
    if (err || (err = txn_begin_inner(inner->txn, &inner->txn->options, &inverse)))
        return err;
    if (!(err = restore_all(inverse, inner->txn)) && !(err = make_sure_of_room(named, inner->txn)))
        err = named_add_undone_step(named, inner, inverse);
    txn_free(inverse);
    return err;
}

void named_keep_failed(struct view *inner)
{
    struct named *named = named_of_step(inner);
    if (!txn_has_changes(inner->txn))
        return;
    breath_forbid(named->fs->store);
    int err = keep(named, inner);
    if (err)
        logger_say(fs_logger(named->fs), LOG_NOTICE, "a failed step of '%s' could not be kept: %s",
                   named->header.name, strerror(-err));
}
