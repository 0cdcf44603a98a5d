/* Linked into a daemon that is wrong on purpose, to show that the history checker can tell. */
#include "txn/lock.h"

/* The linker's --wrap gives these their meaning. */
int real_acquire(struct lock_manager *manager, struct locker *locker, struct resource resource,
                 enum lock_mode mode) __asm__("__real_lock_acquire");
int wrap_acquire(struct lock_manager *manager, struct locker *locker, struct resource resource,
                 enum lock_mode mode) __asm__("__wrap_lock_acquire");

int wrap_acquire(struct lock_manager *manager, struct locker *locker, struct resource resource,
                 enum lock_mode mode)
{
    return mode & RIGHTS_TO_WRITE ? real_acquire(manager, locker, resource, mode) : 0;
}
