/* A daemon that hands views on without what has been read in them, for the checker to catch. */
#include "tests/crash/wrap.h"
#include "txn/borrowing.h"

WRAP(bool, txn_borrow_reads, struct txn *txn, struct txn *ended)
{
    (void)txn;
    (void)ended;
    return true;
}
