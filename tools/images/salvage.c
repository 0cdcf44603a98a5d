/* pactfs fsck --salvage: an export of the image as repair would leave it. */
#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fs/pactfs_ioctl.h"
#include "fs/transfer/uncommitted.h"
#include "tools/images/fsck_job.h"

#define LIST_NAME "PACTFS-SALVAGE"
#define RESCUED_NAME "PACTFS-RESCUED"
#define NAMED_NAME "PACTFS-NAMED"

static int refuse(const struct fsck_job *job, int err, struct problem *problem)
{
    return problem_set(problem, err, "cannot be copied to %s: %s; name a new or empty directory",
                       job->dir, strerror(-err));
}

int fsck_salvage_prepare(struct fsck_job *job, struct problem *problem)
{
    job->losses = cli_must(open_memstream(&job->losses_text, &job->losses_size));
    DIR *dir = opendir(job->dir);
    if (!dir)
        return errno == ENOENT ? 0 : refuse(job, -errno, problem);
    bool empty = true;
    for (const struct dirent *entry; empty && (entry = readdir(dir));)
        empty = !strcmp(entry->d_name, ".") || !strcmp(entry->d_name, "..");
    closedir(dir);
    return empty ? 0 : refuse(job, -ENOTEMPTY, problem);
}

void fsck_salvage_release(struct fsck_job *job)
{
    if (job->losses)
        fclose(job->losses);
    free(job->losses_text);
}

static void on_progress(void *context, uint64_t bytes)
{
    struct fsck_job *job = context;
    job->copied.bytes += bytes;
    cli_progress_update(&job->progress, job->copied.bytes, 0);
}

static void on_loss(void *job, const char *path, const char *what)
{
    fsck_report(job,
                &(struct check_finding){.kind = "copy", .text = what, .loss = true, .path = path});
}

/* The image may hold anything under the list's name, a symbolic link too: O_EXCL follows none. */
static int create_list(struct fsck_job *job)
{
    snprintf(job->list_name, sizeof(job->list_name), LIST_NAME ".txt");
    for (unsigned attempt = 1;; attempt++) {
        char *path = cli_format("%s/%s", job->dir, job->list_name);
        int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
        fd = fd < 0 ? -errno : fd;
        free(path);
        if (fd != -EEXIST)
            return fd;
        snprintf(job->list_name, sizeof(job->list_name), LIST_NAME ".%u.txt", attempt);
    }
}

/* Whoever finds the copy later must be able to tell which parts to distrust. */
static int write_list(struct fsck_job *job)
{
    if (fflush(job->losses))
        return -ENOMEM;
    if (!job->losses_size)
        return 0;
    int fd = create_list(job);
    if (fd < 0)
        return fd;
    FILE *list = cli_must(fdopen(fd, "w"));
    bool written = fwrite(job->losses_text, job->losses_size, 1, list) && !fflush(list);
    int err = written ? 0 : -errno;
    fclose(list);
    return err;
}

/* By the path that the check's own findings give it. */
static void on_rescued_loss(void *job, const char *path, const char *what)
{
    char *whole = cli_format(PACTFS_RESCUED_DIR "/%s", path);
    fsck_report(job,
                &(struct check_finding){
                    .kind = "copy", .text = what, .loss = true, .rescued = true, .path = whole});
    free(whole);
}

/* As with the list, the image may have taken the name. `*path` is the caller's to free. */
static int make_directory(const struct fsck_job *job, const char *stem, char *name, size_t size,
                          char **path)
{
    snprintf(name, size, "%s", stem);
    for (unsigned attempt = 1;; attempt++) {
        *path = cli_format("%s/%s", job->dir, name);
        int err = mkdir(*path, S_IRWXU) ? -errno : 0;
        if (err != -EEXIST)
            return err;
        free(*path);
        snprintf(name, size, "%s.%u", stem, attempt);
    }
}

static int copy_rescued(struct fsck_job *job, struct store *store, struct export_totals *totals)
{
    struct uncommitted found = uncommitted_rescue(store);
    if (found.damaged)
        on_rescued_loss(job, ".", "some rescued files may be left out");
    int err = 0;
    if (found.files) {
        struct overlay from = {.base = &store->saves};
        struct watcher watcher = {job, on_progress, on_rescued_loss};
        struct exporter *exporter;
        char *path;
        err =
            make_directory(job, RESCUED_NAME, job->rescued_name, sizeof(job->rescued_name), &path);
        if (!err && !(err = export_begin(&from, path, &watcher, &exporter))) {
            export_root(exporter);
            err = export_end(exporter, totals);
        }
        free(path);
    }
    totals->losses += found.damaged;
    return err;
}

static void add_totals(struct export_totals *sum, const struct export_totals *part)
{
    sum->files += part->files;
    sum->bytes += part->bytes;
    sum->losses += part->losses;
    sum->disowned += part->disowned;
}

struct named_copy {
    struct fsck_job *job;
    const struct check_named *named;
};

static void on_named_progress(void *copy, uint64_t bytes)
{
    on_progress(((struct named_copy *)copy)->job, bytes);
}

static void on_named_loss(void *context, const char *path, const char *what)
{
    const struct named_copy *copy = context;
    fsck_report(copy->job, &(struct check_finding){"copy", what, true, .named = copy->named->name,
                                                   .path = path});
}

/* What it has added or changed, and not committed. */
static int copy_one_named(struct named_copy *copy, const char *dir, struct export_totals *totals)
{
    struct overlay from = {.base = copy->named->head};
    struct overlay since = {.base = copy->named->settled};
    struct watcher watcher = {copy, on_named_progress, on_named_loss};
    struct export_totals own = {0};
    struct exporter *exporter;
    char *path = cli_format("%s/%s", dir, copy->named->name);
    int err = export_begin(&from, path, &watcher, &exporter);
    free(path);
    if (err)
        return err;
    err = export_only_changes(exporter, &since);
    if (!err)
        export_root(exporter);
    int ended = export_end(exporter, &own);
    add_totals(totals, &own);
    return err ? err : ended;
}

static int copy_named(struct fsck_job *job, const check_named_array *named,
                      struct export_totals *totals)
{
    char *dir = NULL;
    int err = named->count
                  ? make_directory(job, NAMED_NAME, job->named_name, sizeof(job->named_name), &dir)
                  : 0;
    for (size_t i = 0; !err && i < named->count; i++)
        err = copy_one_named(&(struct named_copy){job, &named->at[i]}, dir, totals);
    free(dir);
    return err;
}

int fsck_salvage(void *context, struct store *store, const check_named_array *named,
                 struct problem *problem)
{
    struct fsck_job *job = context;
    cli_progress_clear(&job->progress);
    job->progress = cli_progress_start("copying", true);
    struct overlay from = {.base = &store->files};
    struct watcher watcher = {job, on_progress, on_loss};
    struct exporter *exporter;
    int err = export_begin(&from, job->dir, &watcher, &exporter);
    if (err)
        return refuse(job, err, problem);
    err = export_root(exporter);
    struct export_totals uncommitted = {0};
    if (!err)
        err = copy_rescued(job, store, &uncommitted);
    if (!err)
        err = copy_named(job, named, &uncommitted);
    /* Before the end, which syncs the host and may make the directory read-only. */
    int list_err = write_list(job);
    int end_err = export_end(exporter, &job->copied);
    add_totals(&job->copied, &uncommitted);
    err = err ? err : list_err;
    err = err ? err : end_err;
    if (err)
        problem_set(problem, err, "the copy in %s is incomplete: %s", job->dir, strerror(-err));
    return err;
}
