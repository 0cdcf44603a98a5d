#include "tests/crash/powercut.h"

#include "fs/check/check.h"
#include "fs/fs.h"
#include "tests/crash/steps.h"

#define STEPS 150
#define DOUBTS_MAX 8

/* A state that is not in the history yet. The call under way may be about to add it. */
struct doubt {
    uint64_t digest, entries;
    bool of_mark; /* the digest is of names alone */
    size_t floor;
    uint64_t state;
};

struct run {
    struct workload *w;
    struct dice dice;
    struct powercut_counts *counts;
    uint64_t first_state;
    struct sim_device *recovering; /* the image whose recovery is being cut */
    struct doubt doubts[DOUBTS_MAX];
    size_t doubt_count;
    uint8_t buffer[READ_BUFFER_BYTES];
};

struct workload_options powercut_options(uint64_t seed)
{
    const enum scheduling schedulers[] = {SCHEDULING_2PL, SCHEDULING_2PL, SCHEDULING_TO,
                                          SCHEDULING_MVTO};
    /* The log grows with the image, from one that nearly any commit overflows. */
    const struct workload_options shapes[] = {
        {.image_bytes = 8 * MIB},
        {.image_bytes = MIB, .tight = true},
        {.image_bytes = 16 * MIB},
        {.image_bytes = 2 * MIB, .tight = true},
        {.image_bytes = 4 * MIB, .host_pages = 330, .tight = true},
    };
    struct workload_options options = shapes[seed % COUNT_OF(shapes)];
    options.seed = seed;
    options.scheduling = schedulers[seed % 4];
    options.optimistic = seed % 4 == 1;
    options.named = seed % 3 == 0;
    options.history.mode = seed % 7 == 3 || seed % 7 == 5 ? HISTORY_ALL : HISTORY_RUNS;
    options.history.bytes = seed % 7 >= 5 ? 256 * KIB : 0;
    return options;
}

static int check(struct sim_device *sim, const char *when, struct problem *problem)
{
    struct check_result result;
    int err = check_image(&sim->device, &(struct check_options){.every_snapshot = true}, &result,
                          problem);
    if (!err && result.findings)
        return problem_set(problem, -EUCLEAN, "fsck %s recovery: %s", when, result.first);
    return err;
}

/* With saves or entries it closes in order, so that what it has made of them can be checked. */
static int open_and_read(struct sim_device *sim, bool read_only, uint8_t *buffer,
                         struct sighting *sighting, struct problem *problem)
{
    struct fs *fs;
    int err =
        fs_open(&sim->device, &(struct fs_options){.store.read_only = read_only}, &fs, problem);
    if (err)
        return err;
    err = kept_sight(fs, buffer, sighting);
    if (err || !(fs->store->root.saves.addr || fs->store->tally.entries))
        fs_abandon(fs);
    else
        err = fs_close(fs);
    if (!err && sim->unreserved)
        return problem_set(problem, -ENOSPC, "recovery wrote where it had reserved no room");
    return err ? problem_set(problem, err, "reading the files: %s", strerror(-err)) : 0;
}

static int recover(struct sim_device *sim, uint8_t *buffer, struct sighting *sighting,
                   struct problem *problem)
{
    struct root_pair pair;
    struct sighting preview = {0};
    int err = root_find(&sim->device, &pair, problem);
    bool has_saves = !err && pair.root[pair.newest].saves.addr;
    if (has_saves)
        err = open_and_read(sim, true, buffer, &preview, problem);
    if (!err)
        err = open_and_read(sim, false, buffer, sighting, problem);
    bool is_sampled = sighting->entries.list && sim->calls[SIM_WRITE] % 3 == 0;
    if (err || !(has_saves || is_sampled))
        return err;
    if (has_saves && (preview.digest != sighting->digest || preview.rescued != sighting->rescued))
        return problem_set(problem, -EUCLEAN, "it shows other files when it is read-only");
    return check(sim, "after", problem);
}

int powercut_recover(struct sim_device *sim, uint8_t buffer[READ_BUFFER_BYTES],
                     struct sighting *sighting, struct problem *problem)
{
    int err = check(sim, "before", problem);
    return err ? err : recover(sim, buffer, sighting, problem);
}

static int recover_without_root(struct sim_device *sim, uint8_t *buffer, struct sighting *sighting,
                                struct problem *problem)
{
    struct root_pair pair;
    int err = root_find(&sim->device, &pair, problem);
    if (err)
        return err;
    const uint8_t zeros[PAGE_BYTES] = {0};
    sim_device_poke(sim, root_addr(pair.root[pair.newest].log_pages, pair.newest), zeros);
    err = recover(sim, buffer, sighting, problem);
    return err ? err : check(sim, "after", problem);
}

static void doubt(struct run *run, struct doubt doubt)
{
    size_t i = 0;
    while (i < run->doubt_count &&
           (run->doubts[i].digest != doubt.digest || run->doubts[i].entries != doubt.entries))
        i++;
    if (i == DOUBTS_MAX)
        return; /* no call makes that many commits, so those noted are enough to fail */
    run->doubt_count += i == run->doubt_count;
    run->doubts[i] = doubt;
}

static void settle_doubts(struct run *run)
{
    for (; run->doubt_count; run->doubt_count--) {
        const struct doubt *doubt = &run->doubts[run->doubt_count - 1];
        if (doubt->of_mark && !workload_model_with(run->w, doubt->digest))
            workload_fail(run->w, "state %" PRIu64 " has a mark that never was", doubt->state);
        if (doubt->of_mark ||
            workload_find(run->w, doubt->floor, doubt->digest, doubt->entries) >= 0)
            continue;
        ssize_t found = workload_find(run->w, 0, doubt->digest, doubt->entries);
        if (found >= 0)
            workload_fail(run->w, "state %" PRIu64 " is commit %zd, but %zu was acknowledged",
                          doubt->state, found, doubt->floor);
        else
            workload_fail(run->w, "state %" PRIu64 " is none that was ever committed",
                          doubt->state);
    }
}

/* Frees the image. */
static void judge(struct run *run, struct sim_device *image, bool without_root)
{
    uint64_t state = run->counts->states++ - run->first_state;
    run->counts->without_root += without_root;
    struct problem problem;
    struct sighting sighting = {0};
    const struct entries *entries = &sighting.entries;
    int err = (without_root ? recover_without_root : powercut_recover)(image, run->buffer,
                                                                       &sighting, &problem);
    ssize_t floor = err ? 0 : workload_floor(run->w, &sighting);
    run->counts->with_rescued += sighting.rescued != 0;
    if (err)
        workload_fail(run->w, "state %" PRIu64 "%s: %s", state,
                      without_root ? ", without its newest root" : "", problem.text);
    else if (floor < 0)
        workload_fail(run->w, "state %" PRIu64 " has other rescued files than it should", state);
    else if (workload_find(run->w, (size_t)floor, sighting.digest, entries->list) < 0)
        doubt(run, (struct doubt){sighting.digest, entries->list, false, (size_t)floor, state});
    for (size_t i = 0; !err && i < COUNT_OF(entries->marks); i++)
        if (entries->marks[i] && !workload_model_with(run->w, entries->marks[i]))
            doubt(run, (struct doubt){entries->marks[i], .of_mark = true, .state = state});
    device_close(&image->device);
}

static struct sim_device *cut_anyhow(struct run *run, struct sim_device *sim)
{
    enum sim_cut cut = (enum sim_cut)dice_below(&run->dice, SIM_CUTS);
    return sim_device_cut(sim, cut, dice_next(&run->dice));
}

/* Whatever the allocator would hand out now, a write might have destroyed by now. */
static struct sim_device *without_free_pages(struct run *run, struct sim_device *image)
{
    const struct space *space = run->w->fs ? &run->w->fs->store->space : NULL;
    for (uint64_t addr = space ? space->first : 0; space && addr < space->length; addr++) {
        uint64_t busy = space->groups.at[0]->busy[addr / SEGMENT_PAGES];
        if (!(busy >> addr % SEGMENT_PAGES & 1))
            image->device.ops->release(&image->device, addr * PAGE_BYTES, PAGE_BYTES);
    }
    return image;
}

static void cut_recovery(void *context, enum sim_call call)
{
    (void)call;
    struct run *run = context;
    run->counts->in_recovery++;
    struct sim_device *image = cut_anyhow(run, run->recovering);
    judge(run, image, dice_one_in(&run->dice, 4));
}

/* A killed daemon is a crash too, and one that leaves writes at risk while the next recovers. */
static struct sim_device *crash(struct run *run)
{
    struct sim_device *sim = run->w->sim;
    return dice_one_in(&run->dice, 3) ? sim_device_copy(sim) : cut_anyhow(run, sim);
}

static void cut_every_way(struct run *run, enum sim_call call)
{
    struct sim_device *sim = run->w->sim;
    /* Just after a sync began, all the states of the writes before it are still possible. */
    for (enum sim_cut cut = 0; cut < SIM_CUTS; cut++) {
        bool seen =
            call == SIM_SYNC ? cut == SIM_KEEP_ALL || cut == SIM_KEEP_LAST : cut == SIM_LOSE_ALL;
        if (!seen)
            judge(run, sim_device_cut(sim, cut, dice_next(&run->dice)), false);
    }
    bool without_root = dice_one_in(&run->dice, 2);
    judge(run, cut_anyhow(run, sim), without_root);
    judge(run, without_free_pages(run, cut_anyhow(run, sim)), !without_root);
    if (dice_one_in(&run->dice, 8)) {
        run->recovering = crash(run);
        run->recovering->observer = cut_recovery;
        run->recovering->context = run;
        judge(run, run->recovering, false);
    }
}

static void observe(void *context, enum sim_call call)
{
    struct run *run = context;
    if (run->w->failure[0])
        return;
    if (call == SIM_SYNC)
        steps_overlap(run->w);
    cut_every_way(run, call);
}

static void watch(struct run *run)
{
    run->w->sim->observer = observe;
    run->w->sim->context = run;
}

static void cut_after_acknowledgement(struct run *run)
{
    judge(run, sim_device_cut(run->w->sim, SIM_LOSE_ALL, 0), false);
    judge(run, sim_device_cut(run->w->sim, SIM_LOSE_ALL, 0), true);
}

static bool has_durable_save(const struct workload *w)
{
    const struct kept *kept = &w->kept.past[w->kept.acknowledged];
    for (size_t i = 0; i < KEPT_MAX; i++)
        if (kept->file[i].id && !kept->file[i].digest)
            return true;
    return false;
}

static void work(struct run *run)
{
    struct workload *w = run->w;
    for (unsigned step = 0; step < STEPS && !w->failure[0]; step++) {
        size_t acknowledged = w->acknowledged + w->kept.acknowledged;
        watch(run);
        steps_take(w);
        if (w->acknowledged + w->kept.acknowledged != acknowledged)
            cut_after_acknowledgement(run);
        settle_doubts(run);
        if (dice_one_in(&run->dice, has_durable_save(w) ? STEPS / 15 : STEPS / 2))
            workload_reboot(w, crash(run));
    }
    if (w->failure[0])
        return;
    watch(run);
    workload_close(w);
    cut_after_acknowledgement(run);
    settle_doubts(run);
}

bool powercut_run(uint64_t seed, struct powercut_counts *counts, struct problem *problem)
{
    struct workload_options options = powercut_options(seed);
    struct run *run = sim_allocate(sizeof(*run));
    struct workload *w = run->w = workload_new(&options);
    run->dice = (struct dice){~seed};
    run->counts = counts;
    run->first_state = counts->states;
    run->doubt_count = 0;
    w->counts = counts->work;
    if (seed % 3 == 1)
        steps_crash_with_saves(w);
    work(run);
    counts->work = w->counts;
    counts->workloads++;
    bool passed = !w->failure[0];
    problem_set(problem, 0, "PACTFS_SEED=%" PRIu64 ": %s", seed, w->failure);
    workload_free(w);
    free(run);
    return passed;
}
