/*
 * The state of one check, and its passes in the order that check.c runs them. Each leaves what it
 * has looked at sound, in drafts, so that the next can use the ordinary tree functions.
 *
 * Damage is reported and dealt with. A pass fails only for want of memory, or if a page that was
 * read once cannot be read again.
 */
#pragma once

#include "fs/check/findings.h"
#include "fs/check/page_set.h"
#include "fs/records/history_entry.h"
#include "fs/records/schema.h"
#include "pager/recovery.h"
#include "pager/snapshot.h"

/* From `floor` up to, not including, `bound`. */
struct key_range {
    struct key floor, bound;
};

#define KEY_RANGE_ALL ((struct key_range){KEY_FIRST, KEY_LAST})

/* A subtree that is sound throughout, or a node that cannot be read. */
struct piece {
    struct key_range range;
    struct page_ref ref;
    unsigned level; /* TREE_ANY_LEVEL for a lost root */
    bool lost;
};

/* Keys of which nothing is known. */
struct gap {
    struct key_range range;
    bool presumed_empty; /* it lies between two leaves that are both known to belong */
};

/* The pages of one map that a version cannot keep. */
struct bad_map {
    struct key key;
    uint64_t slots;
    bool overhangs; /* the file's last page is not zero beyond its size */
};

typedef ARRAY(struct key_range) range_array;
typedef ARRAY(struct piece) piece_array;
typedef ARRAY(struct extent) extent_array;

/*
 * One tree under check: the newest version, a snapshot, a mark, or one of the store's other trees.
 * Arrays are in key order.
 */
struct version {
    struct snapshot snapshot; /* only a snapshot has a name; the others have just a seq */
    struct tree *tree, own_tree;
    uint64_t entry;     /* of a mark: the number of its entry in the history */
    bool is_base;       /* of the named transaction whose id is its seq */
    bool is_dropped;    /* for snapshots_drop() */
    bool is_disposable; /* it is not repaired, so its faults are not reported one by one */
    piece_array pieces;
    ARRAY(struct page *) spent; /* drafts that are in none of the pieces */
    ARRAY(struct gap) gaps;
    range_array uncertain; /* filled with leaves that may be of another version */
    ARRAY(struct bad_map) bad_maps;
    uint64_t nodes; /* that the last walk came to first */
    bool has_lost_nodes, has_odd_items;
    bool has_lost; /* a loss was reported */
};

/* A node that vouches for itself. */
struct found_node {
    struct page_ref ref;
    struct key first, last;
    enum tree_kind kind;
    unsigned level;
};

struct checker {
    const struct check_options *options;
    struct check_result *result;
    struct store *store;
    bool unmountable; /* a mount would refuse the image */
    bool rootless;    /* even the root is guesswork */
    struct rescue rescue;
    uint64_t seed;

    struct version meta, saves, shares, history, branches;
    ARRAY(uint64_t) forgotten;        /* the entries that a repair drops, in order */
    bool branches_lost;               /* a repair drops some named transactions */
    bool history_damaged;             /* some may have gone without trace */
    ARRAY(struct version *) versions; /* the oldest first, so the newest version is last */
    struct table sound_nodes;         /* that a snapshot may share */
    bool scanned;
    ARRAY(struct found_node) found;      /* in order of first key */
    ARRAY(struct key_range) lost_leaves; /* of any version of the files, dropped or not */

    struct page_set structure; /* nodes that were read, and the allocation map */
    struct page_set mentioned; /* whatever anything on the disk points to: never to be written */
    struct page_set reached;   /* by the trees as they now are */
    /* What only snapshots keep: as the meta tree lists it, and as walking them shows. */
    ARRAY(struct dead_extent) dead_listed, dead_walked;
    bool dead_list_damaged;
    /* Owners of pages that `reached` may have already; and those that are not the first. */
    extent_array further, shared;

    uint64_t work_done, work_expected;
};

static inline struct version *checker_newest(const struct checker *checker)
{
    return checker->versions.at[checker->versions.count - 1];
}

static inline bool checker_trusts_map(const struct checker *checker)
{
    return !checker->rootless && !checker->rescue.map_status;
}

static inline bool version_is_saves(const struct version *version)
{
    return version->tree->kind == TREE_SAVES;
}

/* The others hold only accounts. */
static inline bool version_has_files(const struct version *version)
{
    return version->tree->kind == TREE_FILES || version_is_saves(version);
}

/* Any other root was sealed before its snapshot was taken. */
static inline bool version_was_repaired(const struct version *version)
{
    return version->snapshot.name[0] && version->snapshot.root.birth == version->snapshot.seq;
}

static inline bool version_is_damaged(const struct version *version)
{
    return version->has_lost_nodes || version->has_odd_items || version->bad_maps.count ||
           version->uncertain.count;
}

static inline bool range_has(struct key_range range, struct key key)
{
    return !key_less(key, range.floor) && key_less(key, range.bound);
}

static inline int compare_numbers(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

static inline int compare_keys(struct key a, struct key b)
{
    return key_less(b, a) - key_less(a, b);
}

/* Unlike qsort(), these take an empty array, whose pointer is NULL. */
#define array_sort(array, compare)                                                       \
    ((array)->count                                                                      \
         ? qsort((array)->at, (array)->count, sizeof(__typeof__(*(array)->at)), compare) \
         : (void)0)
#define array_search(array, wanted, compare)                                                      \
    ((array)->count ? bsearch(wanted, (array)->at, (array)->count, sizeof(*(array)->at), compare) \
                    : NULL)

/* rootless.c: makes up a root from the log, and later a tree from the nodes that a scan finds. */
int rootless_guess_root(struct device *device, struct root *root);
int rootless_guess_tree(struct checker *checker);

/* survey.c: reads every node, and divides the tree into pieces. */
int survey_version(struct checker *checker, struct version *version);
void survey_forget(struct checker *checker);
/* A copy, since walking on may evict the page. */
int survey_load(const struct tree *tree, struct page_ref ref, unsigned level,
                uint8_t node[PAGE_BYTES]);

/* scan.c: fills `found`, the first time that it is called. */
int scan_for_nodes(struct checker *checker);
/* Fails unless the node leads to the first item, as every root does. */
int scan_find_settings(const struct checker *checker, struct page_ref ref);
/* Calls `visit` for each readable page of `where` that `wanted` accepts, until it is not 0. */
int scan_pages(struct device *device, struct extent where,
               bool (*wanted)(void *context, uint64_t addr),
               int (*visit)(void *context, uint64_t addr, const uint8_t *page), void *context);

/* damaged_tree.c: makes a readable tree of the pieces, and of the leaves found under lost nodes. */
int damaged_tree_reassemble(struct checker *checker, struct version *version);
void damaged_tree_report(struct checker *checker, struct version *version, bool all_leaves_found);
bool damaged_tree_has_gap(const struct version *version, struct key_range range);
bool damaged_tree_is_uncertain(const struct version *version, struct key_range range);
/* Whether whole files may have vanished, so that not even their names are known. */
bool damaged_tree_lost_links(const struct version *version);

/* snapshots.c: fills `versions` and `dead_listed`; later adds the snapshots that the list lost. */
int snapshots_read(struct checker *checker);
int snapshots_recover(struct checker *checker);
/* A mark or a base, for the caller to say which; NULL if out of memory. */
struct version *snapshots_add_disposable(struct checker *checker, uint64_t seq,
                                         struct page_ref root);
/* Takes out those that are dropped. */
void snapshots_drop(struct checker *checker);
void snapshots_sort(struct checker *checker);
void snapshots_clear_version(struct version *version);

/* marks.c: adds the history's marks to `versions`. They are not repaired: their entries go. */
int marks_read(struct checker *checker);
/* Surveys the marks, and forgets the entries of those that have lost nodes. */
int marks_survey(struct checker *checker);
/* Forgets the entries whose marks are damaged, or `all`, and reports what has been forgotten. */
int marks_conclude(struct checker *checker, bool all);
/* Makes the store's history tree anew, of what is left. */
int marks_rebuild(struct checker *checker);

/* branches.c: the same for named transactions, whose bases are added to `versions`. */
int branches_read(struct checker *checker);
int branches_survey(struct checker *checker);
/* Adds what their versions own to `reached` and `further`. With `verify` it reads all of that. */
int branches_walk(struct checker *checker, bool verify);
int branches_conclude(struct checker *checker, bool all);
int branches_rebuild(struct checker *checker);

/*
 * pages.c: fills `dead_walked` and `further`, and `reached` but for the latter. With `verify` it
 * reads the data and judges items.
 */
int pages_walk(struct checker *checker, bool verify);
const struct bad_map *pages_bad_map(const struct version *version, struct key key);

/* accounts.c: holds the allocator's records against the walk. */
void accounts_sort(struct checker *checker);
const struct dead_extent *accounts_listed(const struct checker *checker, uint64_t addr);
bool accounts_all_explained(const struct checker *checker);
int accounts_compare(struct checker *checker);

/* shares.c: fills `shared`, and completes `reached`. Once after each walk. */
int shares_settle(struct checker *checker);
int shares_compare(struct checker *checker);
/* Into the store's shares tree, which must be empty. */
int shares_rebuild(struct checker *checker);
int shares_append(extent_array *extents, struct extent extent);

/* items.c: each item on its own. `home` is where a sound one belongs. */
bool items_judge(const struct checker *checker, const struct version *version,
                 const struct item *item, struct key *home);

/* hierarchy.c: items against each other. */
int hierarchy_check(struct checker *checker, struct version *version);

/* rewrite.c: makes the trees as they now are the image's state. */
int rewrite_image(struct checker *checker, struct problem *problem);
