/*
 * Branches: lines of versions that fork from the files tree, and that the newest version never
 * sees.
 *
 * 1. A branch starts at a base, which is kept as a snapshot is (deaths.h). The list of branches has
 *    it at {0, seq}: a root, and then what the layers above have to say. All other keys are theirs.
 * 2. A version is sealed by the commit that makes it, and shares all else with the one before. It
 *    owns the nodes and the pointers to data that were born since that one. So nothing dies in a
 *    branch: what a version owns goes when the version does, unless the next has it too.
 * 3. Only commits that bypass the log change any of this.
 */
#pragma once

#include "pager/store.h"

#define BASE_MAJOR 0

static inline struct key branch_base_key(uint64_t seq)
{
    return (struct key){BASE_MAJOR, seq};
}

/* For a base too, since a branch's tree may have nodes of the files tree. */
static inline struct tree branch_tree(struct store *store, struct page_ref root)
{
    return (struct tree){.store = store, .kind = TREE_BRANCH, .root = root};
}

/* Sets the store's `newest_base`. */
int branch_load(struct store *store);

/* Each of these may be NULL. An error ends the walk. */
struct branch_visitor {
    /* A node of an earlier version, which is not entered. */
    int (*older)(void *context, struct page_ref ref);
    int (*item)(void *context, const struct item *item);
    /* After all that is beneath it. */
    int (*node)(void *context, struct page_ref ref);
    void *context;
    bool skips_damage;
};

/* Visits the nodes that were born after `since`, and the items of those that are leaves. */
int branch_walk(const struct tree *version, uint64_t since, const struct branch_visitor *visitor);

/* 1 if the version has that very node, 0 if not. */
int branch_has_node(const struct tree *version, struct page_ref ref);

/* The slots of the map whose very pointers the version has too. */
int branch_same_slots(const struct tree *version, struct key key, const struct page_map *map,
                      uint64_t *slots);

/* The pages that it owns. What cannot be read is left out. */
uint64_t branch_count(const struct tree *version, uint64_t since);

/*
 * Within a commit: lets go of what it owns and `next`, which may be NULL, lacks. Returns how many
 * pages that is. What cannot be read stays, for fsck to free.
 */
uint64_t branch_free(const struct tree *version, uint64_t since, const struct tree *next);
