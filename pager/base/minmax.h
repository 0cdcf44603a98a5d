/* MIN and MAX that evaluate each argument once, so that one may be a reading of the clock. */
#pragma once

#include <sys/param.h> /* now, or a later inclusion would bring its own back */

#undef MIN
#undef MAX

#define MIN(a, b) PICK_NUMBERED(a, <, b, __COUNTER__)
#define MAX(a, b) PICK_NUMBERED(a, >, b, __COUNTER__)

/* The number keeps a nested one's names apart. The dead comparison is for -Wsign-compare. */
#define PICK_NUMBERED(a, beats, b, number) PICK(a, beats, b, number)
#define PICK(a, beats, b, n)                             \
    __extension__({                                      \
        if (0)                                           \
            (void)((a)beats(b));                         \
        __typeof__((a) + (b)) first##n = (a);            \
        __typeof__(first##n) second##n = (b);            \
        first##n beats second##n ? first##n : second##n; \
    })
