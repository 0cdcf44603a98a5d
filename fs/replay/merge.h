/*
 * Committing a named transaction, or a part of it, by way of an optimistic one that:
 *
 * 1. finds each thing that the named one has read unchanged, and claims it, so that it stays so;
 * 2. replays the chosen changes.
 *
 * So the named transaction could have run whole at that one's commit. A read of something that is
 * left out, or excepted by its path, is not held against the rest. With `force` no read is, and
 * each change replaces whatever has its path.
 */
#pragma once

#include "fs/named/named.h"
#include "fs/replay/replay.h"

struct merge {
    struct named *named;
    bool force;
    struct tree head, settled;
    uint64_t head_seq;
    struct replay replay;
    bool is_replayed;
    struct replay settling; /* the same steps on the settled version, if some are left out */
    struct key next_read;   /* KEY_LAST once they are all checked */
};

/*
 * The transaction must be optimistic and serializable, and have done nothing yet (-EINVAL). -EBUSY
 * while a step or another commit is under way, and -ESTALE if another version was reviewed. Takes
 * the selection over, even if it fails.
 */
int merge_begin(struct op *op, struct named *named, struct selection *selection, bool force,
                struct merge **begun);

/* As replay_continue() and replay_end(). */
int merge_continue(struct op *op, struct merge *merge);
void merge_free(struct merge *merge, int err);

/* After the work: whether it takes what the named transaction has done to the inode, if anything.
 */
bool merge_takes(const struct merge *merge, uint64_t ino);
