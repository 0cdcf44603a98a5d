/*
 * Starting with what an ended transaction has read, since a cache will answer those reads unseen.
 *
 * The claims change hands in one step, and their locks are taken late: each just before anybody
 * asks for a lock on that resource. Nobody can have got in its way by then, so no other party can
 * tell this from locks that were all taken at the start.
 */
#pragma once

#include "txn/claims.h"

/* Whether one that has just begun can do either of the next two. */
bool txn_may_borrow(const struct txn *txn);

/* Has it keep its reads when it ends, until it is freed. */
void txn_offer_reads(struct txn *txn);

/*
 * For one that has claimed nothing yet, and is of the same kind as the other. False if somebody is
 * writing any of that, and nothing has changed then.
 */
bool txn_borrow_reads(struct txn *txn, struct txn *ended);

/* The rest is for the txn layer. */

/* Before any request for a lock. */
void borrowing_reveal(struct txn_manager *manager, struct key key);

/* Before an ending transaction drops its claims. */
void borrowing_end(struct txn *txn);
