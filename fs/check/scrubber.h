/* The state of a scrub, shared by its steps, its walk and its findings. */
#pragma once

#include "fs/check/page_set.h"
#include "fs/check/scrub.h"
#include "pager/catalogue.h"

/* In the order in which they are taken. */
enum scrub_part {
    SCRUB_ROOTS,
    SCRUB_MAP,
    SCRUB_CHECKPOINT,
    SCRUB_TREES, /* the store's own, and then the old versions, to catch what passes to those */
    SCRUB_RECORD,
    SCRUB_OVER,
};

/* A page to verify, and where it was found. */
struct scrub_page {
    struct page_ref ref;
    struct key key;   /* of a node, the least that it may hold; of data, its map's */
    struct key bound; /* of a node */
    uint8_t slot;     /* of data */
    bool is_node, is_leaf;
    bool is_copy; /* one of two, of a node that can be read */
    bool is_bad;
};

struct scrub {
    struct fs *fs;
    const struct scrub_listener *listener; /* during a step; or NULL */
    struct scrub_progress progress;
    int error;      /* once a step has failed, none follows */
    uint64_t start; /* the last commit before the walk */
    struct page_set checked, damaged;
    struct page_set finished; /* nodes, with all that is beneath them */
    uint8_t *buffer;
    unsigned bad_roots;
    ARRAY(uint64_t) bad_map;

    enum scrub_part part;
    struct key listed; /* the catalogue's key of the tree in hand; {0, n} for the store's own */
    struct version version;  /* that one, as of this step */
    char name[NAME_MAX + 1]; /* of its snapshot or its named transaction; or empty */
    struct key cursor, next; /* in it: where this step begins, and ends */
    ARRAY(struct scrub_page) batch;

    /* The damaged nodes of this version. Once it is walked, it is searched for their files. */
    ARRAY(struct scrub_page) lost;
    bool is_naming;
};

/* The other trees hold only lists. */
static inline bool scrub_is_in_files(const struct scrub *scrub)
{
    return tree_may_have(&scrub->version.tree, TREE_FILES) ||
           scrub->version.tree.kind == TREE_SAVES;
}

/* scrub_walk.c */

/* Finds the version in hand again, or the next. False if there is none. */
bool scrub_find_version(struct scrub *scrub);

/* Fills the batch from the cursor on, and sets `next`, which is KEY_LAST at the end. */
int scrub_gather(struct scrub *scrub);

/* The same walk, but for the entries, wherever they can be read. */
int scrub_visit_entries(struct scrub *scrub,
                        void (*visit)(struct scrub *scrub, const struct entry *entry));

/* scrub_findings.c */

/* For a read-only mount, which puts up with damage that would stop another. Lets go of the mutex.
 */
int scrub_report_opening(struct scrub *scrub);

void scrub_report_repairs(struct scrub *scrub, bool repaired);

/* Reports the batch's bad pages, and notes the lost nodes. */
int scrub_report_batch(struct scrub *scrub);

/* Reports the entry if one of those had a part of its file. */
void scrub_report_if_lost(struct scrub *scrub, const struct entry *entry);
