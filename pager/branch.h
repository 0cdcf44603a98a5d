/*
 * Forks: the versions that the files tree never was.
 *
 * 1. A branch is a line of forks that starts at a base. An excerpt is a line of one, which starts
 *    at the empty tree and commit 0.
 * 2. A fork is sealed by the commit that makes it, and shares all else with the version before. It
 *    owns the nodes and the pointers to data that were born since that one. So nothing dies in a
 *    line: what a fork owns goes when the fork does, unless the next has it too.
 */
#pragma once

#include "pager/store.h"

/* For a base too, since a branch's tree may have nodes of the files tree. */
static inline struct tree branch_tree(struct store *store, struct page_ref root)
{
    return (struct tree){.store = store, .kind = TREE_BRANCH, .root = root};
}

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
