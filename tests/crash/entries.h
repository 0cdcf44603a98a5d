/*
 * What a workload expects of the filesystem's history.
 *
 * 1. Each mark is a state that the model has been in.
 * 2. Where nothing expires and there are no bursts, the list of entries is a part of each state. So
 *    a crash keeps a commit with its entry, or neither.
 * 3. An undo that commits has found what its entry left, and has changed nothing else.
 */
#pragma once

#include "fs/records/history_entry.h"
#include "tests/crash/model.h"

struct workload;

struct entries {
    uint64_t list;     /* a digest of their numbers and states */
    uint64_t marks[3]; /* inventory_of_view() of some of the marks, or 0 */
};

/* All need the mutex. */

int entries_list(struct fs *fs, uint64_t *digest);
int entries_sight(struct fs *fs, uint8_t buffer[READ_BUFFER_BYTES], struct entries *entries);

/* Whether rule 2 applies. */
bool entries_are_exact(const struct workload *w);

/* -ENOENT if there is none. */
int entries_pick(struct workload *w, struct history_entry *entry);

/* The model at each of its marks. Fails the workload, and gives -EUCLEAN, if rule 1 is broken. */
int entries_find_models(struct workload *w, const struct history_entry *entry,
                        const struct model *sides[2]);

/* Just after a recorded commit, with the digest of the names before it. */
void entries_expect_new(struct workload *w, uint64_t before);

/* Changes the committed model in all that the two differ in. */
void entries_take(struct workload *w, const struct model *from, const struct model *to);
