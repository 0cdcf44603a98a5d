/* What a run's child does between fork and exec to be inside the view. */
#pragma once

#include "tools/mounts/child.h"

/*
 * Sets up the namespaces, the working directory and the environment. The caller is a process with
 * one thread and its own memory. Returns false after saying why, unless the transaction has lost.
 */
bool enter_view(const struct child_plan *plan);
