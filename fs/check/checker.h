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
#include "fs/records/schema.h"
#include "pager/catalogue.h"
#include "pager/recovery.h"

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
    bool has_bad_copy; /* of a leaf */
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

/* One tree under check: a version, or one of the store's own trees. Arrays are in key order. */
struct checked {
    struct version listed; /* the store's own trees have only a seq */
    struct tree *tree;
    char *name;               /* of a snapshot, or of a base's named transaction */
    uint64_t entry;           /* of the history, that it is a side of */
    struct checked *newer;    /* of a past state: the next, or the newest version */
    struct checked *previous; /* of a fork in a branch: the version that it follows */
    struct checked *partner;  /* that one; of a base, its head; else the other side of its entry */
    struct checked *base;     /* of any version of a named transaction */
    struct checked *head, *settled; /* of a base: the ends of its two lines */
    bool was_repaired;              /* of a past state: it may lack pages that its seq keeps */
    bool is_astray;                 /* of a fork: it breaks the rules of branch.h */
    bool is_rewritten;
    bool steps_are_damaged, steps_have_lost; /* of a base: about all its quiet versions */

    piece_array pieces;
    ARRAY(struct page *) spent; /* drafts that are in none of the pieces */
    ARRAY(uint64_t) bad_copies; /* of nodes whose other copy serves */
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
    struct damage damage;
    uint64_t seed;

    struct checked newest, saves, meta, shares, catalogue;
    ARRAY(struct checked *) versions; /* all that the catalogue lists, in order of seq */
    ARRAY(struct checked *) trunk;    /* the past states among those, and then the newest */
    struct store_tally tally;         /* as it should be */
    uint64_t struck;                  /* a bit for each fault that has cost the catalogue items */
    bool has_guessed;                 /* at the leaves of the files tree, in any version */
    uint64_t shelter;                 /* the inode that all versions give lost+found, or 0 */
    time_t now;                       /* likewise, for the inodes that are made up */
    struct table sound_nodes;         /* that a version may share */
    bool scanned;
    ARRAY(struct found_node) found;      /* in order of first key */
    ARRAY(struct key_range) lost_leaves; /* of any version of the files, dropped or not */

    struct page_set structure; /* nodes that were read, and the allocation map */
    struct page_set mentioned; /* whatever anything on the disk points to: never to be written */
    struct page_set reached;   /* by the trees as they now are */
    /* What only past states keep: as the meta tree lists it, and as walking them shows. */
    ARRAY(struct dead_extent) dead_listed, dead_walked;
    bool dead_list_damaged;
    /* Owners of pages that `reached` may have already; and those that are not the first. */
    extent_array further, shared;

    uint64_t work_done, work_expected;
};

static inline bool checker_trusts_map(const struct checker *checker)
{
    return !checker->rootless && !checker->damage.map_status;
}

static inline bool version_is_saves(const struct checked *version)
{
    return version->tree->kind == TREE_SAVES;
}

/* The others hold only accounts. */
static inline bool version_has_files(const struct checked *version)
{
    return tree_may_have(version->tree, TREE_FILES) || version_is_saves(version);
}

static inline bool version_is_fork(const struct checked *version)
{
    return version->tree->kind == TREE_BRANCH;
}

static inline bool version_is_excerpt(const struct checked *version)
{
    return version->listed.kind == CATALOGUE_EXCERPT;
}

static inline bool version_is_of_history(const struct checked *version)
{
    return version->listed.kind == CATALOGUE_MARK || version_is_excerpt(version);
}

/* The faults of these are not reported one by one: people do not work in them. */
static inline bool version_is_quiet(const struct checked *version)
{
    return version_is_of_history(version) ||
           (version->base && (version == version->base || version != version->base->head));
}

/* Forks that may share nodes have the same number. */
static inline uint64_t version_line(const struct checked *version)
{
    return version_is_excerpt(version) ? version->listed.seq : version->listed.branch;
}

/* A fork owns what was born after this commit. */
static inline uint64_t version_since(const struct checked *version)
{
    return version->previous ? version->previous->listed.seq : 0;
}

/* Of what the node points to; or with NULL, of the root. */
static inline uint64_t version_latest_birth(const struct checked *version,
                                            const struct tree_place *node)
{
    return node && node->ref.addr ? node->ref.birth : version->listed.seq;
}

static inline bool version_is_damaged(const struct checked *version)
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
#define array_search(array, wanted, compare)                                                       \
    ((array)->count                                                                                \
         ? bsearch(wanted, (array)->at, (array)->count, sizeof(__typeof__(*(array)->at)), compare) \
         : NULL)

/* rootless.c: makes up a root from the log, and later a tree from the nodes that a scan finds. */
int rootless_guess_root(struct device *device, struct root *root);
int rootless_guess_tree(struct checker *checker);

/* survey.c: reads every node, and divides the tree into pieces. */
int survey_version(struct checker *checker, struct checked *version);
void survey_forget(struct checker *checker);
/* Adds to the pieces. */
int survey_subtree(struct checker *checker, struct checked *version, struct page_ref ref);
/* Whether a version of another line has been found to have the node. */
bool survey_is_foreign(const struct checker *checker, const struct checked *version, uint64_t addr);

/* scan.c: fills `found`, the first time that it is called. */
int scan_for_nodes(struct checker *checker);
/* Fails unless the node leads to the first item, as every root does. */
int scan_find_settings(const struct checker *checker, struct page_ref ref);
/* Calls `visit` for each readable page of `where` that `wanted` accepts, until it is not 0. */
int scan_pages(struct device *device, struct extent where,
               bool (*wanted)(void *context, uint64_t addr),
               int (*visit)(void *context, uint64_t addr, const uint8_t *page), void *context);

/* damaged_tree.c: makes a readable tree of the pieces, and of the leaves found under lost nodes. */
int damaged_tree_reassemble(struct checker *checker, struct checked *version);
void damaged_tree_report(struct checker *checker, struct checked *version, bool all_leaves_found);
bool damaged_tree_has_gap(const struct checked *version, struct key_range range);
/* Leaves out the gaps that are presumed to be empty. */
bool damaged_tree_has_real_gap(const struct checked *version, struct key_range range);
bool damaged_tree_is_uncertain(const struct checked *version, struct key_range range);
/* Whether whole files may have vanished, so that not even their names are known. */
bool damaged_tree_lost_links(const struct checked *version);

/* versions.c: fills `versions`, and after a rescue has redone the log, adds the marks of that. */
int versions_read(struct checker *checker);
int versions_add_redone(struct checker *checker);
/* Judges all else that the catalogue holds, and fills `trunk`. */
int versions_read_notes(struct checker *checker);
void versions_clear(struct checked *version);

/* fill.c: gives a version what its partner has of the files that it has lost. */
int fill_gaps(struct checker *checker, struct checked *version);
/* Gives the map's pointers that birth, except those to the pages that `older` has there. */
void fill_renew_map(struct item *item, const struct page_map *older, uint64_t birth);

/*
 * pages.c: fills `dead_walked` and `further`, and `reached` but for the latter. With `verify` it
 * reads the data and judges items.
 */
int pages_walk(struct checker *checker, bool verify);
const struct bad_map *pages_bad_map(const struct checked *version, struct key key);

/* accounts.c: holds the allocator's records against the walk. */
int accounts_read(struct checker *checker);
bool accounts_all_explained(const struct checker *checker);
int accounts_compare(struct checker *checker);

/* shares.c: fills `shared`, and completes `reached`. Once after each walk. */
int shares_settle(struct checker *checker);
int shares_compare(struct checker *checker);
/* Into the store's shares tree, which must be empty. */
int shares_rebuild(struct checker *checker);
int shares_append(extent_array *extents, struct extent extent);

/* items.c: each item on its own. `home` is where a sound one belongs. */
bool items_judge(const struct checker *checker, const struct checked *version,
                 const struct item *item, struct key *home);

/* hierarchy.c: items against each other. */
int hierarchy_check(struct checker *checker, struct checked *version);

/* rewrite.c: makes the trees as they now are the image's state. */
int rewrite_image(struct checker *checker, struct problem *problem);
/* Keeps all that is mentioned from being allocated. */
int rewrite_protect(struct checker *checker);
