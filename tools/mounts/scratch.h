/*
 * Where a confined command puts its temporary files and caches: in memory, laid over the usual
 * directories, and gone with its mount namespace. What those held can still be read.
 *
 * 1. A directory for temporary files gets a tmpfs, with each of its entries bound read-only in it.
 *    An overlay would cut off the sockets and FIFOs there, and a user cannot lay one over mounts.
 * 2. A cache gets an overlay, since programs write deep inside it.
 * 3. Where neither can be had, a variable of the environment leads programs to a new directory.
 */
#pragma once

#include "tools/mounts/child.h"

/* Call it while every mount is read-only. Returns false after saying why not. */
bool scratch_provide(const struct child_plan *plan);
