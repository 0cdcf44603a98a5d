/*
 * simulate STATES: runs workloads from PACTFS_SEED on, until that many crash states have passed
 * and, in a long run, every kind of work has happened.
 */
#include "tests/crash/powercut.h"

/* By then every kind of work has long happened, unless something keeps it from happening. */
#define PATIENCE_WORKLOADS 100
/* A run of fewer states than this is only a sample. */
#define THOROUGH_STATES 10000

static bool covers_every_kind(const struct workload_counts *work)
{
    return work->transactions && work->conflicts && work->snapshots && work->restores &&
           work->refusals && work->overlaps && work->obsolete && work->saves_again &&
           work->saves_committed && work->saves_rolled_back && work->sharing_reboots &&
           work->discards && work->applied && work->old_reads && work->undos && work->redos &&
           work->superseded && work->forgotten && work->clones && work->steps && work->merges &&
           work->merges_in_part && work->merges_lost && work->named_aborts;
}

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
    const struct workload_counts *work = &counts.work;
    for (uint64_t seed = dice_seed(1);
         counts.states < states || (states >= THOROUGH_STATES && !covers_every_kind(work) &&
                                    counts.workloads < PATIENCE_WORKLOADS);
         seed++) {
        if (!powercut_run(seed, &counts, &problem)) {
            fprintf(stderr, "%s\n", problem.text);
            return 1;
        }
    }
    printf("%" PRIu64 " crash states passed: %" PRIu64 " cut during recovery, %" PRIu64
           " without the newest root\n",
           counts.states, counts.in_recovery, counts.without_root);
    printf("%" PRIu64 " workloads: %" PRIu64 " commits, %" PRIu64 " of transactions; %" PRIu64
           " conflicts, %" PRIu64 " snapshots, %" PRIu64 " restores, %" PRIu64
           " refusals for space, %" PRIu64 " steps during a sync\n",
           counts.workloads, work->commits, work->transactions, work->conflicts, work->snapshots,
           work->restores, work->refusals, work->overlaps);
    printf("%" PRIu64 " obsolete writes left out by the Thomas rule, %" PRIu64
           " old versions read\n",
           work->obsolete, work->old_reads);
    printf("%" PRIu64 " saves, %" PRIu64 " of them over an earlier one; %" PRIu64
           " committed, %" PRIu64 " rolled back\n",
           work->saves, work->saves_again, work->saves_committed, work->saves_rolled_back);
    printf("%" PRIu64 " rescued: %" PRIu64 " applied, %" PRIu64 " discarded; %" PRIu64
           " reboots with shared pages, %" PRIu64 " states with rescued files\n",
           work->rescues, work->applied, work->discards, work->sharing_reboots,
           counts.with_rescued);
    printf("%" PRIu64 " entries of transactions; %" PRIu64 " undos and %" PRIu64 " redos; %" PRIu64
           " refused, %" PRIu64 " forgotten; %" PRIu64 " clones\n",
           work->entries, work->undos, work->redos, work->superseded, work->forgotten,
           work->clones);
    printf("%" PRIu64 " steps of named transactions; %" PRIu64 " commits of all and %" PRIu64
           " of a part, %" PRIu64 " lost, %" PRIu64 " aborted\n",
           work->steps, work->merges, work->merges_in_part, work->merges_lost, work->named_aborts);
    if (states < THOROUGH_STATES || covers_every_kind(work))
        return 0;
    fprintf(stderr, "some kind of work never happened\n");
    return 1;
}
