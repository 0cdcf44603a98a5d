/*
 * A transaction manager on a real store, holding numbers named by letters. Capitals form one
 * group and small letters another; a group is the parent of its items in the lock hierarchy.
 */
#pragma once

#include "tests/txn/unit.h"
#include "txn/claims.h"

#define RIG_TXNS 10
#define RIG_ABSENT (-1)

struct rig {
    struct device *device;
    struct store *store;
    struct txn_manager manager;
    struct txn *txn[RIG_TXNS];
};

/* As cmocka fixtures. The store's mutex is held in between. */
int rig_setup(void **state);
int rig_teardown(void **state);

/* Frees all transactions, checks that they left nothing behind, and deletes all items. */
void rig_reset(struct rig *rig, enum scheduling scheduling, enum deadlock_policy policy);

/* Drops the store as a crash would, and recovers it. */
void rig_crash(struct rig *rig);

enum rig_kind {
    RIG_SERIALIZABLE = ' ',
    RIG_YIELDING = 'y',
    RIG_GUEST = 'g', /* all its read locks give way to everybody */
    RIG_OPTIMISTIC = 'o',
    RIG_READ_ONLY = 'r',
    RIG_SNAPSHOT = 's',
    RIG_REPEATABLE_READ = 'e',
    RIG_READ_COMMITTED = 'c',
    RIG_PLAIN = 'p',
};

void rig_begin(struct rig *rig, int number, enum rig_kind kind);

enum rig_verb {
    RIG_READ = 'R',
    RIG_LIST = 'L',   /* reads the sum of the item's group */
    RIG_WRITE = 'W',  /* blindly */
    RIG_UPDATE = 'U', /* reads, and writes */
    RIG_DELETE = 'D',
    RIG_COMMIT = 'C',
    RIG_ABORT = 'A',
};

struct rig_step {
    int txn;
    enum rig_verb verb;
    char item;
    int value; /* to write */
    int seen;  /* what it read */
};

/* Returns as txn_access() or txn_commit(). */
int rig_step(struct rig *rig, struct rig_step *step);

int rig_committed(struct rig *rig, char item);
