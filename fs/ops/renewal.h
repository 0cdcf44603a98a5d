/*
 * Giving files the time of the commit, so that make(1) rebuilds what was made of their old
 * contents. They keep their order, so that what was out of date among them stays so.
 *
 * Plain work reads a file's old contents until the run that has changed it commits. If it does,
 * that file is renewed, with all that the run wrote later. Otherwise the times stay, since build
 * tools and git have noted them. So do those of a transaction without PACTFS_YIELDING.
 */
#pragma once

#include "fs/state.h"

struct renewal {
    uint64_t ino;
    struct timespec mtime;
};

typedef ARRAY(struct renewal) renewals;

/* Gives each its new time: now, and a nanosecond more for each that was later. Not for none. */
void renewal_deal_times(renewals *list, struct timespec now);

/* Plain work is opening the file to read it. */
void renewal_note_open(struct fs *fs, uint64_t ino);

/* Just before a transaction commits. A failure ruins it. */
int renewal_carry_out(struct view *view);
