/*
 * Copy-on-write B+trees: the page directory, and every other ordered map.
 *
 * 1. A node with an address is never changed. Changing it makes a draft: a copy in memory, which
 *    its parent, a draft too, points to directly.
 * 2. Sealing gives each draft an address and a checksum, children first. A copy of a sealed tree's
 *    root is therefore a version of it that stays as it is.
 * 3. No node is empty. A change that fails leaves the tree as it was.
 * 4. Unless the store is full, sealing gives a node a second copy if nothing else could tell what
 * it held: any node of the catalogue, and an inner node of a fork.
 *
 * Items are copied in and out, so there are no cursors to go stale. Damage is -EIO.
 */
#pragma once

#include "pager/cache.h"
#include "pager/node.h"

struct store;

struct tree {
    struct store *store;
    enum tree_kind kind;
    struct page_ref root;
    uint64_t nodes, drafts;
    uint64_t objects; /* items with key_is_object(); 0 if they have not been counted */
    bool broken;      /* holds part of a commit, and so must not be read */
};

static inline bool tree_is_empty(const struct tree *tree)
{
    return !tree->root.addr && !tree->root.draft;
}

static inline bool tree_may_have(const struct tree *tree, enum tree_kind node)
{
    return node == tree->kind || (node == TREE_FILES && tree->kind == TREE_BRANCH);
}

/* -ENOENT if there is none. */
int tree_get(const struct tree *tree, struct key key, struct item *item);

/* The first item from `from` up to and including `last`, or -ENOENT. */
int tree_seek(const struct tree *tree, struct key from, struct key last, struct item *item);

/* The last item from `from` down to and including `first`, or -ENOENT. */
int tree_seek_back(const struct tree *tree, struct key from, struct key first, struct item *item);

int tree_put(struct tree *tree, struct key key, const void *value, size_t size);

/* Deleting what is not there is no error. */
int tree_delete(struct tree *tree, struct key key);

/* After a failure some drafts remain, and the tree holds the same items. */
int tree_seal(struct tree *tree);

/* Sets `nodes`, reading only the inner ones. A subtree that cannot be read counts as one node. */
void tree_count_nodes(struct tree *tree);

/* Frees the drafts, and the pages too if the tree is scratch. Leaves it empty. */
void tree_destroy(struct tree *tree);

/*
 * Moves `*key` to the first key from there on that only one of the trees has, or that has other
 * values in them; -ENOENT if there is none. Subtrees that they share are not read. Rewritten nodes
 * may hold any number of equal items, so it uses up `*steps`; -EAGAIN to go on from `*key`.
 */
int tree_seek_difference(const struct tree *a, const struct tree *b, struct key *key,
                         uint64_t *steps);

/* The same in one go, and up to `last`. */
int tree_seek_difference_until(const struct tree *a, const struct tree *b, struct key *key,
                               struct key last);

/* The way from the root to the leaf where a key belongs. */
struct tree_path {
    unsigned height; /* 0 in an empty tree */
    struct tree_step {
        struct page *page;
        struct page_ref ref;
        unsigned index;   /* of the child taken; in the leaf, of the first key not less */
        struct key floor; /* no key under this node is less, */
        struct key bound; /* and every one is less than this */
    } step[NODE_LEVELS];  /* by level, so the leaf comes first */
};

/* The leaves that were last searched, since the next search is mostly nearby. */
struct tree_fingers {
    struct tree_finger {
        uint64_t epoch; /* of the cache */
        enum tree_kind kind;
        struct page_ref root;
        struct tree_step leaf;
    } at[8];
    unsigned oldest;
};

#define TREE_ANY_LEVEL NODE_LEVELS

/* For code that walks nodes itself. The pages hold for as long as cache.h says. */
int tree_load(const struct tree *tree, struct page_ref ref, unsigned level, struct page **page);
int tree_descend(const struct tree *tree, struct key key, struct tree_path *path);
bool tree_path_found(const struct tree_path *path, struct key key);

/* The step from an inner node to one of its children, which is still to be loaded. */
struct tree_step tree_step_down(const struct tree_step *parent, unsigned index);

/* Where a walk is. */
struct tree_place {
    struct page_ref ref;
    struct key floor, bound;
    unsigned level;                 /* of the root, TREE_ANY_LEVEL until it has been read */
    const struct tree_place *above; /* NULL at the root */
    const uint8_t *node;            /* NULL before it has been read, and if it is damaged */
};

#define TREE_PASS 1

/* Each may be NULL, and may read any tree. An error from one ends the walk. */
struct tree_walker {
    /* Before a node is read. TREE_PASS leaves the node out. */
    int (*enter)(void *context, const struct tree_place *at);
    int (*item)(void *context, const struct tree_place *at, const struct item *item);
    /* After all that is beneath the node, also if that is damaged. */
    int (*leave)(void *context, const struct tree_place *at);
};

/* In key order. Damage does not end it. */
int tree_walk(const struct tree *tree, const struct tree_walker *walker, void *context);
