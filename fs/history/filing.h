/*
 * Making the journal's records into entries. A command, or a turn, has one entry, which grows
 * while that runs. It gets a new one:
 *
 * 1. before it changes a file again that it has left alone for a second, so that no version which
 *    has stood is lost; but not within a turn;
 * 2. before it changes a file again that somebody else has changed meanwhile;
 * 3. after a pause in the work of a program that goes on running, such as between two saves.
 *
 * Such entries are parts of one command, and undone together, except after a pause in case 1.
 * What a running program appends, or writes to a file that it keeps open, goes into one *quiet*
 * entry beside those.
 */
#pragma once

#include "fs/state.h"

/*
 * Files the oldest segment, if any, and drops it. After the last it lets go of the entries that can
 * grow no more. After -ENOSPC the work is in memory still, and the next call stores it.
 */
int filing_take_segment(struct fs *fs);

/* Whether all the journal's work is of commands that have finished. */
bool filing_is_settled(struct fs *fs);

/* No more is added to that entry; with 0, to any. */
void filing_close(struct fs *fs, uint64_t number);

/* For an entry that the process makes in some other way: it is a part of its turn, if any. */
void filing_join_turn(struct fs *fs, pid_t pid, struct history_entry *entry);
