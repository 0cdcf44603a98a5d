/* A histogram of how long operations take, with 16 steps to each power of two. */
#include <stdatomic.h>
#include <stdlib.h>

#include "tests/bench/workload/workload.h"

#define STEP_BITS 4
#define STEPS (1U << STEP_BITS)

struct latencies {
    atomic_uint_fast64_t counts[64 * STEPS];
};

struct latencies *latencies_new(void)
{
    struct latencies *latencies = calloc(1, sizeof(*latencies));
    if (!latencies)
        workload_fail("out of memory");
    return latencies;
}

void latencies_count(struct job *job)
{
    uint64_t now = clock_now();
    uint64_t took = (now - (job->done++ ? job->last_done : job->began)) | STEPS;
    unsigned shift = 63 - (unsigned)__builtin_clzll(took) - STEP_BITS;
    job->latencies->counts[shift * STEPS + (took >> shift) % STEPS]++;
    job->last_done = now;
}

double latencies_quantile(const struct latencies *latencies, double share)
{
    uint64_t total = 0;
    for (unsigned i = 0; i < 64 * STEPS; i++)
        total += latencies->counts[i];
    uint64_t seen = 0;
    for (unsigned i = 0; total && i < 64 * STEPS; i++)
        if ((double)(seen += latencies->counts[i]) >= share * (double)total)
            return (double)((uint64_t)(STEPS + i % STEPS + 1) << i / STEPS) / SECOND;
    return 0;
}
