/* Making an inode, for the operations that give one a name. */
#pragma once

#include "fs/ops/names.h"
#include "fs/records/place.h"

/* Makes the inode in `txn`, with its link from `place`, and completes the place's entry. If that
 * has no name, the inode is an orphan. */
int create_inode(struct op *op, struct txn *txn, struct place *place, const struct creation *what,
                 struct inode *inode);
