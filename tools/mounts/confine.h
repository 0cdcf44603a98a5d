/*
 * Keeping a run's command from changing files outside its transaction, by read-only mounts.
 * Landlock would forbid the mounts of a command that makes a sandbox of its own.
 *
 * Both calls are for the command's own mount namespace, once the view is bound there. They return
 * false after saying why, unless the transaction has lost.
 */
#pragma once

#include "tools/mounts/child.h"

/* Leaves writable only the view, the allowed paths, scratch space, /proc and character devices. */
bool confine_mounts(const struct child_plan *plan);

/* For every run. It comes last, so that no allowed path opens the image. */
bool confine_image(const struct child_plan *plan);
