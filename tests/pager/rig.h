/* A store on a simulated device. Its mutex is held for as long as it is open. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "pager/checkpoint.h"
#include "pager/commit.h"
#include "pager/snapshot.h"
#include "tests/crash/dice.h"
#include "tests/crash/sim_device.h"

#define assert_ok(call) assert_int_equal(call, 0)

struct rig {
    struct sim_device *sim;
    struct store *store;
    struct store_options options; /* with the smallest cache */
    struct problem problem;
};

void rig_start(struct rig *rig, uint64_t max_bytes);
void rig_end(struct rig *rig);

int rig_open(struct rig *rig);
void rig_close(struct rig *rig);

/* Leaves the store closed, on a device that has lost all that was not synced. */
void rig_cut_power(struct rig *rig);

void rig_flip_bit(struct rig *rig, uint64_t addr, size_t byte);
void rig_sync(struct rig *rig);

/* Each of these is a commit. The contents follow from `tag`. */
void rig_put(struct rig *rig, uint64_t number, uint64_t tag);
void rig_write(struct rig *rig, uint64_t object, unsigned first, unsigned count, uint64_t tag);
void rig_punch(struct rig *rig, uint64_t object, unsigned first, unsigned count);

/* The tag that rig_put() stored, or 0. */
uint64_t rig_get(const struct tree *tree, uint64_t number);

/* The tag that rig_write() stored, or 0 for a hole. Checks the whole page. */
uint64_t rig_read(const struct tree *tree, uint64_t object, unsigned slot);

/* Adds one to `marks[addr]` for each page that a sealed tree reaches. Returns its nodes. */
uint64_t rig_mark(const struct tree *tree, uint16_t *marks);

/*
 * Checkpoints, then checks that the live pages are those that the trees and snapshots reach, and
 * that no others are busy but the allocator's own and those that pins keep.
 */
void rig_audit(struct rig *rig);
