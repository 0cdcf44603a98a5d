/* An operation in a view: who asks, what it sees, and where its changes go. */
#pragma once

#include "fs/records/acl.h"
#include "fs/state.h"

/* For the tree nodes that one operation may come to change. */
#define OP_PAGES 12

struct op {
    struct view *view;
    struct caller caller;
    bool no_wait;  /* for reads that keep the mutex: -EAGAIN where they would give -EWAITING */
    bool is_chore; /* it changes nothing that has a name, or only takes changes back */
    /* The rest starts as zeros. */
    bool is_write; /* to an open file: the caller may be the kernel, for a mapping */
    struct timespec now;
    struct txn *own;      /* of a plain change */
    uint64_t session_ino; /* the file whose session it went to, if any */
    uint64_t changes;     /* the count of that session's or the view's workspace, beforehand */
    bool changing;
    bool moves_session;   /* a file that has one may have lost ancestors */
    uint64_t removed_dir; /* or 0 */
    struct overlay committed;
};

static inline struct op op_in(struct view *view, struct caller caller)
{
    return (struct op){.view = view, .caller = caller};
}

/* NULL if what it waited for is gone, and it may go on. */
struct locker *op_waiter(const struct op *op);
void op_cancel(struct op *op);

/* The rest is for the operations themselves, whose shape is in ops/operation.h. */

int op_start(struct op *op);

/* Where to read the items of an inode. */
const struct overlay *op_sees(struct op *op, uint64_t ino);

/* The transaction that takes changes to names and link counts; NULL for a read with no claims. */
struct txn *op_txn(struct op *op);

/* The transaction that takes changes to the contents and attributes of an inode. */
struct txn *op_txn_for(struct op *op, uint64_t ino);

int op_read_acl(struct op *op, const struct inode *inode, const char *name, struct acl *acl);

/* `wanted` is a set of R_OK, W_OK and X_OK. 0 or -EACCES. For what the kernel cannot check. */
int op_check_access(struct op *op, const struct inode *inode, unsigned wanted);
