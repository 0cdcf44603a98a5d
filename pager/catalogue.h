/*
 * The catalogue lists every durable version but the newest, and holds what the layers above have to
 * say about them. It is a tree with two copies of each node, so one bad page costs it nothing.
 *
 * 1. A version is known by its seq: the commit that made it. A commit makes at most one.
 * 2. Snapshots, bases and marks are past states of the files tree, and keep pages by birth and
 *    death (deaths.h). The other kinds are forks, and own what is new in them (branch.h).
 * 3. Only commits that bypass the log change the catalogue, except through mark_commit().
 * 4. The store's tally follows every change that the functions below make, and the root saves it.
 *    So opening reads no more than the newest version of each kind.
 */
#pragma once

#include "pager/store.h"

/* The major part of a key is a branch and a kind. Branch 0 has all that is in no branch. */
enum catalogue_kind {
    CATALOGUE_STEP = 1, /* a version of a branch, by seq. The last is what that sees */
    CATALOGUE_SETTLED,  /* likewise, in a line of its own from the base */
    CATALOGUE_ENTRY,    /* by number: the seqs of two versions as varints, and then a note */
    CATALOGUE_READ,     /* these two are a branch's, and for the layers above */
    CATALOGUE_READ_NAME,
    CATALOGUE_SNAPSHOT, /* these four are versions, by seq */
    CATALOGUE_BASE,     /* where a branch starts. Its seq is the branch's number */
    CATALOGUE_MARK,     /* a side of one entry of branch 0 */
    CATALOGUE_EXCERPT,  /* likewise: a fork of the empty tree */
    CATALOGUE_SCRUB,    /* 0: how the last scrub ended */
};

/* All keys from this one on are for the history's index. Nothing else looks into them. */
#define CATALOGUE_INDEX ((struct key){UINT64_C(1) << 63, 0})

/* Ample for the drafts that changing one item leaves. */
#define CATALOGUE_CHANGE_PAGES 8
#define VERSION_NOTE_MAX 300

static inline struct key catalogue_key(uint64_t branch, enum catalogue_kind kind, uint64_t minor)
{
    return (struct key){branch << 8 | kind, minor};
}

static inline uint64_t catalogue_branch_of(struct key key)
{
    return key.major >> 8;
}

static inline enum catalogue_kind catalogue_kind_of(struct key key)
{
    return key.major & 0xff;
}

static inline bool catalogue_is_past_state(enum catalogue_kind kind)
{
    return kind >= CATALOGUE_SNAPSHOT && kind <= CATALOGUE_MARK;
}

bool catalogue_is_version(struct key key);

struct version {
    enum catalogue_kind kind;
    uint64_t branch, seq;
    struct tree tree; /* for reading with the mutex held */
    uint64_t pages;   /* that a step owns; of an excerpt, that only the history keeps */
    size_t note_size;
    uint8_t note[VERSION_NOTE_MAX];
};

static inline struct key catalogue_key_of(const struct version *version)
{
    return catalogue_key(version->branch, version->kind, version->seq);
}

/* -EIO if it is malformed. */
int catalogue_decode(struct store *store, const struct item *item, struct version *version);

/* Of that branch and kind: the one at `seq`, the first above it, the last below it; or -ENOENT. */
int catalogue_find(struct store *store, uint64_t branch, enum catalogue_kind kind, uint64_t seq,
                   struct version *version);
int catalogue_next(struct store *store, uint64_t branch, enum catalogue_kind kind, uint64_t seq,
                   struct version *version);
int catalogue_previous(struct store *store, uint64_t branch, enum catalogue_kind kind, uint64_t seq,
                       struct version *version);

/* The version that an entry of that branch names, whatever its kind; -EIO if there is none. */
int catalogue_find_side(struct store *store, uint64_t branch, uint64_t seq,
                        struct version *version);

/* These three change the list alone, and no page's fate: see retention.h. */
int catalogue_put(struct store *store, struct key key, const void *value, size_t size);
int catalogue_put_version(struct store *store, const struct version *version);
int catalogue_delete(struct store *store, struct key key);

/* Deletes the items from `first` up to and including `last`. */
int catalogue_delete_range(struct store *store, struct key first, struct key last);

/* Reads the nodes that changing those will. */
int catalogue_rehearse(struct store *store, struct key first, struct key last);

/* Adds an item to the tally, or with `sign` -1 takes it out. */
void catalogue_count(struct store_tally *tally, const struct item *item, int sign);

/* Finds the newest snapshot, base and mark. */
int catalogue_load(struct store *store);
