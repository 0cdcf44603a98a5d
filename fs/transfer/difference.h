/* How two trees of one image differ, in the terms of a stream. */
#pragma once

#include "fs/transfer/frame.h"

struct difference {
    struct delta delta;
    struct item item;       /* holds the bytes of a DELTA_PUT */
    struct map_patch patch; /* holds the pages of a DELTA_SHARE */
};

/* The delta that makes the item in `from` what it is in `to`. It shares a map's pages with `to`. */
int difference_at(const struct tree *from, const struct tree *to, struct key key,
                  struct difference *found);

/* The same for the first key from `*at` on that differs, which it steps past; or -ENOENT. */
int difference_next(const struct tree *from, const struct tree *to, struct key *at,
                    struct difference *found);
