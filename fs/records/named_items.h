/*
 * Named transactions in the catalogue. The id of one is the seq of its base, whose note is its
 * header. Beside its versions and its steps (history_entry.h), its branch has:
 *
 *   CATALOGUE_READ       by inode: one byte, for what has been read of it
 *   CATALOGUE_READ_NAME  by link_hash(): a name that has been looked for, as a link
 */
#pragma once

#include <sys/types.h>

#include "fs/records/schema.h"
#include "pager/branch.h"
#include "pager/catalogue.h"

/* Any read item says that the transaction has found the inode by its names. */
enum named_read {
    READ_ATTRIBUTES = 1,
    READ_DATA = 2,
    READ_LISTING = 4,
    READ_ALL = 7,
    READ_EVERYTHING = 8, /* of the root: all of every inode, for want of room to say which */
};

/*
 * The rest of that byte counts, plus one, the steps that have changed the inode and still stand. It
 * is 0 once anything else has read it, or those are too many.
 */
#define READ_WRITERS_SHIFT 4
#define READ_WRITERS_MAX 15U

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

/* To and from the base. -EIO if its note is malformed. */
void named_header_encode(const struct named_header *header, struct version *base);
int named_header_decode(const struct version *base, struct named_header *header);

/* The first with an id above `after`, or -ENOENT. */
int named_header_next(struct store *store, uint64_t after, struct named_header *header);

/* The last CATALOGUE_STEP or the CATALOGUE_SETTLED; with none, the base in its stead. */
int named_version_last(struct store *store, const struct named_header *header,
                       enum catalogue_kind kind, struct version *version);
