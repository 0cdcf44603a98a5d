/* Hash seeds and timestamps shape the tree, so they are fixed: one seed always makes one image. */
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
    if (clock != CLOCK_REALTIME && clock != CLOCK_REALTIME_COARSE)
        return real_clock_gettime(clock, now);
    *now = (struct timespec){1700000000, 123456789};
    return 0;
}
