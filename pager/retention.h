/* Beginning and ending the versions that are in no branch, with the pages that they keep. */
#pragma once

#include "pager/catalogue.h"

/*
 * One commit, which keeps the newest version as a snapshot or a base. Takes the kind and the note
 * from `version`, and fills in the rest. A failure changes nothing.
 */
int retention_keep_newest(struct store *store, struct version *version);

/*
 * Reads all that retention_end() will, and adds the room for that to `*pages`. `gone` is the seq of
 * an older version that the same commit ends first, or 0.
 */
int retention_rehearse_end(const struct version *version, uint64_t gone, uint64_t *pages);

/* The rest is for use within a commit that bypasses the log. */

/* Deletes the version, and lets go of what only it keeps. Nobody may go on reading an excerpt. */
int retention_end(const struct version *version);

/*
 * Enters the sealed tree as an excerpt, whose seq is the store's. `pages` adds to the tally's
 * `excerpted`; to change it later, put the version again. The tree has grown from the excerpt
 * `former`, which ends; or with 0, from an empty branch_tree().
 *
 * By the next checkpoint, exactly one entry must name the excerpt.
 */
int retention_put_excerpt(const struct tree *tree, uint64_t pages, uint64_t former);
