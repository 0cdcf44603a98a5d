/*
 * The history, as the rest of the filesystem meets it. An enrolled transaction's entry is the whole
 * tree before and after, and is durable with its commit. With HISTORY_ALL, every other commit is
 * recorded under the command that made it, and those entries keep only what they changed.
 *
 *   process, actors      who is at work
 *   journal, filing      from commits to entries; recorder says when
 *   excerpts, entries    what an entry keeps
 *   index, next          finding one
 *   limits, thinning     making room
 */
#pragma once

#include "fs/views/op.h"

struct session;

/* What people call the modes. It ends with NULL. */
extern const char *const history_mode_names[];

/* Opening closes the entry that a crash left open. */
void history_load(struct fs *fs);
void history_unload(struct fs *fs);

/* Makes the transaction's commit an entry. A long command is cut; NULL leaves it as it is. */
void history_enrol(struct view *view, const char *command);

/* Before any change, and before a transaction's commit. Both may let go of the mutex. */
void history_expect_change(const struct op *op);
void history_expect_commit(const struct view *view);

/* Whether a file that is being written should commit before it loses its last name. */
bool history_wants_as_it_stands(const struct op *op, const struct session *session);

/* Whether the process only refreshes git's index. May let go of the mutex. */
bool history_is_refresher(struct fs *fs, pid_t pid);

/* Older entries give way for this, or `undo` would pass over the op and take one of them back. */
uint64_t history_room_to_record(const struct op *op);

/* After -ENOSPC with nothing left to give way: whether to try the commit again, unrecorded. */
bool history_do_without(struct view *view);

/* The txn layer's hooks. */
int history_before_commit(struct txn *txn);
void history_after_commit(struct txn *txn, int err);

/* For an undo that had nothing to change, and so never came to those. */
void history_note_undo(const struct view *view);

/* Puts all work so far into entries, as far as there is room. */
void history_close(struct fs *fs);

/*
 * The same, for a process that asks about the history; or with `only_pactfs`, that does something
 * else which tells as much if it is the command. May let go of the mutex.
 */
void history_close_for(struct fs *fs, pid_t pid, bool only_pactfs);

/* As actors_take_turn(). May let go of the mutex. */
int history_take_turn(struct fs *fs, pid_t pid, unsigned levels, const char *label);

/* Returns when to call it again, or NEVER. May let go of the mutex. */
uint64_t history_tend(struct fs *fs);

/* The open entry is nobody's to see. */
static inline bool history_shows(const struct history_entry *entry, uid_t uid, bool sees_all)
{
    return entry->after && (sees_all || entry->uid == uid);
}
