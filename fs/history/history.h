/*
 * Keeping the history. An entry is opened by marking the tree, and closed by marking it again.
 * Around an enrolled transaction both happen with the mutex held, so its entry is durable with it.
 *
 * With HISTORY_ALL, all other commits make up bursts, each of one user's work. A burst ends after
 * a pause, which may be shorter if the next commit is another job's; and whenever somebody needs
 * the history up to date. An entry that changed nothing is dropped.
 */
#pragma once

#include "fs/views/op.h"

/* What people call the modes. It ends with NULL. */
extern const char *const history_mode_names[];

/* At opening. Closes the entry that a crash left open. */
void history_load(struct fs *fs);

/* Makes the transaction's commit an entry. A long command is cut; NULL leaves it as it is. */
void history_enrol(struct view *view, const char *command);

/* Before any change, and before a transaction's commit. Both may let go of the mutex. */
void history_expect_change(const struct op *op);
void history_expect_commit(const struct view *view);

/* Older entries give way for this, or `undo` would pass over the op and take one of them back. */
uint64_t history_room_to_record(const struct op *op);

/* After -ENOSPC with nothing left to give way: whether to try the commit again, unrecorded. */
bool history_do_without(struct view *view);

/* The txn layer's hooks. */
int history_before_commit(struct txn *txn);
void history_after_commit(struct txn *txn, int err);

/* For an undo that had nothing to change, and so never came to those. */
void history_note_undo(const struct view *view);

/* Whether a plain commit by that process would join the open burst. */
bool history_goes_on(struct fs *fs, uid_t uid, pid_t pid);

/* Closes the open entry, if there is one. Failing, it leaves it open. */
void history_close(struct fs *fs);

/* Closes a burst that is over. Returns when to call it again, or NEVER. */
uint64_t history_tend(struct fs *fs);

/* Open entries are nobody's to see. */
static inline bool history_shows(const struct history_entry *entry, uid_t uid, bool sees_all)
{
    return entry->after && (sees_all || entry->uid == uid);
}
