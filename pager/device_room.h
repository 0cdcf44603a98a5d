/*
 * Room on the host for an image that is a regular file. A byte has room if writing it takes nothing
 * more from the host: it is allocated, and shared with no other file. Only a host that copies on
 * every write cannot promise that, and there a margin of free space stands in for the promise.
 *
 * These are the operations of struct device_ops with the same names.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "pager/base/message.h"

struct host_file {
    int fd;
    bool frees_whole_extents; /* punching out a part of an allocation gives nothing back */
    bool always_copies;
};

/* Finds out how the host behaves. Asks it to overwrite in place, if the file is still empty. */
void host_file_init(struct host_file *file, int fd, bool write);

int host_file_reserve(const struct host_file *file, uint64_t offset, uint64_t size);
void host_file_release(const struct host_file *file, uint64_t offset, uint64_t size);
uint64_t host_file_skip_holes(const struct host_file *file, uint64_t offset);
void host_file_ask_for_room(const struct host_file *file, uint64_t size, struct problem *problem);

/* How much more host_file_reserve() could get. */
int host_file_room(const struct host_file *file, uint64_t *room);
