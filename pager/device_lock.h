/*
 * Keeps the bytes of an image for one writer, or for any number of readers, by whatever names they
 * come. Each locks the name that it opened and only then looks for locks on the other names, so of
 * two that come at once, at least one sees the other.
 */
#pragma once

#include <stdbool.h>

#include "pager/base/message.h"

/*
 * The lock lasts while `fd` is open. To write a block device it also opens `claim_fd`, which keeps
 * the kernel's own filesystems off; otherwise that is -1. -EBUSY names the holder in `problem`.
 */
int device_lock(int fd, const char *path, bool write, int *claim_fd, struct problem *problem);
