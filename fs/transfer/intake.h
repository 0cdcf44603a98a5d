/*
 * Restoring the parts of a stream that follow its snapshot: rescued files and named transactions.
 *
 * 1. The files tree is that snapshot meanwhile, and becomes the base of each named transaction. Its
 *    settled version and its head both fork from there.
 * 2. Each part is one commit, since a version of a branch must be.
 * 3. What a stream brings is a copy, which the next stream replaces. Other work is never dropped.
 */
#pragma once

#include "fs/named/named.h"
#include "fs/transfer/frame.h"

struct intake {
    struct fs fs; /* just enough for named.h */
    enum stream_part part;
    struct tree *target;  /* that the deltas of the part change */
    uint64_t id;          /* of the named transaction in hand */
    struct tree version;  /* of that, in the making */
    struct tree previous; /* the last one made, or else the snapshot */
};

/* `intake` is all zeros. */
void intake_init(struct intake *intake, struct store *store);
void intake_destroy(struct intake *intake);

/* Before a stream. -EBUSY if the image has uncommitted work of its own. */
int intake_drop_copies(struct intake *intake);

/* Ends the part in hand, and begins that of a DELTA_PART; with NULL, ends the stream. */
int intake_switch(struct intake *intake, const struct delta *delta);

/*
 * Makes a delta of the part into one for `target`, with `item` for its bytes if need be. This and
 * the one before fail with -EBADMSG or -EUCLEAN if the stream is at fault.
 */
int intake_admit(struct intake *intake, struct delta *delta, struct item *item);
