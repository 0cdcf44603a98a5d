/*
 * Named transactions in the list of branches (pager/branch.h). The id of one is the seq of its
 * base. But for its header, the major part of a key is that id and a kind.
 */
#pragma once

#include <sys/types.h>

#include "fs/records/schema.h"
#include "pager/branch.h"

enum named_kind {
    NAMED_VERSION = 1, /* minor: its seq. The last is what the transaction sees */
    NAMED_SETTLED,     /* likewise, but only one: the base with all that has been committed of it */
    NAMED_STEP,        /* minor: its number. An entry as in history_entry.h, between two versions */
    NAMED_READ,        /* minor: an inode. One byte: what has been read of it */
    NAMED_READ_NAME,   /* minor: link_hash(). A name that has been looked for, as a link */
};

/* Any read item says that the transaction has found the inode by its names. */
enum named_read {
    READ_ATTRIBUTES = 1,
    READ_DATA = 2,
    READ_LISTING = 4,
    READ_ALL = 7,
    READ_EVERYTHING = 8, /* of the root: all of every inode, for want of room to say which */
};

static inline struct key named_key(uint64_t id, enum named_kind kind, uint64_t minor)
{
    return item_key(id, kind, minor);
}

struct named_header {
    uint64_t id;
    struct page_ref base;
    uid_t uid;
    int64_t began;    /* seconds since 1970 */
    bool skips_reads; /* it has snapshot isolation */
    uint64_t steps;   /* the highest number that one has had */
    char name[NAME_MAX + 1];
};

/* What a directory can hold, but for a number, which would be taken for an id. */
bool named_name_is_valid(const char *name);

int named_header_put(struct store *store, const struct named_header *header);
int named_header_decode(const struct item *item, struct named_header *header);

/* The first with an id above `after`, or -ENOENT. */
int named_header_next(struct store *store, uint64_t after, struct named_header *header);

struct named_version {
    uint64_t seq;
    struct tree tree;
    uint64_t pages; /* that it owns */
};

int named_version_put(struct store *store, uint64_t id, enum named_kind kind,
                      const struct named_version *version);

/* The first of that kind with a seq above `after`, or -ENOENT. */
int named_version_next(struct store *store, uint64_t id, enum named_kind kind, uint64_t after,
                       struct named_version *version);

/* The last of that kind, or with none, the base. */
int named_version_last(struct store *store, const struct named_header *header, enum named_kind kind,
                       struct named_version *version);

/* Of either kind, or the base; -EIO if there is none. */
int named_version_find(struct store *store, uint64_t id, uint64_t seq, struct tree *tree);
