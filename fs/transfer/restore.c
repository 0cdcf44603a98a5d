/*
 * Each delta of a snapshot is a commit of its own, made straight to the store, and none is logged.
 * A new image is thrown away whole after a failure. One that is taken further gets no checkpoint
 * until the end, so until then its roots, and all that they reach, stay as they were.
 */
#include "fs/transfer/restore.h"

#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "fs/check/changes.h"
#include "fs/check/check.h"
#include "fs/records/save.h"
#include "fs/transfer/chain.h"
#include "fs/transfer/difference.h"
#include "fs/transfer/intake.h"
#include "fs/transfer/standby.h"
#include "pager/checkpoint.h"
#include "pager/commit.h"
#include "pager/data.h"

/* Ample for the nodes that one delta, or one snapshot, adds to the trees. */
#define DELTA_NODES 16
/* Leaves the restored filesystem as many inode numbers as it can have used. */
#define RESTORED_INO_LIMIT (ROOT_COUNTER_LIMIT / 2)

struct restorer {
    struct device *device;
    const struct restore_job *job;
    struct restore_result *result;
    struct problem *problem;
    struct store *store; /* locked while it is open */
    bool image_failed;   /* as opposed to an input */
    struct chain chain;
    struct tree base; /* of the stream in hand, if the chain continues an image */
    struct intake intake;
};

static int open_store(struct restorer *r, uint64_t max_bytes)
{
    struct store *store;
    int err =
        store_open(r->device, &(struct store_options){.max_bytes = max_bytes}, &store, r->problem);
    if (err)
        return err;
    store_lock(store);
    r->store = store;
    intake_init(&r->intake, store);
    return 0;
}

static int close_store(struct restorer *r)
{
    struct store *store = r->store;
    r->store = NULL;
    intake_destroy(&r->intake);
    store_unlock(store);
    return store_close(store);
}

static bool may_raise_limit(const struct restorer *r)
{
    return !r->job->max_bytes && !r->device->fixed_size;
}

static bool may_checkpoint(const struct restorer *r)
{
    return !r->chain.continues && r->intake.part == PART_SNAPSHOT;
}

/* Keeps the memory that the changes take within bounds. */
static int write_out(struct restorer *r)
{
    struct store *store = r->store;
    if (may_checkpoint(r))
        return checkpoint_is_due(store) ? checkpoint_run(store, CHECKPOINT_FLIP) : 0;
    if (store->cache.drafts < store->cache.limit / 4)
        return 0;
    int err = tree_seal(r->intake.target);
    return err ? err : tree_seal(&store->meta);
}

static bool is_at_limit(const struct store *store, uint64_t pages)
{
    const struct space *space = &store->space;
    return space->first + space->busy + store_room_kept(store) + pages > space->capacity;
}

/* The source may have deleted snapshots that are all kept here, so its limit may be too low. */
static int find_room(struct restorer *r, uint64_t pages)
{
    int err = write_out(r);
    pages += r->intake.version.drafts;
    while (!err && (err = store_room(r->store, pages, ROOM_TO_GROW)) == -ENOSPC) {
        uint64_t limit = r->store->space.capacity * PAGE_BYTES;
        if (!is_at_limit(r->store, pages))
            return -ENOSPC;
        if (may_raise_limit(r) && limit < STORE_SIZE_MAX) {
            r->result->raised_to = MIN(divide_up(limit + limit / 4, MIB) * MIB, STORE_SIZE_MAX);
            r->store->space.capacity = r->result->raised_to / PAGE_BYTES;
        } else if (!may_checkpoint(r) || checkpoint_run(r->store, CHECKPOINT_SETTLE) ||
                   is_at_limit(r->store, pages)) {
            return -EFBIG;
        }
        err = 0;
    }
    return err;
}

static int image_failure(struct restorer *r, int err)
{
    r->image_failed = true;
    if (err == -EFBIG)
        return problem_set(r->problem, err, "is too small for these streams; give it a larger %s",
                           r->job->max_bytes ? "--max-size" : "device");
    if (r->store && !r->store->failure && r->store->counters.damaged_reads)
        return problem_set(r->problem, err, "is damaged; run 'pactfs fsck'");
    int cause = r->store && r->store->failure ? r->store->failure : err;
    return problem_set(r->problem, err, "cannot be written: %s", strerror(-cause));
}

/* -EBADMSG if `shared` lacks a page that the delta takes from it. */
static int make_patch(struct store *store, const struct delta *delta, const struct tree *shared,
                      struct map_patch *patch)
{
    patch->mask = delta->punched | delta->written;
    if (delta->kind == DELTA_SHARE) {
        int err = overlay_map(&(struct overlay){.base = shared},
                              item_key(delta->source, ITEM_MAP, delta->key.minor), &patch->map);
        if (err || (delta->written & ~patch->map.present))
            return err ? err : -EBADMSG;
        patch->map.present = delta->written;
        return 0;
    }
    struct page_ref refs[MAP_PAGES] = {0};
    int err = data_write(store, delta->bytes, delta->size / PAGE_BYTES, refs);
    patch->map.present = delta->written;
    const struct page_ref *next = refs;
    for (uint64_t slots = delta->written; slots; slots &= slots - 1)
        patch->map.page[__builtin_ctzll(slots)] = *next++;
    return err;
}

/* Only the files tree lets go of pages by itself. Another owns those that this commit gave it. */
static int patch_map(struct tree *tree, struct key key, const struct map_patch *patch)
{
    struct page_map old = {0};
    uint8_t value[VALUE_MAX];
    struct writer w = writer_on(value, sizeof(value));
    map_patch_encode(&w, patch);
    int err =
        tree->kind == TREE_FILES ? 0 : overlay_map(&(struct overlay){.base = tree}, key, &old);
    if (!err)
        err = commit_to(tree, &(struct change){CHANGE_MAP, key, value, writer_size(&w)});
    for (uint64_t slots = old.present & patch->mask; !err && slots;) {
        struct extent run;
        uint64_t birth = old.page[map_take_run(&old, &slots, &run)].birth;
        if (birth == tree->store->seq)
            reclaim_release(tree->store, (struct dead_extent){run, birth, birth});
    }
    return err;
}

/* A DELTA_SHARE takes its pages from `shared`. */
static int write_delta(struct restorer *r, const struct delta *delta, const struct tree *shared)
{
    struct store *store = r->store;
    struct tree *tree = r->intake.target;
    struct map_patch patch;
    int err = find_room(r, delta->size / PAGE_BYTES + DELTA_NODES);
    if (!err && key_is_map(delta->key))
        err = make_patch(store, delta, shared, &patch);
    if (err)
        return err;
    if (tree == &store->files)
        commit_begin(store);
    commit_bypass_log(store);
    if (tree == &store->catalogue)
        return catalogue_put(store, delta->key, delta->bytes, delta->size);
    enum change_kind kind = delta->kind == DELTA_PUT ? CHANGE_PUT : CHANGE_DELETE;
    err = key_is_map(delta->key)
              ? patch_map(tree, delta->key, &patch)
              : commit_to(tree, &(struct change){kind, delta->key, delta->bytes, delta->size});
    return tree == &store->files ? commit_end(store, err) : err;
}

/* Makes the tree in hand equal to `version`. With `spares_files`, -EEXIST before one changes. */
static int become(struct restorer *r, const struct tree *version, bool spares_files)
{
    struct difference found;
    int err;
    for (struct key at = KEY_FIRST;
         !(err = difference_next(r->intake.target, version, &at, &found));) {
        err = spares_files ? standby_would_lose(version, found.delta.key) : 0;
        if (err || (err = write_delta(r, &found.delta, version)))
            return err > 0 ? -EEXIST : err;
    }
    return err == -ENOENT ? 0 : err;
}

/* A stream's numbers may be those of the image's own uncommitted files. */
static int drop_copies(struct restorer *r)
{
    int err = find_room(r, NAMED_LIST_PAGES + SAVE_ERASE_PAGES);
    if (!err)
        err = intake_drop_copies(&r->intake);
    if (err != -EBUSY)
        return err ? image_failure(r, err) : 0;
    r->image_failed = true;
    return problem_set(r->problem, err,
                       "has named transactions or rescued files of its own; mount it, and end "
                       "those first");
}

static int prepare_store(struct restorer *r)
{
    uint64_t named = r->chain.header.max_bytes;
    if (!r->store) {
        int err =
            store_format(r->device, may_raise_limit(r) ? named : r->job->max_bytes, r->problem);
        if (!err)
            err = open_store(r, 0);
        r->image_failed = err != 0;
        return err;
    }
    if (!may_raise_limit(r) || named / PAGE_BYTES <= r->store->space.capacity)
        return 0;
    r->result->raised_to = 0;
    r->store->space.capacity = named / PAGE_BYTES;
    return 0;
}

static int go_back_to_base(struct restorer *r)
{
    struct snapshot base;
    int more = standby_find_base(r->store, &r->chain.header, &base, r->problem);
    r->image_failed = more != 0;
    if (more)
        return more;
    if ((more = standby_forget_history(r->store)))
        return image_failure(r, more);
    r->base = (struct tree){r->store, TREE_FILES, base.root};
    more = become(r, &r->base, !r->job->discards_changes);
    r->image_failed = more != 0;
    if (more == -EEXIST)
        return problem_set(r->problem, more,
                           "has been changed since its snapshot '%s'; --force drops those changes",
                           base.name);
    return more ? image_failure(r, more) : 0;
}

/* The base is still a snapshot: the stream's own, which may take its name, comes afterwards. */
static int check_stream(struct restorer *r)
{
    uint64_t ino = 0;
    int err = tree_seal(&r->store->files); /* no two drafts can be told apart */
    if (!err)
        err = check_changes(r->store, &r->base, &ino);
    if (err != -EUCLEAN)
        return err ? image_failure(r, err) : 0;
    return problem_set(r->problem, err,
                       "would make an inconsistent filesystem (at inode %" PRIu64 "); run 'pactfs "
                       "fsck' on the image that it was taken from",
                       ino);
}

/* For the source to use a name again, it had to delete the snapshot that had it. */
static int take_snapshot(struct restorer *r)
{
    struct snapshot *snapshot = &r->result->last;
    *snapshot = r->chain.header.snapshot;
    int err = find_room(r, DELTA_NODES);
    if (!err)
        err = snapshot_delete(r->store, snapshot->name);
    return err && err != -ENOENT ? err : snapshot_create(r->store, snapshot);
}

static int end_snapshot(struct restorer *r)
{
    int err = r->chain.continues ? check_stream(r) : 0;
    if (err)
        return err;
    err = take_snapshot(r);
    r->base.root = r->result->last.root;
    return err ? image_failure(r, err) : 0;
}

/* Takes the result of what a stream has asked for. */
static int judge(struct restorer *r, int err)
{
    if (err != -EBADMSG && err != -EUCLEAN)
        return err ? image_failure(r, err) : 0;
    if (r->intake.part == PART_SNAPSHOT)
        return problem_set(r->problem, err, "is damaged: it has an impossible change");
    return problem_set(
        r->problem, err,
        "has a named transaction or a rescued file that is inconsistent; run 'pactfs "
        "fsck' on the image that it was taken from");
}

/* As intake_switch(). */
static int switch_part(struct restorer *r, const struct delta *delta)
{
    struct intake *intake = &r->intake;
    int err = intake->part == PART_SNAPSHOT ? end_snapshot(r) : 0;
    if (err)
        return err;
    if (!(err = find_room(r, NAMED_LIST_PAGES)))
        err = intake_switch(intake, delta);
    if (!err && intake->target == &intake->version)
        err = become(r, &intake->previous, false);
    return judge(r, err);
}

static int redo_delta(struct restorer *r, struct delta *delta)
{
    if (delta->kind == DELTA_PART)
        return switch_part(r, delta);
    if (key_ino(delta->key) >= RESTORED_INO_LIMIT)
        return problem_set(r->problem, -EBADMSG, "is damaged: it has an impossible inode");
    r->store->next_id = MAX(r->store->next_id, key_ino(delta->key) + 1);
    struct item item;
    int err = intake_admit(&r->intake, delta, &item);
    return judge(r, err ? err : write_delta(r, delta, &r->store->files));
}

static int redo_stream(struct restorer *r)
{
    int more = prepare_store(r);
    if (!more)
        more = drop_copies(r);
    if (!more && r->chain.continues && r->chain.streams == 1)
        more = go_back_to_base(r);
    struct delta delta;
    uint64_t offset = r->chain.offset;
    while (!more && (more = chain_next_delta(&r->chain, &delta, r->problem)) > 0) {
        more = redo_delta(r, &delta);
        watcher_progress(&r->job->watcher, r->chain.offset - offset);
        offset = r->chain.offset;
    }
    return more ? more : switch_part(r, NULL);
}

static int redo_input(struct restorer *r)
{
    int more;
    while ((more = chain_next_stream(&r->chain, r->problem)) > 0) {
        int err = redo_stream(r);
        if (err)
            return err;
    }
    return more;
}

static int verify_input(struct restorer *r)
{
    off_t start = lseek(r->chain.fd, 0, SEEK_CUR);
    if (start < 0)
        return problem_set(r->problem, -ESPIPE,
                           "cannot be checked before the device's data is overwritten; save the "
                           "stream to a file, or erase the device first");
    int err = chain_verify(&r->chain, r->problem);
    if (!err && lseek(r->chain.fd, start, SEEK_SET) < 0)
        return problem_set(r->problem, -errno, "cannot be read again: %s", strerror(errno));
    return err;
}

int restore_stat_input(const char *input, struct stat *st)
{
    return (restore_is_standard_input(input) ? fstat(STDIN_FILENO, st) : stat(input, st)) ? -errno
                                                                                          : 0;
}

static int read_inputs(struct restorer *r, int (*read_one)(struct restorer *r))
{
    r->chain.streams = 0;
    for (size_t i = 0; i < r->job->count; i++) {
        const char *input = r->job->inputs[i];
        int fd = restore_is_standard_input(input) ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
                                                  : open(input, O_RDONLY | O_CLOEXEC | O_NOCTTY);
        chain_attach(&r->chain, fd);
        int err = fd < 0 ? problem_set(r->problem, -errno, "%s", strerror(errno)) : read_one(r);
        if (fd >= 0)
            close(fd);
        if (err) {
            r->result->culprit = r->image_failed ? NULL : input;
            return err;
        }
    }
    r->result->streams = r->chain.streams;
    return 0;
}

/* A mistyped name should not cost the hours that the inputs before it take. */
static int find_inputs(struct restorer *r, const struct new_image *made)
{
    for (size_t i = 0; i < r->job->count; i++) {
        const char *input = r->result->culprit = r->job->inputs[i];
        struct stat st;
        int err = restore_stat_input(input, &st);
        if (err)
            return problem_set(r->problem, err, "%s", strerror(-err));
        if (made && new_image_is(made, &st))
            return problem_set(r->problem, -EINVAL, "is named as the image too; choose another");
    }
    r->result->culprit = NULL;
    return 0;
}

static int check_result(struct restorer *r)
{
    struct check_result found;
    int err =
        check_image(r->device, &(struct check_options){.every_snapshot = true}, &found, r->problem);
    if (err || !found.findings)
        return err;
    if (r->job->count == 1)
        r->result->culprit = r->job->inputs[0];
    return problem_set(r->problem, -EUCLEAN,
                       "the backup holds an inconsistent filesystem (%s); run 'pactfs fsck' on the "
                       "image that it was taken from",
                       found.first);
}

static struct restorer *restorer_create(struct device *device, const struct restore_job *job,
                                        struct restore_result *result, struct problem *problem)
{
    assert(job->count > 0);
    *result = (struct restore_result){0};
    struct restorer *r = calloc(1, sizeof(*r));
    if (r) {
        r->device = device;
        r->job = job;
        r->result = result;
        r->problem = problem;
    }
    return r;
}

static void restorer_free(struct restorer *r)
{
    if (r->store) {
        intake_destroy(&r->intake);
        store_unlock(r->store);
        store_abandon(r->store);
    }
    free(r);
}

static int redo_inputs(struct restorer *r)
{
    int err = read_inputs(r, redo_input);
    return !err && (err = close_store(r)) ? image_failure(r, err) : err;
}

int restore_image(struct new_image *made, const struct restore_job *job,
                  struct restore_result *result, struct problem *problem)
{
    struct restorer *r = restorer_create(new_image_device(made), job, result, problem);
    if (!r)
        return problem_set(problem, -ENOMEM, "out of memory");
    int err = find_inputs(r, made);
    if (!err && new_image_overwrites(made))
        err = read_inputs(r, verify_input);
    if (!err)
        err = redo_inputs(r);
    if (!err)
        err = check_result(r);
    restorer_free(r);
    return err;
}

int restore_onto(struct device *device, const struct restore_job *job,
                 struct restore_result *result, struct problem *problem)
{
    struct restorer *r = restorer_create(device, job, result, problem);
    if (!r)
        return problem_set(problem, -ENOMEM, "out of memory");
    r->chain.continues = true;
    int err = find_inputs(r, NULL);
    if (!err && !(err = open_store(r, job->max_bytes)))
        err = redo_inputs(r);
    bool is_left_open = r->store != NULL;
    restorer_free(r);
    /* As after a crash: this closes it in order, and gives the host its room back. */
    struct store *store;
    if (is_left_open &&
        !store_open(device, &(struct store_options){0}, &store, &(struct problem){0}))
        store_close(store);
    return err;
}
