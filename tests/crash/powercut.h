/*
 * Cutting the power at every write and sync of a workload. Each image that results must satisfy
 * fsck, and recover to a commit no older than the last one acknowledged, with the rescued files
 * that go with it. Some are cut again during their recovery, some lose their newest root, and from
 * some the workload carries on.
 */
#pragma once

#include "tests/crash/workload.h"

struct powercut_counts {
    uint64_t workloads;
    uint64_t states;       /* images recovered and judged, which include: */
    uint64_t in_recovery;  /* those cut while recovering */
    uint64_t without_root; /* those with the newest root destroyed */
    uint64_t with_rescued; /* those with rescued files */
    struct workload_counts work;
};

/* The seed chooses the scheduler too: any four consecutive ones cover them all. */
struct workload_options powercut_options(uint64_t seed);

/* Runs one workload and adds to the counts. False, with the reason, if an image was wrong. */
bool powercut_run(uint64_t seed, struct powercut_counts *counts, struct problem *problem);

/* Checks and recovers an image, and takes an inventory of what it holds. Fails with the reason. */
int powercut_recover(struct sim_device *sim, uint8_t buffer[READ_BUFFER_BYTES],
                     struct sighting *sighting, struct problem *problem);
