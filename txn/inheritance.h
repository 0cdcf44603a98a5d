/*
 * A transaction that reads a pinned version must also see those that commit later but are ordered
 * before it. It inherits their edits, in a layer between that version and its own workspace.
 */
#pragma once

#include "txn/txn.h"

/* Straight after the commit. An heir that cannot take the edits is doomed. */
void inheritance_add(struct txn *heir, const struct txn *committed);

/* Gives a read-only transaction what another has inherited so far. */
int inheritance_copy(struct txn *txn, const struct txn *from);

const struct workspace *inheritance_workspace(const struct txn *txn);

void inheritance_drop(struct txn *txn);
