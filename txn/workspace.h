/*
 * A workspace holds changes that are not committed, and an overlay reads through them.
 *
 * The changes lie in a scratch tree, which spills to the image when memory is short. Data goes
 * straight to free pages, which the workspace owns until a commit hands them to the store.
 *
 * It may also point to pages that it borrows from a lender in the saves tree. Those are the live
 * ones. It neither overwrites nor frees them, and its commit takes them over and ends the lenders.
 *
 * And it may share committed pages, which are the ones with a birth. It has a hold on each.
 */
#pragma once

#include "pager/store.h"

#define WORKSPACE_VALUE_MAX (VALUE_MAX - 1)

enum edit_kind {
    EDIT_PUT,
    EDIT_DELETE,
    EDIT_PATCH, /* changes part of a value, so that it merges with what others commit */
    EDIT_MAP,   /* a map_patch */
};

struct edit {
    enum edit_kind kind;
    struct item item;
};

/*
 * Applies `patch` to `onto`: a whole value, or an earlier patch. Only the caller knows the bytes.
 */
typedef int merge_fn(struct item *onto, bool onto_is_patch, const struct item *patch);

struct workspace;

/* Deletes the lenders of a workspace that is committing, with the pages that are still theirs. */
typedef int repay_fn(struct workspace *workspace);

struct workspace {
    struct tree tree;
    merge_fn *merge;
    uint64_t changes;      /* counts calls that changed it */
    uint64_t edits, bytes; /* that may need room in the store's tree */
    uint64_t promised;     /* its part of the store's */
    uint64_t pages;        /* of data that it owns or borrows */
    uint64_t shared;       /* and that it shares */

    ARRAY(uint64_t) lenders; /* only the layer above knows what these numbers mean */
    repay_fn *repay;
    bool saved;          /* workspace_note_saved() was called, and since then: */
    struct tree unsaved; /* the keys whose edits have changed */
    uint64_t superseded; /* the borrowed pages that it has stopped pointing to */
};

void workspace_init(struct workspace *workspace, struct store *store, merge_fn *merge);

/* Forgets every change, frees the data pages that it still owns, and drops its holds. */
void workspace_clear(struct workspace *workspace);

int workspace_put(struct workspace *workspace, struct key key, const void *value, size_t size);
int workspace_delete(struct workspace *workspace, struct key key);
int workspace_patch(struct workspace *workspace, const struct item *patch);

/* Writes `count` whole pages to the map's slots from `first` on. */
int workspace_write(struct workspace *workspace, struct key key, unsigned first, unsigned count,
                    const uint8_t *bytes);
int workspace_punch(struct workspace *workspace, struct key key, uint64_t slots);

/* Shares the pages in these slots, which must be among workspace_sharable(). */
int workspace_share(struct workspace *workspace, struct key key, const struct page_map *from,
                    uint64_t slots);

/* Those of the slots whose pages are committed, and not dead. */
uint64_t workspace_sharable(const struct workspace *workspace, const struct page_map *from,
                            uint64_t slots);

/* Shares the pages in these slots where it can, and writes copies of the others. */
int workspace_copy(struct workspace *workspace, struct key key, const struct page_map *from,
                   uint64_t slots);

/* Its patch for a map; an empty one if there is none. */
int workspace_map(const struct workspace *workspace, struct key key, struct map_patch *patch);

int workspace_add_lender(struct workspace *workspace, uint64_t lender, repay_fn *repay);
bool workspace_has_lender(const struct workspace *workspace, uint64_t lender);

/* For one that it has borrowed nothing from. */
void workspace_drop_lender(struct workspace *workspace, uint64_t lender);

/* Points these slots at a lender's pages. */
int workspace_borrow(struct workspace *workspace, struct key key, const struct page_map *from,
                     uint64_t slots);

/* A lender has just been given all of its pages. */
void workspace_note_saved(struct workspace *workspace);

/* Within its commit: makes the borrowed pages its own, which is to say no longer live. */
int workspace_take_over(struct workspace *workspace);

/* Repeats the changes of `from`, without taking over its pages. */
int workspace_absorb(struct workspace *workspace, const struct workspace *from);

/* Repeats them, takes its pages over, and leaves it empty. A failure leaves both half changed. */
int workspace_merge(struct workspace *workspace, struct workspace *from);

/* The first edit from `from` up to and including `last`, or -ENOENT. */
int workspace_seek(const struct workspace *workspace, struct key from, struct key last,
                   struct edit *edit);

#define OVERLAY_LAYERS 19

/* A version of the store as it looks with some workspaces laid over it, the last on top. */
struct overlay {
    const struct tree *base;
    unsigned count;
    const struct workspace *layer[OVERLAY_LAYERS];
};

/* As tree_get() and tree_seek(). */
int overlay_get(const struct overlay *overlay, struct key key, struct item *item);
int overlay_seek(const struct overlay *overlay, struct key from, struct key last,
                 struct item *item);

/* A map that is not there is all holes. */
int overlay_map(const struct overlay *overlay, struct key key, struct page_map *map);

/* As tree_seek_difference_until(). */
int overlay_seek_difference(const struct overlay *a, const struct overlay *b, struct key *key,
                            struct key last);

static inline struct overlay overlay_beneath(const struct overlay *overlay)
{
    struct overlay beneath = *overlay;
    beneath.count--;
    return beneath;
}
