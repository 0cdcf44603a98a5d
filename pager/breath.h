/*
 * Breaths: how long work under the mutex lets readers in, while all others still find it held.
 *
 * 1. Work that has allowed them takes a breath every few milliseconds, wherever the cache may be
 *    trimmed. That ends when it next lets go of the mutex.
 * 2. Only store_visit() gets the mutex during a breath. The visitor may read the files tree, where
 *    it knows that the work changes nothing, and must change nothing of the store's.
 */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

struct store;

struct breaths {
    /* Sees to it that a visitor can come. Without it there are no breaths. */
    void (*invite)(void *context);
    void *context;
    bool allowed, is_taken;
    unsigned ticks;
    uint64_t due;
    pthread_cond_t over;
};

void breath_allow(struct store *store);
void breath_forbid(struct store *store);

/* For the loops of long work that reads no tree. */
void breath_offer(struct store *store);

/* With the mutex: waits until no breath is being taken. */
void breath_outwait(struct store *store);
