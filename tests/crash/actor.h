/* What one actor of a workload can do, to the filesystem and to its draft alike. */
#pragma once

#include "tests/crash/workload.h"

/* A change that its actor could not make here, and did not try. */
#define ACTOR_SKIPPED 1

struct op actor_op(const struct actor *actor);
void actor_retire(struct actor *actor);

/* Makes the name and its object the actor's, unless that could conflict. */
bool actor_claim(struct workload *w, struct actor *actor, unsigned name);

/* NULL if the name is free. */
struct object *actor_object(struct actor *actor, unsigned name);

unsigned actor_pick_name(struct workload *w);

/* Copies what the actor owns into the committed model, and adds that to the history. */
void actor_commit(struct workload *w, struct actor *actor);
void actor_record(struct workload *w);

/* Each takes a name that the actor owns, and returns 0, an error or ACTOR_SKIPPED. */
typedef int actor_change(struct workload *w, struct actor *actor, struct op *op, unsigned name);

actor_change actor_create; /* a session's file is left open */
actor_change actor_edit;   /* contents or attributes */
actor_change actor_unlink;
actor_change actor_rename; /* a session's `file` follows */
actor_change actor_link;
actor_change actor_clone; /* a part of another file; not for a plain change, which would be many */

/* Applies a rescued file, if the actor can have all its names. Returns as those do. */
int actor_apply(struct workload *w, struct actor *actor, struct kept_file file, bool force);

/* These take any number for a name, which picks the page. */
actor_change actor_use_ledger;       /* reads it, then writes it */
actor_change actor_overwrite_ledger; /* and some after it, all unread */
