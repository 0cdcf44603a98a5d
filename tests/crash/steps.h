/*
 * What a workload does next: an actor's turn, or something to the whole filesystem, such as a
 * checkpoint, a snapshot or an undo. All are called without the mutex.
 */
#pragma once

#include "tests/crash/workload.h"

void steps_take(struct workload *w);

/* For the device to call during a sync: does what other threads might. */
void steps_overlap(struct workload *w);

/* Leaves rescued files behind, and sessions with saves, by a short way. */
void steps_crash_with_saves(struct workload *w);
