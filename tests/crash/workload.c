#include "tests/crash/workload.h"

#include <stdarg.h>

#include "fs/fs.h"
#include "fs/history/history.h"
#include "fs/history/limits.h"
#include "fs/ops/names.h"
#include "fs/views/view.h"
#include "tests/crash/actor.h"

void workload_fail(struct workload *w, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    if (!w->failure[0])
        vsnprintf(w->failure, sizeof(w->failure), format, arguments);
    va_end(arguments);
}

static bool is_conflict(int err)
{
    return err == -EWAITING || err == -EDEADLK || err == -ECANCELED;
}

bool workload_worked(struct workload *w, int err, const char *doing)
{
    bool from_fault = err == -EIO || err == -EROFS || err == -ENOMEM || err == -ENOSPC;
    w->counts.refusals += err == -ENOSPC;
    w->counts.conflicts += is_conflict(err);
    if (err < 0 && !is_conflict(err) && !(w->options.tight && err == -ENOSPC) &&
        !(w->options.faulty && from_fault))
        workload_fail(w, "%s: %s", doing, strerror(-err));
    return !err;
}

/* The newest entries of the two histories. */
struct mark {
    size_t commit, kept;
};

static struct mark mark_now(const struct workload *w)
{
    return (struct mark){w->commits - 1, w->kept.count - 1};
}

static void acknowledge(struct workload *w, struct mark mark)
{
    w->acknowledged = mark.commit;
    w->kept.acknowledged = mark.kept;
}

void workload_sync(struct workload *w)
{
    struct mark newest = mark_now(w);
    w->syncing = true;
    if (workload_worked(w, fs_sync(w->fs), "sync"))
        acknowledge(w, newest);
    w->syncing = false;
}

void workload_checkpoint(struct workload *w, enum checkpoint_kind kind)
{
    struct mark newest = mark_now(w);
    w->syncing = true;
    if (workload_worked(w, checkpoint_run(w->fs->store, kind), "a checkpoint"))
        acknowledge(w, newest);
    w->syncing = false;
}

/* Returns the filesystem, for the caller to end with its sessions. */
static struct fs *drop_transactions(struct workload *w)
{
    struct fs *fs = w->fs;
    store_lock(fs->store);
    for (size_t i = 0; i < WORKLOAD_ACTORS; i++)
        if (w->actors[i].kind == ACTOR_TXN)
            view_release(w->actors[i].view);
    if (w->reader)
        view_release(w->reader);
    store_unlock(fs->store);
    w->reader = NULL;
    w->fs = NULL;
    return fs;
}

void workload_close(struct workload *w)
{
    if (!w->fs)
        return;
    if (workload_worked(w, fs_close(drop_transactions(w)), "closing"))
        acknowledge(w, mark_now(w));
    if (!w->options.faulty)
        kept_expect_current(w);
}

static void open_filesystem(struct workload *w)
{
    struct fs_options options = {
        .store = {.cache_bytes = STORE_CACHE_MIN, .logger = kept_follower(w)},
        .scheduling = w->options.scheduling,
        .history = w->options.history,
    };
    struct problem problem;
    if (fs_open(&w->sim->device, &options, &w->fs, &problem)) {
        w->fs = NULL;
        workload_fail(w, "opening: %s", problem.text);
    }
}

static void power_off(struct workload *w)
{
    w->sim->observer = NULL;
    if (w->fs)
        fs_abandon(drop_transactions(w));
    for (size_t i = 0; i < WORKLOAD_ACTORS; i++)
        actor_retire(&w->actors[i]);
    if (w->sim->unreserved)
        workload_fail(w, "pages were written where no room had been reserved");
    device_close(&w->sim->device);
}

ssize_t workload_find(const struct workload *w, size_t floor, uint64_t digest, uint64_t entries)
{
    for (size_t i = w->commits; i-- > floor;)
        if (w->history[i].digest == digest &&
            (w->history[i].entries == entries || !entries_are_exact(w)))
            return (ssize_t)i;
    return -1;
}

const struct model *workload_model_with(const struct workload *w, uint64_t names)
{
    for (size_t i = w->commits; i-- > 0;)
        if (w->history[i].names == names)
            return &w->history[i].model;
    return NULL;
}

ssize_t workload_floor(const struct workload *w, const struct sighting *sighting)
{
    ssize_t kept = kept_find(w, sighting);
    return kept < 0 ? kept : (ssize_t)MAX(w->acknowledged, w->kept.past[kept].floor);
}

bool workload_allows(const struct workload *w, const struct sighting *sighting)
{
    ssize_t floor = workload_floor(w, sighting);
    return floor >= 0 &&
           workload_find(w, (size_t)floor, sighting->digest, sighting->entries.list) >= 0;
}

/* Without a write, so that the model is ready for what opening does. */
static bool preview(struct workload *w, struct sighting *sighting)
{
    struct fs *fs;
    struct problem problem;
    if (fs_open(&w->sim->device, &(struct fs_options){.store.read_only = true}, &fs, &problem)) {
        workload_fail(w, "opening: %s", problem.text);
        return false;
    }
    bool read = workload_worked(w, kept_sight(fs, w->buffer, sighting), "reading after a reboot");
    fs_abandon(fs);
    return read;
}

void workload_reboot(struct workload *w, struct sim_device *sim)
{
    power_off(w);
    w->sim = sim;
    struct sighting sighting;
    if (!preview(w, &sighting))
        return;
    if (!workload_allows(w, &sighting)) {
        workload_fail(w, "a reboot found a state that lacks an acknowledged commit, or is none");
        return;
    }
    w->acknowledged =
        (size_t)workload_find(w, w->acknowledged, sighting.digest, sighting.entries.list);
    w->committed = w->history[w->acknowledged].model;
    w->commits = w->acknowledged + 1;
    kept_resume(w, (size_t)kept_find(w, &sighting));
    open_filesystem(w);
    w->counts.sharing_reboots += w->fs && !tree_is_empty(&w->fs->store->shares);
}

static int make_fixed_names(struct workload *w)
{
    struct model *model = &w->committed;
    struct op op = op_in(&w->fs->plain, (struct caller){0});
    for (unsigned i = 0; i < MODEL_NAMES; i++)
        model->name[i] = i < MODEL_FIXED ? (int)i : MODEL_NOTHING;
    for (unsigned i = 0; i < MODEL_FIXED; i++) {
        struct creation what = {.mode = i == MODEL_LEDGER ? S_IFREG | 0644 : S_IFDIR | 0755};
        struct inode inode;
        int err = fs_create(&op, ROOT_INO, model_place(model, i).name, &what, &inode);
        if (err)
            return err;
        model->object[i] = (struct object){.ino = inode.ino, .mode = what.mode, .links = 1};
    }
    struct object *ledger = &model->object[MODEL_LEDGER];
    size_t size = LEDGER_PAGES * PAGE_BYTES;
    dice_fill(&w->dice, w->buffer, size);
    model_edit(&w->blobs, ledger, size, 0, w->buffer, size);
    actor_record(w);
    kept_record(w);
    int err = fs_write(&op, ledger->ino, &(struct write_request){0, size, w->buffer});
    history_close(w->fs);
    if (!err && w->fs->store->tally.entries) /* the model has no state for its start */
        history_give_way(w->fs, UINT64_MAX);
    return err ? err : fs_sync(w->fs);
}

struct workload *workload_new(const struct workload_options *options)
{
    struct workload *w = sim_allocate(sizeof(*w));
    memset(w, 0, offsetof(struct workload, buffer));
    w->options = *options;
    w->dice.state = options->seed;
    w->sim = sim_device_new();
    if (options->host_pages)
        w->sim->host_pages = options->host_pages;
    struct problem problem;
    if (fs_format(&w->sim->device, options->image_bytes, 0, 0, &problem))
        workload_fail(w, "formatting: %s", problem.text);
    open_filesystem(w);
    if (w->fs) {
        store_lock(w->fs->store);
        workload_worked(w, make_fixed_names(w), "making the first files");
        store_unlock(w->fs->store);
    }
    return w;
}

void workload_free(struct workload *w)
{
    power_off(w);
    model_free_blobs(w->blobs);
    free(w);
}
