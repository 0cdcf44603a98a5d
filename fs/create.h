/* Making an inode, for the operations that give one a name. */
#pragma once

#include "fs/names.h"
#include "fs/place.h"

/* Makes the inode in `txn`, with its link from `place`, and completes the place's entry. */
int create_inode(struct op *op, struct txn *txn, struct place *place, const struct creation *what,
                 struct inode *inode);
