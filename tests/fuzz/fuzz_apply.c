/* An input is what is written to the apply file, after a byte for the user. It is never committed.
 */
#include "fs/control/batch_request.h"
#include "fs/fs.h"
#include "fs/ops/ending.h"
#include "fs/pactfs_ioctl.h"
#include "fs/views/view.h"
#include "tests/fuzz/target.h"

static struct fs *fs;

static void run_steps(const uint8_t *bytes, size_t size, const struct batch_request *request,
                      uid_t uid)
{
    struct view *view;
    struct batch_trail trail = {0};
    size_t offset = request->first;
    REQUIRE(!view_begin(fs, &(struct txn_options){.uid = uid}, &view));
    struct op op = op_in(view, (struct caller){.uid = uid});
    int err = 0;
    for (uint32_t i = 0; !err && i < request->count; i++) {
        struct batch_step step;
        REQUIRE(!batch_request_next(bytes, size, &offset, &step));
        err = batch_run_step(&op, &step, &trail);
        /* That user may write nothing in the specimen. */
        REQUIRE(err != -EWAITING && err != -EIO && !(uid && txn_has_changes(view->txn)));
    }
    view_abort(view);
    view_release(view);
    REQUIRE(fs->txns.locks.locks.count == 0);
}

void target_run(struct reader input)
{
    uid_t uid = get8(&input) % 2;
    size_t size = reader_left(&input);
    struct batch_request request;
    int err = batch_request_decode(input.at, size, &request);
    REQUIRE(!err || err == -EINVAL || err == -E2BIG);
    store_lock(fs->store);
    if (!err)
        run_steps(input.at, size, &request, uid);
    store_unlock(fs->store);
}

static void put_step(struct writer *w, uint32_t action, const char *path)
{
    const char *data = action == PACTFS_APPLY_RENAME ? "outer/inner/new" : "contents";
    bool has_data = action == PACTFS_APPLY_WRITE || action == PACTFS_APPLY_RENAME ||
                    action == PACTFS_APPLY_IF_UNCHANGED;
    struct pactfs_apply_step step = {action, 0, strlen(path) + 1, has_data ? strlen(data) + 1 : 0};
    put_bytes(w, &step, sizeof(step));
    put_bytes(w, path, step.path_size);
    put_bytes(w, data, step.data_size);
}

void target_prepare(void)
{
    static const char *const paths[] = {"outer", "outer/held", "outer/inner/new", "link/again"};
    struct sim_device *sim = specimen_new(false);
    REQUIRE(!fs_open(&sim->device, &(struct fs_options){0}, &fs, &(struct problem){0}));
    for (uint32_t i = 0; i < PACTFS_APPLY_IF_UNCHANGED * COUNT_OF(paths); i++) {
        uint8_t bytes[256];
        struct writer w = writer_on(bytes, sizeof(bytes));
        put8(&w, i % 5 == 0);
        struct pactfs_apply_head head = {PACTFS_IOCTL_VERSION, .count = 2};
        put_bytes(&w, &head, sizeof(head));
        put_step(&w, 1 + i / COUNT_OF(paths), paths[i % COUNT_OF(paths)]);
        put_step(&w, PACTFS_APPLY_WRITE, "outer/inner/new");
        target_seed(&w);
    }
}
