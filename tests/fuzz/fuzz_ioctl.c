/*
 * An input is a choice of command, a byte that makes the rest repeat or the size wrong, and the
 * start of the argument. What the decoder accepts is then put to a filesystem.
 */
#include "fs/control/ioctl_request.h"
#include "fs/control/report_history.h"
#include "fs/fs.h"
#include "fs/ops/ending.h"
#include "fs/replay/merge.h"
#include "fs/replay/undo.h"
#include "fs/views/view.h"
#include "pager/checkpoint.h"
#include "pager/snapshot.h"
#include "tests/fuzz/target.h"

#define REPEAT 1U
#define WRONG_SIZE 2U

static const unsigned commands[] = {
    PACTFS_IOC_BEGIN,  PACTFS_IOC_LOCK,    PACTFS_IOC_COMMIT, PACTFS_IOC_ABORT,
    PACTFS_IOC_SYNC,   PACTFS_IOC_QUERY,   PACTFS_IOC_READ,   PACTFS_IOC_SNAPSHOT,
    PACTFS_IOC_RESCUE, PACTFS_IOC_HISTORY, PACTFS_IOC_PATHS,  PACTFS_IOC_SAVEPOINT,
    PACTFS_IOC_NAMED,  PACTFS_IOC_VACATE,
};

static struct fs *fs;

static void begin_and_lock(const struct ioctl_request *request)
{
    struct view *view;
    if (view_begin(fs, &request->options, &view))
        return;
    char text[TXN_PARTY_BYTES];
    txn_describe(view->txn, text);
    struct op op = op_in(view, (struct caller){.uid = request->id % 2});
    REQUIRE(fs_lock_paths(&op, ROOT_INO, request->locks, request->lock_count) != -EWAITING);
    view_abort(view);
    view_release(view);
    REQUIRE(fs->txns.locks.locks.count == 0);
}

/* It is never committed. */
static void try_undo(const struct ioctl_request *request)
{
    struct undo_request wanted = {request->entry, request->what == PACTFS_HISTORY_REDO, true};
    (void)selection_add(&wanted.selection, request->strings);
    struct view *view;
    struct undo *undo;
    REQUIRE(!view_begin(fs, &(struct txn_options){.isolation = ISOLATION_REPEATABLE_READ}, &view));
    struct op op = op_in(view, (struct caller){.uid = request->id % 2});
    int err = undo_begin(&op, &wanted, &undo);
    if (!err) {
        while ((err = undo_continue(&op, undo)) == -EAGAIN)
            continue;
        undo_free(undo, err);
    }
    REQUIRE(err != -EWAITING && err != -EIO);
    view_abort(view);
    view_release(view);
    REQUIRE(fs->txns.locks.locks.count == 0 && fs->store->reclaim.holds.count == 0);
}

static void use_history(const struct ioctl_request *request)
{
    struct audience audience = {fs, .sees_all = true};
    json_t *array = json_array();
    struct listing_place place = {UINT64_MAX, request->strings, request->strings.count == 1};
    while (!report_previous_entry(&audience, &place, array))
        continue;
    free(place.followed);
    json_decref(array);
    if (request->what == PACTFS_HISTORY_UNDO || request->what == PACTFS_HISTORY_REDO)
        try_undo(request);
}

/* Nor is this. The bits of `flags` are those of PACTFS_NAMED_. */
static void try_merge(struct named *named, struct string_row paths, uint64_t flags)
{
    struct selection selection = {.excepts = flags & PACTFS_NAMED_EXCEPT};
    struct view *view;
    struct merge *merge;
    REQUIRE(!selection_add(&selection, paths));
    REQUIRE(!view_begin(fs, &(struct txn_options){.optimistic = true}, &view));
    struct op op = op_in(view, (struct caller){.uid = flags % 2});
    int err = merge_begin(&op, named, &selection, flags & PACTFS_NAMED_FORCE, &merge);
    if (!err) {
        while ((err = merge_continue(&op, merge)) == -EAGAIN)
            continue;
        merge_free(merge, err);
    }
    REQUIRE(err != -EWAITING && err != -EIO);
    view_abort(view);
    view_release(view);
    REQUIRE(!named->user && fs->store->reclaim.holds.count == 0);
}

static void use_name(const struct ioctl_request *request)
{
    struct named_header header = {0};
    memcpy(header.name, request->name, strlen(request->name) + 1);
    int err = named_create(fs, &header, false);
    struct named *named = named_find(fs, header.name);
    REQUIRE(!named == (err && err != -EEXIST));
    if (named)
        try_merge(named, (struct string_row){0}, request->id);
    if (!err)
        REQUIRE(!named_delete(named) && !checkpoint_run(fs->store, CHECKPOINT_SETTLE));
}

static void carry_out(const struct ioctl_request *request)
{
    REQUIRE(request->lock_count <= REQUEST_LOCKS_MAX);
    REQUIRE(!request->name || strlen(request->name) <= SNAPSHOT_NAME_MAX);
    store_lock(fs->store);
    if (request->command == PACTFS_IOC_BEGIN || request->command == PACTFS_IOC_LOCK)
        begin_and_lock(request);
    else if (request->command == PACTFS_IOC_HISTORY)
        use_history(request);
    else if (request->command == PACTFS_IOC_PATHS)
        try_merge(named_find(fs, SPECIMEN_NAMED), request->strings, request->strings.count);
    else if (request->command == PACTFS_IOC_NAMED)
        use_name(request);
    else if (request->name)
        specimen_back_up(fs, request->name, request->since, NULL);
    store_unlock(fs->store);
}

void target_run(struct reader input)
{
    unsigned choice = get8(&input);
    unsigned command = choice < COUNT_OF(commands) ? commands[choice] : get32(&input);
    unsigned how = get8(&input);
    size_t given = reader_left(&input);
    size_t size = how & WRONG_SIZE ? given : _IOC_SIZE(command);
    /* Of exactly that size, so that reading past it is noticed. */
    uint8_t *bytes = malloc(size + 1);
    REQUIRE(bytes);
    uint8_t *argument = bytes + 1;
    for (size_t i = 0; i < size; i++) {
        bool repeats = (how & REPEAT) && given >= 2;
        argument[i] = i < given ? input.at[i] : 0;
        if (i >= given && repeats)
            argument[i] = argument[i - 2];
    }
    struct ioctl_request request;
    int err = ioctl_request_decode(command, argument, size, &request);
    REQUIRE(!err || err == -EINVAL || err == -ENOTTY);
    if (!err)
        carry_out(&request);
    free(bytes);
}

static void seed(size_t choice, uint32_t second_field, size_t text_at, const char *text,
                 size_t size)
{
    uint8_t bytes[64] = {choice, 0, PACTFS_IOCTL_VERSION};
    save32(bytes + 2 + 4, second_field);
    memcpy(bytes + 2 + text_at, text, size);
    target_seed(&(struct writer){bytes, bytes + 2 + text_at + size});
}

void target_prepare(void)
{
    struct sim_device *sim = specimen_new(false);
    REQUIRE(!fs_open(&sim->device, &(struct fs_options){0}, &fs, &(struct problem){0}));
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        seed(i, 0, 8, "", 0);
    const char paths[] = "Xouter/inner/again\0Sdense\0Xabsent";
    seed(1, 3, offsetof(struct pactfs_ioc_lock, paths), paths, sizeof(paths));
    seed(5, PACTFS_QUERY_BACKUP, offsetof(struct pactfs_ioc_query, name), "old", 3);
    seed(7, PACTFS_SNAPSHOT_CREATE, offsetof(struct pactfs_ioc_snapshot, name), "new", 3);
    seed(10, 2, offsetof(struct pactfs_ioc_paths, paths), "second\0outer/m", 14);
    seed(11, PACTFS_SAVEPOINT_SET, 8, "", 0);
    seed(12, PACTFS_NAMED_MERGE, offsetof(struct pactfs_ioc_named, name), SPECIMEN_NAMED, 3);
    for (uint8_t entry = 1; entry <= 3; entry++) {
        const char rest[] = {1, 0, 0, 0, (char)entry, [20] = 'o', 'u', 't', 'e', 'r'};
        seed(9, entry == 2 ? PACTFS_HISTORY_REDO : PACTFS_HISTORY_UNDO,
             offsetof(struct pactfs_ioc_history, count), rest, sizeof(rest));
    }
}
