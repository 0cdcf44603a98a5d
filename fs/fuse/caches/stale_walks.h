/*
 * Lookups that miss one of removed_names.h. Their walk may have begun before the commit, and should
 * then begin again (retry.h). But a call that makes a name, such as mkdir(2), would fail instead,
 * and nothing in a LOOKUP says what it is for.
 *
 * Only such a call, or one that removes or renames, has the directory locked against other lookups.
 * So an errand makes one there. If that arrives while the first still waits, the first is a walk's.
 */
#pragma once

#include "fs/fuse/waiting/call.h"

/* -ESTALE, -EWAITING, or 0 if the name is to count as absent. */
int stale_walks_check(struct call *call);
