/*
 * A new image that is filled before anybody can take it for one.
 *
 * 1. Its root records stay in memory until it is published. Whenever the work stops before that,
 *    what lies on the disk is no image at all.
 * 2. A draft of a regular file is a file of its own, which takes the name last. So what had the
 *    name stays whole, and locked, until then. A block device can only be written in place.
 *
 * One thread uses a draft at a time.
 */
#pragma once

#include <sys/stat.h>

#include "pager/device.h"

struct draft;

/* Writes nothing to what `path` holds. -EEXIST if it holds data, unless `replace` is set. */
int draft_open(const char *path, bool replace, struct draft **draft, struct problem *problem);

/* To format and fill. It stays the draft's. */
struct device *draft_device(struct draft *draft);

/* Whether the first write destroys data: it is a block device that is not blank. */
bool draft_overwrites(const struct draft *draft);

/* Whether this file is the draft, or what the draft will replace. */
bool draft_is(const struct draft *draft, const struct stat *st);

/* Makes the image durable under its name. The store must have been closed. */
int draft_publish(struct draft *draft, struct problem *problem);

/* Discards the draft unless it was published. */
void draft_close(struct draft *draft);
