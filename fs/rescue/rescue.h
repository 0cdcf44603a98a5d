/*
 * Rescued files: what saves become once their sessions are gone. Rescuing copies no data. The maps
 * that the session had not changed are copied from the committed file, and share its pages.
 *
 * A save that cannot be rescued, for damage or lack of room, stays as a leftover for the next
 * opening. Should its file change meanwhile, it is dropped then.
 */
#pragma once

#include "fs/records/save.h"

#define RESCUE_NAMES_MAX 32 /* of a file with hard links */

/* At opening, before anything else changes. Logs what it finds. May let go of the mutex. */
void rescue_all(struct fs *fs);

/* Ends the save of a session that has been rolled back: by rescuing it, if `wanted`. */
void rescue_settle(struct fs *fs, uint64_t id, bool wanted);

/* Deletes a rescued file or a leftover, as a commit. -EBUSY while a workspace borrows from it. */
int rescue_discard(struct fs *fs, uint64_t id);

/* For the workspaces of transactions. */
repay_fn rescue_repay;

/* Whether a session has this save, or a transaction is applying this rescued file. */
bool rescue_is_lent(struct fs *fs, const struct save *save);

/* The time of the rescue was rounded down, so this is a second more. */
static inline int64_t rescue_expiry(const struct save *save, uint64_t age)
{
    return save->rescued + (int64_t)divide_up(age, SECOND) + 1;
}

/* Discards the files rescued `age` ago or more. Returns when to call it again, or NEVER. */
uint64_t rescue_expire(struct fs *fs, uint64_t age);
