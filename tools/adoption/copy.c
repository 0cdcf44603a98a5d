#include "tools/adoption/copy.h"

#include <fcntl.h>
#include <signal.h>
#include <unistd.h>

#include "fs/records/inode.h"
#include "fs/records/named_items.h"
#include "fs/transfer/compare.h"
#include "fs/transfer/import.h"
#include "fs/transfer/uncommitted.h"
#include "tools/adoption/losses.h"
#include "tools/cli/meter.h"

static int explain(const struct home *home, char *culprit, const struct problem *problem)
{
    if (culprit)
        cli_error("%s/%s: %s", home->typed, culprit, problem->text);
    else
        cli_error("%s/" HOME_IMAGE ": %s", home->path, problem->text);
    free(culprit);
    return EXIT_FAILURE;
}

static struct meter meter_up_to(const char *doing, uint64_t bytes)
{
    struct meter meter = meter_start(doing);
    meter.total = bytes;
    return meter;
}

static int compare(const struct home *home, struct store *store, int dir, enum original original,
                   uint64_t bytes)
{
    struct meter meter = meter_up_to("comparing", bytes);
    struct watcher watcher = meter_watcher(&meter);
    struct problem problem;
    char *culprit;
    int err = compare_with_host(&(struct overlay){.base = &store->files}, dir, original, &watcher,
                                &culprit, &problem);
    cli_progress_clear(&meter.progress);
    return err ? explain(home, culprit, &problem) : EXIT_SUCCESS;
}

static int open_store(const struct home *home, struct device *device, struct store **store)
{
    struct problem problem;
    if (store_open(device, &(struct store_options){.read_only = true}, store, &problem))
        return explain(home, NULL, &problem);
    store_lock(*store);
    return EXIT_SUCCESS;
}

static void close_store(struct store *store)
{
    store_unlock(store);
    store_close(store);
}

static int fill(const struct home *home, const char *image, int dir, const struct survey *survey)
{
    struct meter meter = meter_up_to("copying", survey->bytes);
    struct watcher watcher = meter_watcher(&meter);
    struct problem problem;
    struct new_image *made;
    char *culprit = NULL;
    int err = new_image_open(image, false, &made, &problem);
    if (err)
        return explain(home, NULL, &problem);
    uint64_t limit = MIN(MAX(STORE_SIZE_DEFAULT, 4 * survey->room), STORE_SIZE_MAX);
    err = import_tree(made, limit, dir, &watcher, &culprit, &problem);
    if (!err)
        err = new_image_finish(made, &problem);
    new_image_close(made);
    cli_progress_clear(&meter.progress);
    return err ? explain(home, culprit, &problem) : EXIT_SUCCESS;
}

/* As the disk has it, and not the host's cache. */
static int compare_image(const struct home *home, const char *image, int dir, uint64_t bytes)
{
    int fd = open(image, O_RDONLY | O_CLOEXEC);
    if (fd >= 0) {
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
        close(fd);
    }
    struct problem problem;
    struct device *device;
    struct store *store;
    if (device_open(image, 0, &device, &problem))
        return explain(home, NULL, &problem);
    int status = open_store(home, device, &store);
    if (!status) {
        status = compare(home, store, dir, ORIGINAL_IS_HOST, bytes);
        close_store(store);
    }
    device_close(device);
    return status;
}

int copy_in(const struct home *home, int dir, const struct survey *survey)
{
    signal(SIGXFSZ, SIG_IGN);
    char *image = home_path_of(home, HOME_IMAGE);
    int status = fill(home, image, dir, survey) || compare_image(home, image, dir, survey->bytes);
    free(image);
    return status;
}

/* Pages that files share count for each. The export reports what cannot be read. */
static uint64_t pages_of_copy(const struct store *store)
{
    uint64_t pages = 0;
    struct inode inode;
    for (uint64_t ino = ROOT_INO; inode_seek_named(&store->files, ino, &inode); ino = inode.ino + 1)
        if (!S_ISLNK(inode.mode))
            pages += MIN(inode.pages + S_ISDIR(inode.mode), PAGE_ADDRESS_LIMIT);
    return MIN(pages, UINT64_MAX / PAGE_BYTES);
}

static void on_loss(void *context, const char *path, const char *what)
{
    cli_progress_clear(&((struct meter *)context)->progress);
    cli_error("%s: %s", path, what);
}

static int export_all(const struct home *home, struct store *store, uint64_t bytes,
                      struct export_totals *totals)
{
    struct overlay from = {.base = &store->files};
    struct meter meter = meter_up_to("copying", bytes);
    struct watcher watcher = meter_watcher(&meter);
    watcher.loss = on_loss;
    struct exporter *exporter;
    char *copy = home_path_of(home, HOME_COPY);
    mode_t mask = umask(S_IRWXG | S_IRWXO);
    int err = export_begin(&from, copy, &watcher, &exporter);
    free(copy);
    if (!err) {
        export_root(exporter);
        err = export_end(exporter, totals);
    }
    umask(mask);
    cli_progress_clear(&meter.progress);
    if (err)
        return cli_error("%s: cannot be copied: %s", home->typed, strerror(-err));
    if (totals->losses)
        return cli_error("%s: the copy would lack the above; delete or mend those, and try again",
                         home->typed);
    return EXIT_SUCCESS;
}

static int copy_store(const struct home *home, struct store *store, struct export_totals *totals)
{
    struct uncommitted uncommitted = uncommitted_rescue(store);
    if (store->recovery.lost_commits || uncommitted.damaged)
        return cli_error("%s/" HOME_IMAGE ": is damaged; run 'pactfs fsck' on it", home->path);
    if (uncommitted.files || named_header_next(store, 0, &(struct named_header){0}) != -ENOENT)
        return cli_error("%s: " COPY_UNCOMMITTED, home->typed);
    uint64_t bytes = pages_of_copy(store) * PAGE_BYTES;
    if (home_check_room(home, bytes) || losses_of_ejecting(home, store) ||
        export_all(home, store, bytes, totals))
        return EXIT_FAILURE;
    int dir = openat(home->fd, HOME_COPY, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (dir < 0)
        return cli_error("%s: its copy cannot be read: %s", home->typed, strerror(errno));
    int status = compare(home, store, dir, ORIGINAL_IS_IMAGE, totals->bytes);
    close(dir);
    return status;
}

int copy_out(const struct home *home, struct device *device, struct export_totals *totals)
{
    signal(SIGXFSZ, SIG_IGN);
    struct store *store;
    if (open_store(home, device, &store))
        return EXIT_FAILURE;
    int status = copy_store(home, store, totals);
    close_store(store);
    return status;
}
