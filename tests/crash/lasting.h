/*
 * A workload's named transactions. They own nothing, so other work gets in their way. The model of
 * a commit is that of a redo: from the settled version to the head.
 */
#pragma once

#include "tests/crash/workload.h"

/* Makes one, adds a step to it, commits it or a part of it, or aborts it. Needs the mutex. */
void lasting_act(struct workload *w);
