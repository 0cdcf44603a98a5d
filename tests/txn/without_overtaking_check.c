/* Linked into a daemon that is wrong on purpose, to show that the history checker can tell. */
#include "txn/overtaking.h"

/* The linker's --wrap gives this its meaning. */
int wrap_validate(struct txn *txn) __asm__("__wrap_overtaking_validate");

int wrap_validate(struct txn *txn)
{
    (void)txn;
    return 0;
}
