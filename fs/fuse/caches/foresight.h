/*
 * Guessing that a transaction will look up the names that it lists, as find, grep and rm do.
 *
 * Attributes in a listing spare a request for each name, but the transaction has to claim them, and
 * a wrong guess can cost it a conflict. So it gets them only after it has looked up nearly all that
 * it listed, only for so many names, and never for a file that is in use.
 */
#pragma once

#include "fs/fuse/waiting/call.h"
#include "fs/records/entry.h"

/* Starts as zeros. The functions take NULL for a view that guesses nothing. */
struct foresight {
    uint64_t listed,
        looked_up;    /* files that were listed without attributes, since the last guess */
    unsigned trusted; /* how many more names the last guess covers */
};

void foresight_note_lookup(struct foresight *foresight, const struct call *call,
                           const struct inode *found);

/* For each entry of a listing: whether to send its attributes, if there is room for them. */
bool foresight_expects(struct foresight *foresight, const struct call *call,
                       const struct entry *entry, bool has_room);
