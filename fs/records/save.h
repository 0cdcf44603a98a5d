/*
 * The saves tree: uncommitted work that outlives a crash. It has the items of fs/records/schema.h,
 * and numbers its inodes from the same counter as the files tree.
 *
 *   session --rescue/saving.h--> save --rescue.h--> rescued file --reinstate.h--> the file
 *
 * 1. A save is an inode with no name. It has the file's attributes and inline page, but of its maps
 *    only what the session changed: the rest is the committed file's, which cannot change
 * meanwhile.
 * 2. A rescued file is whole, and has names under copies of its directories (rescued_dirs.h).
 * 3. A page with birth 0 was never in the files tree, and has one owner, though a workspace may
 *    borrow it. Every other page here came from a committed file, with a share (pager/share.h).
 * 4. Only commits that bypass the log change the tree. A read-only store changes it in memory.
 */
#pragma once

#include "fs/state.h"

/* Ample for the drafts that deleting one save or rescued file leaves. */
#define SAVE_ERASE_PAGES 16
#define SAVE_TIME_LIMIT (UINT64_C(1) << 40) /* so that adding a duration cannot overflow */

/* The ITEM_SAVE of a save or a rescued file. */
struct save {
    uint64_t id;            /* its inode number in the saves tree */
    uint64_t pages;         /* that its maps point to */
    int64_t saved, rescued; /* seconds since 1970; `rescued` is 0 while it is a save */
    uint32_t mode;          /* with the set-id bits, which its inode lacks */
    bool is_copy;           /* it came in a backup stream */
    uint64_t ino;           /* of the file */
    uint64_t size;          /* these three are the committed file's, if there was one */
    struct timespec mtime, ctime;
    uint64_t since;          /* none of that file's pages was born later; 0 if unknown */
    uint64_t dir;            /* if there was none: where the session created it; else 0 */
    char name[NAME_MAX + 1]; /* and as what */
};

static inline struct overlay saves_of(const struct fs *fs)
{
    return (struct overlay){.base = &fs->store->saves};
}

void save_encode(const struct save *save, struct item *item);
int save_decode(const struct item *item, struct save *save);

/* The first with an id above `after`, and so the oldest of those; or -ENOENT. */
int save_next(struct store *store, uint64_t after, struct save *save);
int save_find(struct store *store, uint64_t id, struct save *save);

/* The map at this key, and the slots that are holes whatever the committed file has there. */
int save_read_map(struct store *store, struct key key, struct page_map *map, uint64_t *holes);

/* A map of the committed file, with a save's changes laid over it. */
struct merged_map {
    struct key key; /* in the saves tree */
    struct page_map map;
    uint64_t inherited; /* the slots whose pages are still the committed file's */
};

/* Merges the committed file's first map at or after `*at`, and steps past it; or -ENOENT. */
int save_merge_next_map(struct store *store, const struct save *save, struct key *at,
                        struct merged_map *merged);

/* The room for changing `keys` items that lie anywhere in the tree, and adding `bytes`. */
uint64_t save_room(const struct store *store, uint64_t keys, uint64_t bytes);

/* As commit_begin() and commit_end(). The functions below go between these, or in a commit. */
void save_begin_change(struct store *store);
int save_end_change(struct store *store, int err);

int save_put(struct store *store, const struct save *save);
int save_put_item(struct store *store, const struct item *item);
int save_put_map(struct store *store, struct key key, const struct page_map *map, uint64_t holes);

/* Copies the items from `first` to `last` of one inode to the inode `id` of the saves tree. */
int save_copy_items(const struct overlay *from, struct key first, struct key last, uint64_t id);

/* Lets go of these slots' pages, but for those that a commit has just taken over. */
void save_release(struct store *store, const struct page_map *map, uint64_t slots);

/* Deletes every item of the inode, and lets go of its pages. Its entries are the caller's. */
int save_erase(struct store *store, uint64_t id);

/* Reads the items from `first` to `last`, and adds what they take in a node to `*bytes`. */
int save_measure(const struct overlay *sees, struct key first, struct key last, uint64_t *bytes);
