/* Seeded random numbers, so that every failure can be replayed. */
#pragma once

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "pager/base/bytes.h"

struct dice {
    uint64_t state;
};

/* SplitMix64: neighbouring seeds give unrelated sequences. */
static inline uint64_t dice_next(struct dice *dice)
{
    uint64_t z = dice->state += UINT64_C(0x9e3779b97f4a7c15);
    z = (z ^ z >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    z = (z ^ z >> 27) * UINT64_C(0x94d049bb133111eb);
    return z ^ z >> 31;
}

static inline uint64_t dice_below(struct dice *dice, uint64_t limit)
{
    return limit ? dice_next(dice) % limit : 0;
}

static inline bool dice_one_in(struct dice *dice, uint64_t n)
{
    return dice_below(dice, n) == 0;
}

static inline void dice_fill(struct dice *dice, void *buffer, size_t size)
{
    for (size_t at = 0; at < size; at += 8) {
        uint64_t word = dice_next(dice);
        memcpy((uint8_t *)buffer + at, &word, MIN(8, size - at));
    }
}

/* PACTFS_SEED, or else `usual`. Says which. */
static inline uint64_t dice_seed(uint64_t usual)
{
    const char *text = getenv("PACTFS_SEED");
    uint64_t seed = text ? strtoull(text, NULL, 0) : usual;
    printf("PACTFS_SEED=%" PRIu64 "\n", seed);
    return seed;
}
