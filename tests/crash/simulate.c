/* simulate STATES: runs workloads from PACTFS_SEED on, until that many crash states have passed. */
#include "tests/crash/powercut.h"

int main(int argc, char **argv)
{
    char *end = NULL;
    uint64_t states = argc == 2 ? strtoull(argv[1], &end, 10) : 0;
    if (!states || *end) {
        fprintf(stderr, "usage: simulate STATES\n");
        return 2;
    }
    struct powercut_counts counts = {0};
    struct problem problem;
    for (uint64_t seed = dice_seed(1); counts.states < states; seed++) {
        if (!powercut_run(seed, &counts, &problem)) {
            fprintf(stderr, "%s\n", problem.text);
            return 1;
        }
    }
    printf("%" PRIu64 " crash states passed: %" PRIu64 " cut during recovery, %" PRIu64
           " without the newest root\n",
           counts.states, counts.in_recovery, counts.without_root);
    const struct workload_counts *work = &counts.work;
    printf("%" PRIu64 " workloads: %" PRIu64 " commits, %" PRIu64 " of transactions; %" PRIu64
           " conflicts, %" PRIu64 " snapshots, %" PRIu64 " restores, %" PRIu64
           " refusals for space, %" PRIu64 " steps during a sync\n",
           counts.workloads, work->commits, work->transactions, work->conflicts, work->snapshots,
           work->restores, work->refusals, work->overlaps);
    return 0;
}
