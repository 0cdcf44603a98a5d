/*
 * Marks: versions that are kept as snapshots are (deaths.h), but have no name, and cost no
 * checkpoint. The history tree lists them, and holds what the layers above have to say about them:
 *
 *   {0, seq}     a mark: the root of the files tree after commit `seq`
 *   {1, number}  a note
 *
 * The log says only that a mark was made. Redoing that seals the tree as it then stands.
 */
#pragma once

#include "pager/store.h"

#define MARK_MAJOR 0
#define NOTE_MAJOR 1
/* Ample for the drafts that making or deleting two marks and a note leaves. */
#define MARK_PAGES 12

static inline struct key mark_key(uint64_t seq)
{
    return (struct key){MARK_MAJOR, seq};
}

static inline struct key note_key(uint64_t number)
{
    return (struct key){NOTE_MAJOR, number};
}

/* -EIO if it is malformed. */
int mark_decode(const struct item *item, struct page_ref *root);

/* The version, for reading with the mutex held; -EIO if there is no such mark. */
int mark_read(struct store *store, uint64_t seq, struct tree *version);

/* Sets the store's `newest_mark`. */
int mark_load(struct store *store);

/*
 * One commit, which puts the note and, `with_mark`, marks the newest version. The mark's seq is one
 * more than the store's is before the call. A failure changes nothing, or fails the store.
 */
int mark_commit(struct store *store, const struct item *note, bool with_mark);

/* One commit, which deletes a note and two marks, the older first. `last` may be 0. */
int mark_delete(struct store *store, uint64_t number, uint64_t first, uint64_t last);

/* For commit_apply(). The files tree must be sealed. */
int mark_apply(struct store *store, const struct change *change);

/* For repair: enters the mark just as it is. */
int mark_put(struct store *store, uint64_t seq, struct page_ref root);
