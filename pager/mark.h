/*
 * Marks: versions that cost no checkpoint, and the entries of the history, which name them. The log
 * says only that a mark was made. Redoing that seals the tree as it then stands.
 */
#pragma once

#include "pager/catalogue.h"

/* Ample for the drafts that making or deleting two marks and an entry leaves. */
#define MARK_PAGES 12

/* A mark or an excerpt, for reading with the mutex held; -EIO if there is none. */
int mark_read(struct store *store, uint64_t seq, struct tree *tree);

/*
 * One commit, which puts the entry and, `with_mark`, marks the newest version. The mark's seq is
 * one more than the store's is before the call. A failure changes nothing, or fails the store.
 */
int mark_commit(struct store *store, const struct item *entry, bool with_mark);

/* One commit, which deletes an entry and its marks or excerpts. `after` may be 0. */
int mark_delete(struct store *store, uint64_t number, uint64_t before, uint64_t after);
