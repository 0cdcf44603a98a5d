/*
 * Schedules in the textbook's notation, one step to a word:
 *
 *   B1  B1(o)      begin; see enum rig_kind. Else a transaction begins at its first step
 *   R1(A)=80       read, and what it must find; =-1 is absent. L1(A) sums the group of A
 *   W1(A)=75       write; without a value, the transaction's number. U1(A) reads first
 *   D1(A) C1 A1    delete, commit, abort
 *   A=79           what is committed by now
 *
 * A step must succeed unless it ends in :waits, :loses, :cancelled or :ignored. A step that waited
 * is written again where it goes on, and its transaction must have been woken by then.
 */
#pragma once

#include "tests/txn/rig.h"

void play(struct rig *rig, const char *schedule);
