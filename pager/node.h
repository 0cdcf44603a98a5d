/*
 * The bytes of one tree node: a header, then slots in key order, with the values packed from the
 * end of the page towards them. In an inner node each value is a page_ref, and each key is the
 * least that the child may hold; the first key is KEY_FIRST, since the parent knows that bound.
 */
#pragma once

#include "pager/page.h"

#define NODE_HEADER_BYTES ((size_t)32)
#define NODE_SLOT_BYTES ((size_t)18)
#define NODE_ROOM (PAGE_BYTES - NODE_HEADER_BYTES)
#define NODE_LEVELS 16

enum tree_kind {
    TREE_FILES = 1,   /* the committed items; snapshots are its past roots */
    TREE_META,        /* the pages that only those past roots keep */
    TREE_SCRATCH,     /* memory that may spill to the image; nothing durable reaches it */
    TREE_SAVES,       /* uncommitted work that outlives a crash; no version has it */
    TREE_SHARES,      /* which data pages have several owners */
    TREE_OLD_HISTORY, /* see upgrade.h */
    TREE_OLD_BRANCHES,
    TREE_BRANCH, /* a fork: as the files tree, whose nodes it may share */
    TREE_CATALOGUE,
};

void node_init(uint8_t *node, enum tree_kind kind, unsigned level);
void node_set_kind(uint8_t *node, enum tree_kind kind);

enum tree_kind node_kind(const uint8_t *node);
unsigned node_level(const uint8_t *node); /* 0 for a leaf */
unsigned node_count(const uint8_t *node);
uint64_t node_birth(const uint8_t *node);
size_t node_used(const uint8_t *node); /* of NODE_ROOM */

struct key node_key(const uint8_t *node, unsigned index);
const uint8_t *node_value(const uint8_t *node, unsigned index, size_t *size);
void node_item(const uint8_t *node, unsigned index, struct item *item);
struct page_ref node_child(const uint8_t *node, unsigned index);

/* The index of the first key that is not less than `key`; the count if there is none. */
unsigned node_search(const uint8_t *node, struct key key);

void node_set_key(uint8_t *node, unsigned index, struct key key);
void node_set_child(uint8_t *node, unsigned index, struct page_ref child);

/* The item must fit. */
void node_insert(uint8_t *node, unsigned index, struct key key, const void *value, size_t size);
void node_remove(uint8_t *node, unsigned index);

/* Moves the items from `index` on to the end of `to`. They must fit. */
void node_move_tail(uint8_t *node, unsigned index, uint8_t *to);

/* Makes the node vouch for itself, so that salvage can find it with no parent to point there. */
void node_stamp(uint8_t *node, uint64_t image_id, uint64_t addr, uint64_t birth);
bool node_is_stamped(const uint8_t *node, uint64_t image_id, uint64_t addr);

/* The low half of the image's id, which is all that a stamp needs: the roots may be gone. */
uint32_t node_image_tag(const uint8_t *node);

/* Whether its keys are all from `floor` up to, not including, `bound`. */
bool node_is_within(const uint8_t *node, struct key floor, struct key bound);

/* Whether the functions above are safe to use on these untrusted bytes. */
bool node_is_valid(const uint8_t *node);
