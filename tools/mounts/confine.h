/*
 * Keeping a run's command from changing files outside its transaction, by read-only mounts.
 * Landlock would forbid the mounts of a command that makes a sandbox of its own.
 *
 * The calls are for the command's own mount namespace, in this order. They return false after
 * saying why, unless the transaction has lost.
 */
#pragma once

#include "tools/mounts/child.h"

/* Leaves writable only the allowed paths, scratch space, /proc and character devices. */
bool confine_mounts(const struct child_plan *plan);

/* Once the view is bound: makes it writable, and leaves the mounts inside it as they are. */
bool confine_open_view(const struct child_plan *plan);

/* For every run. It comes last, so that no allowed path opens the image. */
bool confine_image(const struct child_plan *plan);
