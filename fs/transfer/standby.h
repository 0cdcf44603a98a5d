/* Making an image ready for the streams that follow one of its snapshots. */
#pragma once

#include "fs/transfer/frame.h"

/* Finds the snapshot that the stream follows. Failing, `problem` is to follow the image's name. */
int standby_find_base(struct store *store, const struct stream_header *header,
                      struct snapshot *base, struct problem *problem);

/*
 * Forgets the history, which knows files by their numbers. The source may have given the same
 * numbers to other files.
 */
int standby_forget_history(struct store *store);

/* The way from the newest version back to a snapshot. All zeros but `base` to begin with. */
struct rewind {
    struct tree base;
    bool discards_changes;
    struct key next;
    uint8_t bytes[MAP_PAGES * PAGE_BYTES];
};

/*
 * Gives 1 and the next delta, which the caller applies, or 0 at the end. -EEXIST if that would lose
 * a change. Merely mounting an image deletes the files that its snapshot has without a name.
 */
int standby_rewind(struct rewind *rewind, struct delta *delta);
