/*
 * The names that commits have lately removed while they replaced directories or symbolic links. A
 * walk that began before such a commit may miss one of them, though its path is there in both
 * versions; it is then made to start again (stale_walks.h). Only hashes are kept.
 */
#pragma once

#include "fs/fuse/daemon.h"

struct removed_names *removed_names_create(void);

/* Just before such a commit. What there is no memory for is left out. */
void removed_names_note(struct server *server, const struct txn *txn);

bool removed_names_have(const struct removed_names *names, uint64_t dir, const char *name);

/* A name is fresh for the moment in which nearly all such walks end. The second is for them all. */
bool removed_names_is_fresh(const struct removed_names *names, uint64_t dir, const char *name);
uint64_t removed_names_fresh_until(const struct removed_names *names);

/* Returns when to look again. */
uint64_t removed_names_expire(struct removed_names *names, uint64_t now);
