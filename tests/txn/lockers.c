#include "tests/txn/lockers.h"

static void evict(struct lock_manager *manager, const struct lock_conflict *conflict)
{
    struct lockers *lockers = container_of(manager, struct lockers, manager);
    assert_false(conflict->victim->plain);
    lockers->evictions++;
    lockers->last = (struct eviction){
        .victim = (int)(conflict->victim - lockers->of),
        .other = (int)(conflict->other - lockers->of),
        .lock = (char)conflict->lock->key.major,
    };
    lock_release_all(manager, conflict->victim);
    lockers->dead[lockers->last.victim] = true;
}

int lockers_setup(void **state)
{
    struct lockers *lockers = calloc(1, sizeof(*lockers));
    if (!lockers)
        return -1;
    lockers->manager.evict = evict;
    for (int i = 0; i < LOCKERS; i++)
        locker_init(&lockers->of[i], (uint64_t)i, false);
    *state = lockers;
    return 0;
}

int lockers_teardown(void **state)
{
    struct lockers *lockers = *state;
    for (int i = 0; i < LOCKERS; i++)
        lock_release_all(&lockers->manager, &lockers->of[i]);
    size_t left = lockers->manager.locks.count;
    table_clear(&lockers->manager.locks);
    free(lockers);
    return left ? -1 : 0;
}

const struct lock_request *lockers_request(struct lockers *lockers, int who, char name)
{
    list_each (request, &lockers->of[who].requests, struct lock_request, in_requests)
        if (!request->watch && key_equal(request->lock->key, lock_named(name).key))
            return request;
    return NULL;
}
