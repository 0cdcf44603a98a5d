/*
 * The entries of the history. Each is an item of the catalogue, which names two marks or excerpts:
 * the tree before a commit, or a burst of plain work, and the tree after it (pager/mark.h).
 *
 * The steps of a named transaction are entries too, in a book of their own, between its versions.
 *
 * A value is varints, of which the pager reads the first two, and then the command. Those of format
 * 1 are kept as they were, in the catalogue and in the log. No command has a zero byte, so further
 * fields can follow one.
 */
#pragma once

#include <sys/types.h>

#include "pager/mark.h"

#define HISTORY_COMMAND_MAX 1024

enum history_state {
    HISTORY_DONE,
    HISTORY_UNDONE,
    HISTORY_PARTLY_UNDONE,
};

struct change_counts {
    uint64_t added, modified, deleted, renamed;
};

struct history_entry {
    uint64_t number;
    uint64_t before, after; /* the versions; `after` is 0 while the entry is open */
    int64_t time;           /* seconds since 1970 */
    uid_t uid;
    bool is_plain;
    enum history_state state;
    uint64_t undone_at; /* the commit that last gave it its state, or 0 */
    struct change_counts counts;
    char command[HISTORY_COMMAND_MAX + 1];
};

void history_entry_encode(const struct history_entry *entry, struct item *item);

/* -EIO if it is malformed. */
int history_entry_decode(const struct item *item, struct history_entry *entry);

struct book {
    struct store *store;
    uint64_t named; /* the transaction's id; 0 for the history */
};

static inline struct book history_book(struct store *store)
{
    return (struct book){store, 0};
}

/* These give -ENOENT if there is none. */
int history_entry_find(struct book book, uint64_t number, struct history_entry *entry);
int history_entry_after(struct book book, uint64_t number, struct history_entry *entry);
int history_entry_before(struct book book, uint64_t number, struct history_entry *entry);

/* An entry's `before` or `after`, for reading with the mutex held; or -EIO. */
int history_entry_version(struct book book, uint64_t seq, struct tree *version);

/* Within a commit that bypasses the log. */
int history_entry_put(struct book book, const struct history_entry *entry);

/* As mark_commit(). */
int history_entry_commit(struct store *store, const struct history_entry *entry, bool with_mark);
