/* How a workload's actors begin, go on and end: as plain changes, sessions and transactions. */
#pragma once

#include "tests/crash/workload.h"

/* Ends what is under way, and then begins some sessions and saves them durably. Takes the mutex. */
void turns_save(struct workload *w);

/* The rest needs the mutex. */

/* Gives some actor a turn. */
void turns_take(struct workload *w, bool may_sync);

/* Does something or other to a name that the actor owns. */
void turns_change(struct workload *w, struct actor *actor, unsigned name);

/* Commits all that is under way. */
void turns_finish(struct workload *w);
