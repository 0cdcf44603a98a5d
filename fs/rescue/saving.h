/*
 * Saving the uncommitted work of sessions. No data is copied: the workspace's pages become the
 * save's, and the workspace borrows them until its commit takes them back and deletes the save.
 * Each save is a commit, which the next sync makes durable with a checkpoint.
 *
 * With the filesystem's `commits_appends`, a session that has only appended commits instead of
 * being saved, since a restarted server would write to its log before anybody applied the save.
 */
#pragma once

#include "fs/views/session.h"

/* The id of the session's save, or 0. */
static inline uint64_t session_save_id(const struct session *session)
{
    const struct workspace *workspace = &session->txn->workspace;
    return workspace->lenders.count ? workspace->lenders.at[0] : 0;
}

/*
 * Saves what has changed since the last time. It does nothing for a file with no name, nor for a
 * session that is left half changed. After -ENOSPC, or damage, the last save stands.
 */
int session_save(struct session *session, enum room room);

/* Saves each that has had changes for at least `age`. Logs each failure, and returns the last. */
int session_save_all(struct fs *fs, uint64_t age);

/* Saves again where that frees pages which have been overwritten or cut off. Whether it did. */
bool session_save_free_superseded(struct fs *fs);

/* As session_save_all(), but makes room if need be, which lets go of the mutex. */
int session_save_for_closing(struct fs *fs);

/*
 * Rolls back whatever is uncommitted. A killed writer's work is meant to go, and takes its save
 * along. After any other failure the save is rescued.
 */
void session_end(struct session *session);
