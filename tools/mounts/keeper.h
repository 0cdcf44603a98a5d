/*
 * Keeps a mounted image from vanishing. A file that has been deleted lasts only while it is open,
 * so a thread watches the image's name, and gives it back: by a link if the file still has another,
 * and otherwise by a copy, with which the daemon goes on. Whatever has taken the name keeps it.
 *
 * Once the mount has gone, the image is its owner's to delete.
 */
#pragma once

#include "pager/device.h"

/* For an image that belongs beside its mount point. Any other may be moved where its owner likes.
 */
struct keeper_place {
    const char *path;             /* from the mount point's parent; or NULL */
    const char *companion, *text; /* a file that belongs beside the image, and what it holds */
};

struct keeper;

struct keeper *keeper_create(struct device *device, const char *image,
                             const struct keeper_place *place, const struct logger *logger);

/* Once it is mounted. */
void keeper_start(struct keeper *keeper, const char *mountpoint);

/* Tries now. NULL if the image has its name; or else why not, until the next call. */
const char *keeper_peril(struct keeper *keeper);

/* Before the device is closed. Returns false, after logging it, if the image is lost. */
bool keeper_end(struct keeper *keeper);
