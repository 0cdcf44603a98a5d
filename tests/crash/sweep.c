/*
 * sweep WORKLOADS: fails the first read, write, sync, reserve or allocation of a workload, then
 * the second, and so on until none is left; each once, and each for good. Then the same through
 * the recovery of a crash in that workload. It starts with rescued files and saved sessions, and
 * the crash leaves saves to rescue.
 *
 * Every call must work or fail cleanly, no memory may stay behind, and what a power cut then
 * leaves must satisfy fsck and hold all that was acknowledged. The one exception is a page whose
 * count of owners could not be read: rather than fail the commit, the store leaves it for fsck.
 */
#include "fs/check/check.h"
#include "fs/fs.h"
#include "pager/branch.h"
#include "pager/share.h"
#include "tests/crash/powercut.h"
#include "tests/crash/steps.h"
#include "tests/crash/turns.h"
#include "tests/crash/wrap.h"

#define STEPS 70
#define ALLOCATION SIM_RELEASE /* takes the place of the one call that cannot fail */
#define TRACKED_MAX 4096

struct fault {
    enum sim_call call;
    uint64_t nth;
    bool for_good;
};

/* The stand-ins are given no context of their own. */
static struct {
    uint64_t countdown; /* 0 if none is to fail */
    bool for_good;
    uint64_t faults;
    void *tracked[TRACKED_MAX]; /* what is allocated and not yet freed */
    size_t count;
} heap;

static bool allocation_fails(void)
{
    if (heap.countdown != 1) {
        heap.countdown -= heap.countdown > 0;
        return false;
    }
    heap.countdown = heap.for_good;
    heap.faults++;
    errno = ENOMEM;
    return true;
}

static void *track(void *memory)
{
    assert(heap.count < TRACKED_MAX);
    if (memory)
        heap.tracked[heap.count++] = memory;
    return memory;
}

static void untrack(const void *memory)
{
    for (size_t i = heap.count; memory && i-- > 0;) {
        if (heap.tracked[i] == memory) {
            heap.tracked[i] = heap.tracked[--heap.count];
            return;
        }
    }
}

WRAP(void *, malloc, size_t size)
{
    return allocation_fails() ? NULL : track(real_malloc(size));
}

WRAP(void *, calloc, size_t count, size_t size)
{
    return allocation_fails() ? NULL : track(real_calloc(count, size));
}

WRAP(char *, strdup, const char *text)
{
    return allocation_fails() ? NULL : track(real_strdup(text));
}

WRAP(void *, reallocarray, void *memory, size_t count, size_t size)
{
    if (allocation_fails())
        return NULL;
    untrack(memory);
    return track(real_reallocarray(memory, count, size));
}

WRAP(void, free, void *memory)
{
    untrack(memory);
    real_free(memory);
}

static bool left_pages_to_fsck;

WRAP(int, share_drop, struct store *store, uint64_t segment, uint64_t *pages)
{
    int err = real_share_drop(store, segment, pages);
    left_pages_to_fsck |= err == -EIO;
    return err;
}

WRAP(uint64_t, branch_free, const struct tree *version, uint64_t since, const struct tree *next)
{
    const struct sim_device *sim = container_of(version->store->device, struct sim_device, device);
    uint64_t faults = heap.faults + sim->faults;
    uint64_t freed = real_branch_free(version, since, next);
    left_pages_to_fsck |= heap.faults + sim->faults > faults;
    return freed;
}

static void arm(struct sim_device *sim, const struct fault *fault)
{
    left_pages_to_fsck = false;
    heap.faults = 0;
    heap.for_good = fault->for_good;
    if (fault->call == ALLOCATION)
        heap.countdown = fault->nth;
    else
        sim_device_fail(sim, fault->call, fault->nth, fault->for_good);
}

/* Returns whether anything failed. */
static bool disarm(struct sim_device *sim, const struct fault *fault)
{
    heap.countdown = 0;
    sim_device_fail(sim, fault->call, 0, false);
    return heap.faults || sim->faults;
}

static void judge(struct workload *w, struct sim_device *sim, enum sim_cut cut)
{
    struct sim_device *image = sim_device_cut(sim, cut, w->dice.state);
    struct problem problem;
    struct sighting sighting;
    if (left_pages_to_fsck) /* it writes nothing if anything has been lost */
        check_image(&image->device, &(struct check_options){CHECK_PREEN}, &(struct check_result){0},
                    &problem);
    if (powercut_recover(image, w->buffer, &sighting, &problem))
        workload_fail(w, "afterwards: %s", problem.text);
    else if (!workload_allows(w, &sighting))
        workload_fail(w, "afterwards the image lacks an acknowledged commit, or holds part of one");
    device_close(&image->device);
}

static struct workload *begin(uint64_t seed)
{
    struct workload_options options = powercut_options(seed);
    options.named |= seed % 2 == 0;
    struct workload *w = workload_new(&options);
    steps_crash_with_saves(w);
    return w;
}

static void work(struct workload *w)
{
    for (unsigned step = 0; step < STEPS && !w->failure[0]; step++)
        steps_take(w);
}

static bool fail_work(struct workload *w, const struct fault *fault)
{
    w->options.faulty = true;
    arm(w->sim, fault);
    work(w);
    workload_close(w);
    bool hit = disarm(w->sim, fault);
    judge(w, w->sim, SIM_LOSE_ALL);
    if (sim_device_at_risk(w->sim))
        judge(w, w->sim, SIM_SCATTER);
    return hit;
}

/* The workload has been done; this leaves it as it is. */
static bool fail_recovery(struct workload *w, const struct fault *fault)
{
    struct sim_device *image = sim_device_cut(w->sim, SIM_KEEP_ALL, 0);
    struct fs *fs;
    struct problem problem = {""};
    struct sighting sighting;
    arm(image, fault);
    if (!fs_open(&image->device, &(struct fs_options){0}, &fs, &problem)) {
        if (!kept_sight(fs, w->buffer, &sighting) && !workload_allows(w, &sighting))
            workload_fail(w, "it showed a wrong state, and no error");
        fs_close(fs);
    } else if (!problem.text[0]) {
        workload_fail(w, "opening failed without a reason");
    }
    bool hit = disarm(image, fault);
    judge(w, image, SIM_SCATTER);
    device_close(&image->device);
    return hit;
}

/* Exits if it goes wrong. With no `crashed` workload to recover, it runs a new one. */
static bool try_fault(uint64_t seed, struct workload *crashed, const struct fault *fault)
{
    static const char *const names[] = {"read", "write", "sync", "reserve", "allocation"};
    size_t allocations = heap.count;
    struct workload *w = crashed ? crashed : begin(seed);
    bool hit = crashed ? fail_recovery(w, fault) : fail_work(w, fault);
    if (heap.count != allocations)
        workload_fail(w, "%zu allocations were never freed", heap.count - allocations);
    if (w->failure[0]) {
        fprintf(stderr, "PACTFS_SEED=%" PRIu64 ": failing %s %" PRIu64 " of the %s %s: %s\n", seed,
                names[fault->call], fault->nth, crashed ? "recovery" : "workload",
                fault->for_good ? "for good" : "once", w->failure);
        exit(1);
    }
    if (!crashed)
        workload_free(w);
    return hit;
}

static void sweep(uint64_t seed, struct workload *crashed, uint64_t counts[SIM_CALLS])
{
    for (enum sim_call call = 0; call < SIM_CALLS; call++)
        for (int for_good = 0; for_good < 2; for_good++)
            for (struct fault fault = {call, 1, for_good}; try_fault(seed, crashed, &fault);
                 fault.nth++)
                counts[call]++;
}

int main(int argc, char **argv)
{
    char *end = NULL;
    uint64_t workloads = argc == 2 ? strtoull(argv[1], &end, 10) : 0;
    if (!workloads || *end) {
        fprintf(stderr, "usage: sweep WORKLOADS\n");
        return 2;
    }
    uint64_t counts[SIM_CALLS] = {0};
    for (uint64_t seed = dice_seed(1); workloads-- > 0; seed++) {
        sweep(seed, NULL, counts);
        struct workload *crashed = begin(seed);
        work(crashed);
        turns_save(crashed);
        sweep(seed, crashed, counts);
        workload_free(crashed);
    }
    printf("survived the failure of %" PRIu64 " reads, %" PRIu64 " writes, %" PRIu64
           " syncs, %" PRIu64 " reserves and %" PRIu64 " allocations\n",
           counts[SIM_READ], counts[SIM_WRITE], counts[SIM_SYNC], counts[SIM_RESERVE],
           counts[ALLOCATION]);
    for (enum sim_call call = 0; call < SIM_CALLS; call++)
        if (!counts[call])
            return 1;
    return 0;
}
