/* Rebuilding an image from backup streams, or bringing one up to date. */
#pragma once

#include "fs/transfer/new_image.h"
#include "fs/transfer/watcher.h"
#include "pager/snapshot.h"

struct restore_job {
    char *const *inputs; /* paths; "-" is standard input */
    size_t count;
    uint64_t max_bytes; /* 0 for the limit that the streams name, raised if they need more */
    struct watcher watcher;
    bool discards_changes; /* for restore_onto(): those made to the image since the first's base */
};

struct restore_result {
    const char *culprit; /* the input that a failure is about; NULL if it is about the image */
    uint64_t streams;
    struct snapshot last;
    uint64_t
        raised_to; /* the size limit, if it had to exceed the one that the streams name; or 0 */
};

static inline bool restore_is_standard_input(const char *input)
{
    return !strcmp(input, "-");
}

int restore_stat_input(const char *input, struct stat *st);

/*
 * Formats and fills the new image, then checks it as fsck would: the streams are untrusted. Each
 * stream becomes the snapshot that it was made from, and the last is the newest version too.
 */
int restore_image(struct new_image *made, const struct restore_job *job,
                  struct restore_result *result, struct problem *problem);

/*
 * Takes an image on from the snapshot that the first stream follows, through all of them or none.
 * It reads and checks only what they change.
 */
int restore_onto(struct device *device, const struct restore_job *job,
                 struct restore_result *result, struct problem *problem);
