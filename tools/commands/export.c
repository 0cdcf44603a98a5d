/* pactfs export */
#include <inttypes.h>
#include <signal.h>
#include <sys/stat.h>

#include "fs/transfer/export.h"
#include "fs/transfer/uncommitted.h"
#include "pager/snapshot.h"
#include "tools/cli/meter.h"
#include "tools/commands/commands.h"

struct export_job {
    const char *image, *dir, *snapshot;
    bool rescued; /* those files are what is to be copied */
    struct uncommitted uncommitted;
    struct meter meter;
    json_t *losses; /* NULL without --json */
};

static void on_loss(void *context, const char *path, const char *what)
{
    struct export_job *job = container_of(context, struct export_job, meter);
    if (!job->losses) {
        cli_progress_clear(&job->meter.progress);
        cli_error("%s: %s", path, what);
        return;
    }
    json_t *loss = cli_must(json_object());
    cli_json_set_name(loss, "path", path);
    cli_json_set_name(loss, "message", what);
    json_array_append_new(job->losses, loss);
}

static int find_tree(struct store *store, const struct export_job *job, struct tree *tree)
{
    *tree = job->rescued ? store->saves : store->files;
    if (job->rescued && !job->uncommitted.files)
        return job->uncommitted.damaged
                   ? cli_error("%s: its rescued files cannot be read; run 'pactfs fsck'",
                               job->image)
                   : cli_error("%s: it has no rescued files", job->image);
    if (!job->snapshot)
        return EXIT_SUCCESS;
    struct snapshot snapshot;
    int err = snapshot_find(store, job->snapshot, &snapshot);
    if (err == -ENOENT)
        return cli_error("%s: no snapshot is called '%s'; mount it, and 'pactfs snapshot list' "
                         "shows them",
                         job->image, job->snapshot);
    if (err)
        return cli_error("%s: its snapshots cannot be read; run 'pactfs fsck'", job->image);
    tree->root = snapshot.root;
    return EXIT_SUCCESS;
}

static int report(const struct export_job *job, const struct export_totals *totals, int err)
{
    if (job->losses)
        cli_json_print(cli_must(
            json_pack("{sIsIsIsIsO}", "files", (json_int_t)totals->files, "bytes",
                      (json_int_t)totals->bytes, "owners_not_kept", (json_int_t)totals->disowned,
                      "rescued", (json_int_t)job->uncommitted.files, "losses", job->losses)));
    if (!job->rescued && job->uncommitted.files)
        cli_note("%s: the uncommitted work of %" PRIu64 " file%s is not in the copy; 'pactfs "
                 "export --rescued' copies that",
                 job->image, job->uncommitted.files, job->uncommitted.files == 1 ? "" : "s");
    if (!job->rescued && job->uncommitted.damaged)
        cli_note("%s: it has uncommitted work that cannot be read; run 'pactfs fsck'", job->image);
    if (totals->disowned)
        cli_note("%s: %" PRIu64 " files could not be given their owner or group; export as root "
                 "to keep those",
                 job->dir, totals->disowned);
    if (err)
        return cli_error("%s: %s; the copy is incomplete", job->dir, strerror(-err));
    if (totals->losses)
        return cli_error("%s: the copy is whole but for the losses listed (%" PRIu64 "); where the "
                         "image is damaged, 'pactfs fsck --salvage' may recover more",
                         job->dir, totals->losses);
    return EXIT_SUCCESS;
}

static int copy_out(struct store *store, struct export_job *job)
{
    struct tree tree;
    job->uncommitted = uncommitted_rescue(store);
    if (find_tree(store, job, &tree))
        return EXIT_FAILURE;
    struct overlay from = {.base = &tree};
    struct watcher watcher = meter_watcher(&job->meter);
    watcher.loss = on_loss;
    struct exporter *exporter;
    int err = export_begin(&from, job->dir, &watcher, &exporter);
    if (err)
        return cli_error("%s: %s; name a new or an empty directory to export into", job->dir,
                         strerror(-err));
    bool cut_off = store->recovery.lost_commits && !job->snapshot;
    if (cut_off)
        on_loss(&job->meter, ".", "the last commits are left out: the log is damaged");
    bool incomplete = job->rescued && job->uncommitted.damaged;
    if (incomplete)
        on_loss(&job->meter, ".", "some rescued files may be left out: damaged in the image");
    export_root(exporter);
    struct export_totals totals;
    err = export_end(exporter, &totals);
    totals.losses += cut_off + incomplete;
    cli_progress_clear(&job->meter.progress);
    return report(job, &totals, err);
}

static int export_image(struct export_job *job)
{
    struct problem problem;
    struct device *device;
    if (device_open(job->image, 0, &device, &problem))
        return cli_error("%s: %s", job->image, problem.text);
    struct store *store;
    int status;
    if (store_open(device, &(struct store_options){.read_only = true}, &store, &problem)) {
        status = cli_error("%s: %s", job->image, problem.text);
    } else {
        store_lock(store);
        status = copy_out(store, job);
        store_unlock(store);
        store_close(store);
    }
    device_close(device);
    return status;
}

int command_export(int argc, char **argv)
{
    struct export_job job = {.meter = meter_start("exporting")};
    bool json = false;
    const struct cli_option options[] = {
        {"snapshot", 0, "NAME", "copy this snapshot instead", .value = &job.snapshot},
        {"rescued", 0, NULL, "copy the uncommitted work that a crash left instead",
         .flag = &job.rescued},
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "export",
        .operands = "IMAGE DIR [--snapshot NAME | --rescued] [--json]",
        .least = 2,
        .most = 2,
        .about = "Copy all of an image that is not mounted into a new or empty directory.\n"
                 "This needs no FUSE, and never writes to the image.",
        .example = "pactfs export data.img copy",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    if (job.snapshot && job.rescued)
        cli_usage(&syntax,
                  "no snapshot has rescued files; give only one of --snapshot and --rescued");
    job.image = argv[0];
    job.dir = argv[1];
    job.losses = json ? cli_must(json_array()) : NULL;
    signal(SIGXFSZ, SIG_IGN);
    umask(S_IRWXG | S_IRWXO);
    int status = export_image(&job);
    json_decref(job.losses);
    return status;
}
