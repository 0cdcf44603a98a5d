/*
 * What a transaction has read and written, as modes on a hierarchy of resources. A locking
 * scheduler holds a lock for each claim; the others check the same claims in their own way.
 */
#pragma once

#include "txn/txn.h"

enum access {
    ACCESS_READ,
    ACCESS_SEARCH,    /* a read that finds what is not there: only phantoms change its answer */
    ACCESS_WRITE,     /* and read */
    ACCESS_OVERWRITE, /* without reading */
};

/* Not an error: the Thomas write rule says to leave this write out. */
#define ACCESS_OBSOLETE 1

struct claim {
    struct table_link link;
    struct key key;
    enum lock_mode mode;
    enum lock_mode marked; /* what it was at txn_mark_claims() */
    uint8_t noted;         /* for the owner of a branch: the mode that it has on record for good */
    bool blind;      /* with MODE_NONE: the write was left out, but still orders the transaction */
    uint8_t spoiled; /* of an inner transaction: the rights that have been used on it since, */
    uint64_t outdated_by; /* and by which other inner one, or 0 */
    uint32_t reads_below, writes_below;
    char label[];
};

static inline struct claim *claim_of(struct table_link *link)
{
    return container_of(link, struct claim, link);
}

static inline struct resource claim_resource(const struct claim *claim)
{
    return (struct resource){claim->key, claim->label};
}

static inline enum lock_mode access_mode(enum access access)
{
    return access >= ACCESS_WRITE ? MODE_X : MODE_S;
}

static inline enum lock_mode access_intention(enum access access)
{
    return access >= ACCESS_WRITE ? MODE_IX : MODE_IS;
}

/* Whether txn_access() would do anything, and so whether its path is worth working out. */
bool txn_needs_claim(const struct txn *txn, enum access access);

/* Whether claims that it has already must be made again, to be firm. */
bool txn_is_firming(const struct txn *txn);

/* NULL, or MODE_NONE, if it has none. */
struct claim *txn_find_claim(const struct txn *txn, struct key key);
struct claim *claims_find(const struct table *claims, struct key key);
enum lock_mode txn_claimed(const struct txn *txn, struct key key);

/*
 * Claims the last resource of `path`, and the intention on each one before it. The path starts at
 * the top, or at a resource that has the intention already. A resource with several parents is
 * claimed along each path, after txn_intend() on all of them.
 *
 * Returns 0, ACCESS_OBSOLETE, -EWAITING, -EAGAIN, -ENOMEM, or -EDEADLK once doomed.
 */
int txn_access(struct txn *txn, const struct resource *path, size_t length, enum access access);

/* The same, but with only the intention on the last resource too. */
int txn_intend(struct txn *txn, const struct resource *path, size_t length, enum access access);

/* Unwinding forgets what was claimed since the mark; no work may depend on that. It keeps locks. */
void txn_mark_claims(struct txn *txn);
void txn_unwind_claims(struct txn *txn);
void txn_release_unclaimed(struct txn *txn);

/* Whether what it reads next is the newest that it can see, so that it may forget a read. */
bool txn_reads_newest(const struct txn *txn);

/* Gives up one claim, and its lock. Nothing that the transaction does may depend on that read. */
void txn_forget_claim(struct txn *txn, struct key key);

/* Whether it has been granted a lock that it waited for, and has not claimed yet. */
bool txn_holds_unclaimed(const struct txn *txn);

/* Has all younger transactions that wait to take locks together step back, and ask again. */
void txn_overtake_patient(struct txn *txn);

/* Gives up all claims and locks. */
void txn_drop_claims(struct txn *txn);
