#include "txn/deadlock.h"

static bool breaks_policy(enum deadlock_policy policy, const struct lock_request *wait,
                          const struct lock_request *blocking, struct lock_conflict *conflict)
{
    struct locker *blocker = blocking->locker;
    struct locker *waiter = wait->locker;
    if (waiter->plain || blocker->plain || wait->watch || lock_would_give(wait, blocking))
        return false;
    if (policy == DEADLOCK_WAIT_DIE && waiter->age > blocker->age && !waiter->patient)
        *conflict = (struct lock_conflict){waiter, blocker, wait->lock};
    else if (policy == DEADLOCK_WOUND_WAIT && waiter->age < blocker->age)
        *conflict = (struct lock_conflict){blocker, waiter, wait->lock};
    else
        return false;
    return true;
}

/*
 * Whether `from` waits, through others or not, for `goal`. If so, `conflict` has the youngest
 * locker on the way that may die, with the lock and the locker that it waits for.
 */
static bool reaches(struct lock_manager *manager, struct locker *from, const struct locker *goal,
                    struct lock_conflict *conflict)
{
    from->visited = manager->searches;
    list_each (wait, &from->waits, struct lock_request, in_waits) {
        for (struct lock_request *blocker = NULL; (blocker = lock_next_blocker(wait, blocker));) {
            if (lock_would_give(wait, blocker))
                continue;
            struct locker *next =
                blocker->locker->master ? blocker->locker->master : blocker->locker;
            if (next != goal &&
                (next->visited == manager->searches || !reaches(manager, next, goal, conflict)))
                continue;
            if (!from->plain && (!conflict->victim || from->age > conflict->victim->age))
                *conflict = (struct lock_conflict){from, next, wait->lock};
            return true;
        }
    }
    return false;
}

bool deadlock_find_victim(struct lock_manager *manager, struct locker *locker,
                          struct lock_conflict *conflict)
{
    list_each (wait, &locker->waits, struct lock_request, in_waits)
        for (struct lock_request *blocker = NULL; (blocker = lock_next_blocker(wait, blocker));)
            if (breaks_policy(manager->policy, wait, blocker, conflict))
                return true;
    /* Plain lockers never wait for each other, so a cycle always has one that may die. */
    manager->searches++;
    *conflict = (struct lock_conflict){0};
    return reaches(manager, locker, locker, conflict);
}
