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

/*
 * 1 if going back to `base` at this key would lose a change, 0 if not. Merely mounting an image
 * deletes the files that its snapshot has without a name.
 */
int standby_would_lose(const struct tree *base, struct key key);
