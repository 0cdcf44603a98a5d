/* The state of a scrub, shared by its steps, its walk and its findings. */
#pragma once

#include "fs/check/page_set.h"
#include "fs/check/scrub.h"
#include "pager/snapshot.h"

/* In the order in which they are taken. Old versions come last, to catch what passes to them. */
enum scrub_part {
    SCRUB_ROOTS,
    SCRUB_MAP,
    SCRUB_CHECKPOINT,
    SCRUB_NEWEST,
    SCRUB_SAVES,
    SCRUB_META_LIST,
    SCRUB_SHARES_LIST,
    SCRUB_HISTORY_LIST,
    SCRUB_BRANCHES_LIST,
    SCRUB_SNAPSHOTS,
    SCRUB_NAMED,
    SCRUB_MARKS,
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
    bool is_bad;
};

struct scrub {
    struct fs *fs;
    const struct scrub_listener *listener; /* during a step; or NULL */
    struct scrub_progress progress;
    int error;         /* once a step has failed, none follows */
    uint64_t start;    /* the last commit before the walk */
    uint64_t last_seq; /* no version that is made later has anything to add */
    struct page_set checked, damaged;
    struct page_set finished; /* nodes, with all that is beneath them */
    uint8_t *buffer;
    unsigned bad_roots;
    ARRAY(uint64_t) bad_map;

    enum scrub_part part;
    struct key listed; /* where the list of such versions has the one in hand */
    struct tree tree;  /* that one, as of this step */
    char name[SNAPSHOT_NAME_MAX + 1];
    struct key cursor, next; /* in it: where this step begins, and ends */
    ARRAY(struct scrub_page) batch;

    /* The damaged nodes of this version. Once it is walked, it is searched for their files. */
    ARRAY(struct scrub_page) lost;
    bool is_naming;
};

/* scrub_walk.c */

/* Finds the version in hand again, or the next. False if the part has no more. */
bool scrub_find_version(struct scrub *scrub);

/* Fills the batch from the cursor on, and sets `next`, which is KEY_LAST at the end. */
int scrub_gather(struct scrub *scrub);

/* The same walk, but for the entries, wherever they can be read. */
int scrub_visit_entries(struct scrub *scrub,
                        void (*visit)(struct scrub *scrub, const struct entry *entry));

/* scrub_findings.c */

void scrub_report_repairs(struct scrub *scrub, bool repaired);

/* Reports the batch's bad pages, and notes the lost nodes. */
int scrub_report_batch(struct scrub *scrub);

/* Reports the entry if one of those had a part of its file. */
void scrub_report_if_lost(struct scrub *scrub, const struct entry *entry);
