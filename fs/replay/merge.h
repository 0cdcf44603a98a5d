/*
 * Committing a named transaction, or a part of it, by way of an optimistic one that:
 *
 * 1. finds each thing that the named one has read unchanged, and claims it, so that it stays so;
 * 2. replays the chosen changes.
 *
 * So the named transaction could have run whole at that one's commit. A read of something that is
 * left out, or excepted by its path, is not held against the rest. By force no read is, and
 * each change replaces whatever has its path. A landing is forced too, and what it leaves out is
 * for its caller to merge: see fs/private_ioctl.h.
 */
#pragma once

#include "fs/replay/markers.h"
#include "fs/replay/rebase.h"

struct merge {
    struct named *named;
    struct tree head, settled;
    uint64_t head_seq;
    struct replay replay;
    struct marker_search search;
    bool is_planned, is_replayed;
    struct replay settling; /* the same steps on the settled version, if some are left out */
    struct key next_read;   /* KEY_LAST once they are all checked */
    struct update update;   /* in place of the replays, if the transaction is a step */
};

/*
 * The transaction must be of a kind that PACTFS_NAMED_MERGE takes, and have done nothing yet
 * (-EINVAL). -EBUSY while a step or another commit is under way, and -ESTALE if another version was
 * reviewed. Takes the selection over, even if it fails.
 */
int merge_begin(struct op *op, struct named *named, struct selection *selection, bool force,
                struct merge **begun);

static inline bool merge_is_landing(const struct view *view)
{
    return view->merging && !view->outer && view->txn->options.isolation == ISOLATION_SNAPSHOT;
}

/* As replay_continue() and replay_end(). */
int merge_continue(struct op *op, struct merge *merge);
void merge_free(struct merge *merge, int err);

/* After the work: whether it takes what the named transaction has done to the inode, if anything.
 */
bool merge_takes(const struct merge *merge, uint64_t ino);

/*
 * For a landing: moves `*ino` to the next file that the named transaction may have
 * read, and that has changed since. Returns what was read of it, or -ENOENT.
 */
int merge_seek_stale_read(const struct view *view, uint64_t *ino);
