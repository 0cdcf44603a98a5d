/*
 * Hash seeds and the sizes of timestamps shape the tree, so they are fixed: one seed always lays an
 * image out in one way. Time does pass, since a save goes by its file's mtime; but timers
 * stand still, so that bursts of plain work end at the same places on any machine.
 */
#include <time.h>

#include "tests/crash/dice.h"
#include "tests/crash/wrap.h"

WRAP(int, getentropy, void *buffer, size_t size)
{
    dice_fill(&(struct dice){1}, buffer, size);
    return 0;
}

WRAP(int, clock_gettime, clockid_t clock, struct timespec *now)
{
    static unsigned long ticks; /* the stand-in is given no context of its own */
    ticks++;
    if (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)
        *now = (struct timespec){1700000000, 100000000 + (long)(ticks % 100000000)};
    else
        *now = (struct timespec){1000, 0};
    return 0;
}
