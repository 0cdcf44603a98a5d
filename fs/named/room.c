/* Securing the room that the unsaved work of a named transaction will take as a step. */
#include "fs/named/named.h"

/* The note of an inode is smaller, and takes two claims or more; that of a long name is larger. */
#define NOTE_BYTES 32

/* Recurses no deeper than TXN_DEPTH_MAX. */
static uint64_t count_edits(const struct txn *txn)
{
    uint64_t edits = txn->workspace.edits;
    for (size_t i = 0; i < txn->savepoints.count; i++)
        edits += txn->savepoints.at[i].edits;
    list_each (inner, &txn->inners, struct txn, link)
        edits += count_edits(inner);
    return edits;
}

/*
 * Workspaces have promises of their own, for as many nodes as the files tree has. The head may have
 * more. Any edit may be of a new inode, which is noted as read.
 */
static uint64_t pages_needed(const struct named *named)
{
    const struct txn *txn = named->view->txn;
    uint64_t edits = count_edits(txn);
    uint64_t notes = named_notes_reads(named) ? txn->claims.count + edits : 0;
    uint64_t nodes = named->head.tree.nodes;
    if (!edits && !notes)
        return 0;
    return NAMED_LIST_PAGES + MIN(edits, nodes - MIN(nodes, named->fs->store->files.nodes)) +
           named_room_for_notes(named, notes, notes * NOTE_BYTES);
}

uint64_t named_room_missing(const struct named *named)
{
    uint64_t pages = MAX(pages_needed(named), NAMED_LIST_PAGES);
    return pages - MIN(pages, named->promised);
}

void named_promise(struct named *named, uint64_t pages)
{
    named->fs->store->promised += pages - named->promised;
    named->promised = pages;
}

void named_secure_room(struct named *named, enum room room)
{
    struct fs *fs = named->fs;
    uint64_t pages = pages_needed(named);
    if (pages <= named->promised || !store_room(fs->store, pages - named->promised, room))
        named_promise(named, pages);
    const struct txn *txn = named->view->txn;
    if (!fs->named_unsaved_since && (txn->claims.count || txn_has_changes(txn)))
        fs_wake(fs, fs->named_unsaved_since = clock_now());
}

bool named_stop_noting(struct fs *fs)
{
    list_each (named, &fs->named, struct named, link) {
        if (!named->lacks_room_for_notes || !named_notes_reads(named))
            continue;
        named->has_read_everything = true;
        logger_say(
            fs_logger(fs), LOG_NOTICE,
            "there is no room to note what '%s' reads, so it counts as having read all files",
            named->header.name);
        return true;
    }
    return false;
}
