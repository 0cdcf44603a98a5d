/* A lock manager with numbered lockers, each as old as its number, and locks named by letters. */
#pragma once

#include "tests/txn/unit.h"
#include "txn/lock.h"

#define LOCKERS 8

struct lockers {
    struct lock_manager manager;
    struct locker of[LOCKERS];
    unsigned evictions;
    struct eviction {
        int victim, other;
        char lock;
    } last;
    bool dead[LOCKERS]; /* set by eviction */
};

/* As cmocka fixtures. Tearing down fails the test if a lock outlives its lockers. */
int lockers_setup(void **state);
int lockers_teardown(void **state);

static inline struct resource lock_named(char name)
{
    return (struct resource){{(uint64_t)name, 0}, NULL};
}

/* The locker's request for a lock, watches aside; or NULL. */
const struct lock_request *lockers_request(struct lockers *lockers, int who, char name);
