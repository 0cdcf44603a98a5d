/*
 * Copies of a path with all that is mounted below it, for the namespace of a run's command. These
 * return a negative errno on failure.
 */
#pragma once

#include <stdint.h>
#include <sys/mount.h>

/* A descriptor of a copy that is attached nowhere, and so keeps the attributes that it has now. */
int subtree_copy(int dir, const char *path);

/* Closes the copy. It may be the failure of subtree_copy(), which is then returned. */
int subtree_attach(int copy, int dir, const char *path);

/* Sets MOUNT_ATTR_ bits on a copy, or with a path on the mount there; and on all mounts below. */
int subtree_restrict(int dir, const char *path, uint64_t attributes);
