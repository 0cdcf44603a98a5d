/*
 * Explicit transactions and snapshots, as views. Each function that gives a view gives a reference.
 */
#pragma once

#include "fs/state.h"

int view_begin(struct fs *fs, const struct txn_options *options, struct view **view);

/* For a guest. A group that there is no memory for is left out. */
void view_set_groups(struct view *view, gid_t gid, const gid_t *groups, size_t count);

/* A transaction that is active or doomed, or NULL. Gives no reference. */
struct view *view_find(struct fs *fs, uint64_t id);

int view_of_snapshot(struct fs *fs, const char *name, struct view **view);

/* A version that an entry has. The view answers -ESTALE once that has gone. */
int view_of_entry(struct fs *fs, struct book book, uint64_t seq, struct view **view);
void view_end_of_entry(struct fs *fs, uint64_t seq);

/* Takes the transaction over, even if it fails. The view is on `list`, and is open. */
int view_of_txn(struct txn *txn, struct list *list, struct view **view);

/* A transaction inside that of `outer`. */
int view_begin_inner(struct view *outer, const struct txn_options *options, struct view **view);

/* All of it, or a transaction's share of that. */
struct overlay view_sees(const struct view *view);

/* The newest version, which nobody can find by name. Release the view even after a failure. */
int view_retain_newest(struct fs *fs, struct view **view);

/* Deletes the snapshot. Its view, if it has one, answers -ESTALE from then on. */
int view_delete_snapshot(struct fs *fs, const char *name);

/* The view of the snapshot or mark with this number, if one was made. Gives no reference. */
struct view *view_find_snapshot(struct fs *fs, uint64_t seq);

/* Until its transaction is committed or aborted, or its snapshot deleted. */
static inline bool view_is_open(const struct view *view)
{
    return !list_empty(&view->link);
}

/* Closes the view, if it is still open. For one that may be a step, see ops/ending.h. */
void view_end(struct view *view);

struct view *view_hold(struct view *view);

/* An open view has a reference of its own, unless it is an entry's. */
void view_release(struct view *view);

/* Why a doomed transaction lost, as one sentence. */
void view_explain(const struct view *view, char *text, size_t size);

/* The same, by one of the transaction's accounts. */
void view_explain_by(const struct view *view, const struct account *account, char *text,
                     size_t size);

/* Adds to the `obstacle`, up to a limit. Takes the path over; NULL is -ENOMEM. */
int view_note_obstacle(struct view *view, char *path, pid_t pid);
void view_clear_obstacle(struct view *view);

/* Somebody has changed what the transaction would commit. */
static inline void view_note_change(struct view *view)
{
    view->review.is_outdated = view->review.is_begun;
}
