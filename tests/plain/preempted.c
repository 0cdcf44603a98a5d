/* Stalls pactfs's main thread after some readings of the clock, as a busy machine would. */
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "tests/crash/wrap.h"

#define ONE_IN 5
#define STALL_MICROSECONDS 30000

WRAP(int, clock_gettime, clockid_t clock, struct timespec *now)
{
    static unsigned seed = 1;
    int result = real_clock_gettime(clock, now);
    if (clock == CLOCK_MONOTONIC && gettid() == getpid() && rand_r(&seed) % ONE_IN == 0)
        usleep(STALL_MICROSECONDS);
    return result;
}
