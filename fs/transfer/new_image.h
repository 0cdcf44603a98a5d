/*
 * A new image that is filled before anybody can take it for one.
 *
 * 1. Its root records stay in memory until it is finished. Whenever the work stops before that,
 *    what lies on the disk is no image at all.
 * 2. Where it is a regular file it is one of its own, which takes the name last. So what had the
 *    name stays whole, and locked, until then. A block device can only be written in place.
 *
 * One thread uses a new image at a time.
 */
#pragma once

#include <sys/stat.h>

#include "pager/device.h"

struct new_image;

/* Writes nothing to what `path` holds. -EEXIST if it holds data, unless `replace` is set. */
int new_image_open(const char *path, bool replace, struct new_image **opened,
                   struct problem *problem);

/* To format and fill. It stays the new image's. */
struct device *new_image_device(struct new_image *image);

/* Whether the first write destroys data: it is a block device that is not blank. */
bool new_image_overwrites(const struct new_image *image);

/* Whether this file is the new image, or what the new image will replace. */
bool new_image_is(const struct new_image *image, const struct stat *st);

/* Makes the image durable under its name. The store must have been closed. */
int new_image_finish(struct new_image *image, struct problem *problem);

/* Discards the new image unless it was finished. */
void new_image_close(struct new_image *image);
