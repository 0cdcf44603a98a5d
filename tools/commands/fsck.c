/* pactfs fsck, and fsck.pactfs */
#include <inttypes.h>
#include <limits.h>
#include <signal.h>

#include "tools/commands/commands.h"
#include "tools/images/fsck_job.h"

static void show_progress(void *context, uint64_t done, uint64_t total)
{
    struct fsck_job *job = context;
    cli_progress_update(&job->progress, done * PAGE_BYTES, total * PAGE_BYTES);
}

static int status_of(const struct fsck_job *job, const struct check_result *result, int err)
{
    if (err && err != -EUCLEAN)
        return FSCK_FAILED | (result->findings ? FSCK_UNCORRECTED : 0);
    int status = job->copied.losses ? FSCK_FAILED : FSCK_CLEAN;
    if (err || result->findings)
        status |= result->written ? FSCK_CORRECTED : FSCK_UNCORRECTED;
    return status;
}

static const char *verdict(const struct check_result *result, int err)
{
    if (err)
        return err == -EUCLEAN ? "damaged" : "failed";
    if (!result->findings)
        return "clean";
    return result->written ? "repaired" : "damaged";
}

static void print_json_summary(const struct fsck_job *job, const struct check_result *result,
                               int err, const struct problem *problem)
{
    json_t *object =
        cli_must(json_pack("{sssb}", "state", verdict(result, err), "written", result->written));
    cli_json_set_name_or_null(object, "image", job->image);
    cli_json_set_name_or_null(object, "error", err ? problem->text : NULL);
    cli_json_set_number_or_null(object, "losses", result->losses + job->copied.losses, true);
    cli_json_set_number_or_null(object, "files", result->files, true);
    cli_json_set_number_or_null(object, "directories", result->directories, true);
    cli_json_set_number_or_null(object, "snapshots", result->snapshots, true);
    cli_json_set_number_or_null(object, "history", result->entries, true);
    cli_json_set_number_or_null(object, "named", result->named, true);
    cli_json_set_number_or_null(object, "rescued", result->rescued, true);
    cli_json_set_number_or_null(object, "used", result->pages * PAGE_BYTES, true);
    cli_json_set_number_or_null(object, "commits_redone", result->commits_redone, true);
    json_t *salvage = job->dir ? cli_must(json_object()) : json_null();
    if (job->dir) {
        cli_json_set_name_or_null(salvage, "directory", job->dir);
        cli_json_set_name_or_null(salvage, "list", job->list_name[0] ? job->list_name : NULL);
        cli_json_set_name_or_null(salvage, "rescued",
                                  job->rescued_name[0] ? job->rescued_name : NULL);
        cli_json_set_name_or_null(salvage, "named", job->named_name[0] ? job->named_name : NULL);
        cli_json_set_number_or_null(salvage, "files", job->copied.files, true);
        cli_json_set_number_or_null(salvage, "bytes", job->copied.bytes, true);
        cli_json_set_number_or_null(salvage, "owners_not_kept", job->copied.disowned, true);
    }
    json_object_set_new(object, "salvage", salvage);
    fputs(job->printed ? "\n], " : "{\"findings\": [], ", stdout);
    json_dumpf(object, stdout, JSON_ENSURE_ASCII | JSON_EMBED);
    fputs("}\n", stdout);
    json_decref(object);
}

static void print_salvage(const struct fsck_job *job)
{
    cli_line(stdout, "%s: %" PRIu64 " files and directories, %s copied", job->dir,
             job->copied.files, cli_format_size(job->copied.bytes).text);
    if (job->copied.disowned)
        cli_line(stdout, "%s: %" PRIu64 " did not keep their owner or group, which takes root",
                 job->dir, job->copied.disowned);
    if (job->rescued_name[0])
        cli_line(stdout, "%s/%s has the uncommitted work that crashes left, by path", job->dir,
                 job->rescued_name);
    if (job->named_name[0])
        cli_line(stdout, "%s/%s has the files that named transactions changed, by name", job->dir,
                 job->named_name);
    if (job->list_name[0])
        cli_line(stdout, "%s/%s lists what is missing or cannot be vouched for", job->dir,
                 job->list_name);
}

static void print_summary(const struct fsck_job *job, const struct check_result *result)
{
    if (result->commits_redone)
        cli_line(stdout, "%s: %" PRIu64 " commits redone from the log%s", job->image,
                 result->commits_redone, result->written ? "" : ", in memory");
    cli_line(stdout,
             "%s: %s; %" PRIu64 " file%s, %" PRIu64 " director%s, %" PRIu64 " snapshot%s, %s used",
             job->image, verdict(result, 0), result->files, result->files == 1 ? "" : "s",
             result->directories, result->directories == 1 ? "y" : "ies", result->snapshots,
             result->snapshots == 1 ? "" : "s", cli_format_size(result->pages * PAGE_BYTES).text);
    if (result->rescued && !job->dir)
        cli_line(stdout,
                 "%s: holds the uncommitted work of %" PRIu64 " file%s; mount it and run 'pactfs "
                 "rescue DIR', or copy that out with 'pactfs export --rescued'",
                 job->image, result->rescued, result->rescued == 1 ? "" : "s");
    if (result->named && !job->dir)
        cli_line(stdout, "%s: holds %" PRIu64 " named transaction%s", job->image, result->named,
                 result->named == 1 ? "" : "s");
    if (job->dir)
        print_salvage(job);
    else if (result->losses && !result->written)
        cli_line(stdout,
                 "%s: unchanged; -y repairs it with the losses listed, and --salvage DIR "
                 "copies the files out first",
                 job->image);
    else if (result->findings && !result->written)
        cli_line(stdout, "%s: unchanged; -p repairs it without loss", job->image);
}

static int run(struct fsck_job *job, enum check_mode mode)
{
    struct check_options options = {
        .mode = mode,
        .context = job,
        .report = fsck_report,
        .progress = show_progress,
        .salvage = fsck_salvage,
    };
    struct check_result result = {0};
    struct problem problem;
    struct device *device;
    bool writes = mode == CHECK_PREEN || mode == CHECK_REPAIR;
    int err = job->dir ? fsck_salvage_prepare(job, &problem) : 0;
    if (!err)
        err = device_open(job->image, writes ? DEVICE_WRITE : 0, &device, &problem);
    if (!err) {
        err = check_image(device, &options, &result, &problem);
        device_close(device);
    }
    cli_progress_clear(&job->progress);
    if (err == -EMEDIUMTYPE && !job->dir)
        problem_set(&problem, err,
                    "not a pactfs image, or both its root records are wiped; check "
                    "the path, then try 'pactfs fsck --salvage DIR'");
    if (err)
        cli_error("%s: %s", job->image, problem.text);
    if (job->json)
        print_json_summary(job, &result, err, &problem);
    else if (!err)
        print_summary(job, &result);
    fsck_salvage_release(job);
    return status_of(job, &result, err) | (fflush(stdout) || ferror(stdout) ? FSCK_FAILED : 0);
}

int command_fsck(int argc, char **argv)
{
    struct fsck_job job = {.progress = cli_progress_start("checking", true)};
    bool only_check = false;
    bool preen = false;
    bool repair = false;
    bool force = false;
    const struct cli_option options[] = {
        {NULL, 'n', NULL, "only check, and write nothing (the default)", .flag = &only_check},
        {NULL, 'p', NULL, "redo the log, and repair unless that loses anything", .flag = &preen},
        {NULL, 'a', NULL, "the same as -p", .flag = &preen},
        {NULL, 'y', NULL, "repair whatever it loses, and list each loss", .flag = &repair},
        {NULL, 'f', NULL, "no effect: every check is a full one", .flag = &force},
        {"salvage", 0, "DIR", "copy all that can be read to DIR; leave the image alone",
         .value = &job.dir},
        CLI_JSON_OPTION(&job.json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "fsck",
        .operands = "IMAGE",
        .least = 1,
        .most = 1,
        .about = "Check an image that is not mounted, and name any damage by path. Files that\n"
                 "have lost bytes or their names are repaired into lost+found.\n\n"
                 "The exit status is a sum: 0 clean, 1 repaired, 4 damage left, 8 could not do\n"
                 "the work, 16 usage error.",
        .example = "pactfs fsck data.img\n"
                   "pactfs fsck data.img --salvage copy\n"
                   "pactfs fsck data.img -y",
        .options = options,
        .usage_status = FSCK_USAGE,
    };
    cli_parse(&syntax, argc, argv);
    if (only_check + preen + repair > 1)
        cli_usage(&syntax, "give only one of -n, -p and -y");
    if (job.dir && (preen || repair))
        cli_usage(&syntax, "--salvage leaves the image alone; repair it in a second run");
    job.image = argv[0];
    /* A limit on file size is then an error like a full disk, not the end of the process. */
    signal(SIGXFSZ, SIG_IGN);
    if (job.dir)
        return run(&job, CHECK_SALVAGE);
    if (repair)
        return run(&job, CHECK_REPAIR);
    return run(&job, preen ? CHECK_PREEN : CHECK_ONLY);
}
