/*
 * Who can be served during a breath of long work (pager/breath.h): those who only read, in the
 * plain view, what no commit under way changes. They cannot tell whether it has happened.
 */
#pragma once

#include "fs/fuse/daemon.h"

/* The inodes that a large commit changes, from before it looks at the caches until they are true.
 */
struct write_set {
    struct list link;
    ARRAY(uint64_t) inodes; /* in order */
    bool reroutes; /* it may lead a path to another file that is not among those, or bar the way */
};

struct bystanders *bystanders_create(void);

/*
 * Allows breaths if the transaction is large, and otherwise forbids them; returns which. The set
 * starts as zeros, and may be begun again.
 */
bool write_set_begin(struct server *server, struct write_set *writes, const struct txn *txn);
void write_set_end(struct write_set *writes);

bool write_set_has(const struct write_set *writes, uint64_t ino);

/* Takes a request as the kernel sent it. */
bool bystanders_admit(struct server *server, const uint8_t *request);
