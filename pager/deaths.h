/*
 * The pages that only old versions keep: snapshots, bases and marks. The meta tree lists them:
 *
 *   {death, twin << 32 | addr}  an extent that died while such a version had it, with its birth
 *
 * A version has exactly the pages with birth <= seq < death. So those that only it has are the ones
 * born after the version before it, and dead by the one after it.
 *
 * `twin` is 0, unless two owners of a shared page die in one commit.
 */
#pragma once

#include "pager/catalogue.h"

/* -EIO if it is malformed. */
int deaths_decode(const struct item *item, struct dead_extent *dead);

/* Enters what the last change left to the old versions. */
int deaths_record(struct store *store);

/* The pages that only marks keep. Reads the whole tree. */
int deaths_count(struct store *store, uint64_t *marked);

/* The pages that a snapshot or a base has, and no other of those. */
int deaths_count_own(struct store *store, uint64_t seq, uint64_t *pages);

/* For retention.h. */
int deaths_rehearse(const struct version *version, uint64_t gone, uint64_t *pages);
int deaths_free_own(const struct version *version);
