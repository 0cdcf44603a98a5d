/*
 * The bytes of the redo log: a ring of pages, holding records that each fill whole pages.
 *
 * 1. A position counts pages since the image was made, so a record from an earlier lap of the
 *    ring never passes for a new one.
 * 2. A record holds the changes of all the commits that shared a sync. It counts whole or not at
 *    all.
 * 3. A record is written only after the one before it is durable. So only the last can be torn,
 *    and a sound record after a bad one proves damage.
 * 4. Each new data page that a record points to is either logged in it, or was written before the
 * same sync. The record vouches for the latter by their checksums.
 */
#pragma once

#include "pager/map.h"
#include "pager/root.h"

#define LOG_HEADER_BYTES ((size_t)64)
#define LOGGED_PAGE_BYTES (8 + PAGE_BYTES)
#define LOG_CHANGE_MAX (32 + VALUE_MAX)

struct log_record {
    uint64_t position;
    uint64_t first_seq, last_seq; /* the commits it holds */
    uint64_t next_id;
    uint32_t change_bytes, logged_pages;
    uint8_t *bytes; /* the header, the changes, the data pages, and zeros up to a whole page */
};

enum change_kind {
    CHANGE_PUT = 1,
    CHANGE_DELETE,
    CHANGE_MAP,  /* the value is a map_patch; a page with a birth there is shared, not new */
    CHANGE_MARK, /* these two put an item in the catalogue: see mark.h */
    CHANGE_ENTRY,
};

#define LOG_MARK_MAJOR 0
#define LOG_ENTRY_MAJOR 1

struct change {
    enum change_kind kind;
    struct key key;
    const uint8_t *value;
    size_t size;
};

static inline bool change_is_to_files(const struct change *change)
{
    return change->kind <= CHANGE_MAP;
}

static inline uint64_t log_record_pages_max(const struct root *root)
{
    return root->log_pages / 4;
}

uint64_t log_record_pages(const struct log_record *record);

/* The caller sees to it that `bytes` has room. All changes come before the first page. */
void log_add_change(struct log_record *record, const struct change *change);
void log_add_page(struct log_record *record, uint64_t addr, const uint8_t *page);

struct reader log_changes(const struct log_record *record);
int log_next_change(struct reader *changes, struct change *change);
const uint8_t *log_page(const struct log_record *record, uint32_t index, uint64_t *addr);

/* Fills in the header and writes the record at its position. */
int log_write(struct device *device, const struct root *root, const struct log_record *record);

/* For salvage without a root: whether a record seems to start in this page, and which. */
bool log_peek(const uint8_t *page, uint64_t *image_id, uint64_t *position);

/* `bytes` must hold the largest record. -ENOENT if no sound record starts at `position`. */
int log_read(struct device *device, const struct root *root, uint64_t position,
             struct log_record *record);
