/*
 * The entries of the history. Each is an item of the catalogue, which names two marks or excerpts:
 * the tree before some work, and the tree after it. The steps of a named transaction are entries
 * too, in a book of their own, between its versions.
 *
 * A value is varints, of which the pager reads the first two, and then the command. Format 1 ends
 * there; now a zero byte follows, and the other fields.
 */
#pragma once

#include <sys/types.h>

#include "pager/mark.h"

#define HISTORY_COMMAND_MAX 1024
#define HISTORY_DIRECTORY_MAX 255
#define HISTORY_SAMPLE_BYTES 480
#define HISTORY_HEAVY_PAGES 64 /* contents of this size go before smaller ones */

enum history_state {
    HISTORY_DONE,
    HISTORY_UNDONE,
    HISTORY_PARTLY_UNDONE,
};

struct change_counts {
    uint64_t added, modified, deleted, renamed;
};

/* In pages: the data that only one side has, the most of that in one file, and the two trees. */
struct weight {
    uint64_t before, after, largest, nodes;
};

struct history_entry {
    uint64_t number;
    uint64_t before, after; /* the versions; `after` is 0 while the entry is open */
    int64_t time;           /* when it began, in seconds since 1970, */
    uint64_t millisecond;   /* and within that second */
    uid_t uid;
    bool is_plain;
    enum history_state state;
    uint64_t undone_at;   /* the commit that last gave it its state, or 0; */
    uint64_t undone_when; /* and the milliseconds since 1970 then */
    struct change_counts counts;

    bool is_excerpt;   /* its versions are; and so it has the next three */
    uint64_t latest;   /* the last commit before its last change */
    uint64_t left_out; /* large files that it no longer keeps */
    struct weight weight;

    uint64_t program; /* the same for all entries of one command or turn; or 0 */
    bool continues;   /* it is undone together with the one of that program before it */
    bool is_turn;
    bool is_ongoing;  /* its program went on running after it */
    bool is_quiet;    /* a bare undo passes over it: a log, say */
    bool is_given_up; /* likewise, since all that could be undone of it has been */

    char command[HISTORY_COMMAND_MAX + 1];
    char directory[HISTORY_DIRECTORY_MAX + 1];
    char
        sample[HISTORY_SAMPLE_BYTES]; /* some of its paths, one after another, up to an empty one */
};

static inline void history_entry_set_time(struct history_entry *entry, uint64_t nanoseconds)
{
    entry->time = (int64_t)(nanoseconds / SECOND);
    entry->millisecond = nanoseconds % SECOND / MILLISECOND;
}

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
