/* pactfs restore */
#include <signal.h>
#include <unistd.h>

#include "fs/transfer/restore.h"
#include "tools/cli/meter.h"
#include "tools/commands/commands.h"
#include "tools/images/create.h"

/* 0 unless every input is a file. */
static uint64_t total_bytes(const struct restore_job *job)
{
    uint64_t total = 0;
    for (size_t i = 0; i < job->count; i++) {
        struct stat st;
        if (restore_stat_input(job->inputs[i], &st) || !S_ISREG(st.st_mode))
            return 0;
        total += (uint64_t)st.st_size;
    }
    return total;
}

static void check_standard_input(const struct cli_syntax *syntax, const struct restore_job *job)
{
    unsigned uses = 0;
    for (size_t i = 0; i < job->count; i++)
        uses += restore_is_standard_input(job->inputs[i]);
    if (uses > 1)
        cli_usage(syntax, "'-' can be given only once; it may hold several streams in a row");
    if (uses && isatty(STDIN_FILENO))
        cli_usage(syntax, "a stream cannot come from a terminal; name a file, or use a pipe");
}

static int rebuild(const char *image, bool replace, const struct restore_job *job,
                   struct restore_result *result, struct problem *problem)
{
    struct new_image *made;
    int err = new_image_open(image, replace, &made, problem);
    if (err)
        return err;
    err = restore_image(made, job, result, problem);
    if (!err)
        err = new_image_finish(made, problem);
    new_image_close(made);
    return err;
}

static int advance(const char *image, const struct restore_job *job, struct restore_result *result,
                   struct problem *problem)
{
    struct device *device;
    int err = device_open(image, DEVICE_WRITE, &device, problem);
    if (err == -ENOENT)
        return problem_set(problem, err,
                           "no such image; make it from a full stream, without --onto");
    if (err)
        return err;
    err = restore_onto(device, job, result, problem);
    device_close(device);
    return err;
}

/* Only the user can know whether a later stream exists, so say how far these went. */
static int report(const char *image, const struct restore_result *result, bool json)
{
    if (result->raised_to)
        cli_note("%s: its size limit is raised to %s, to hold the snapshots of all the streams",
                 image, cli_format_size(result->raised_to).text);
    if (!json) {
        cli_line(stdout, "%s: restored as of snapshot '%s'", image, result->last.name);
        return EXIT_SUCCESS;
    }
    json_t *object = cli_must(json_pack("{sIsI}", "streams", (json_int_t)result->streams, "time",
                                        (json_int_t)result->last.time));
    cli_json_set_name(object, "snapshot", result->last.name);
    return cli_json_print(object);
}

int command_restore(int argc, char **argv)
{
    const char *max_size = NULL;
    bool onto = false;
    bool force = false;
    bool json = false;
    const struct cli_option options[] = {
        {"max-size", 0, "SIZE", "the most it may grow to (as the original, or all of a device)",
         .value = &max_size},
        {"onto", 0, NULL, "apply incremental streams to an IMAGE that exists", .flag = &onto},
        {"force", 0, NULL, "replace whatever IMAGE holds; with --onto, drop its own changes",
         .flag = &force},
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "restore",
        .operands = "[--onto] IMAGE STREAM... [--max-size SIZE] [--force] [--json]",
        .least = 2,
        .most = -1,
        .about = "Make IMAGE from a full stream of 'pactfs backup', then each later one in order.\n"
                 "With --onto, take an image further by later ones: by all of them, or none.\n"
                 "A STREAM of - is standard input. To take a live mount back to one of its\n"
                 "snapshots, see 'pactfs snapshot restore'.",
        .example = "pactfs restore new.img monday.full tuesday.inc\n"
                   "pactfs restore standby.img monday.full\n"
                   "pactfs restore --onto standby.img tuesday.inc",
        .options = options,
    };
    int operands = cli_parse(&syntax, argc, argv);
    struct meter meter = meter_start("restoring");
    struct restore_job job = {argv + 1, (size_t)operands - 1, .watcher = meter_watcher(&meter)};
    job.discards_changes = force;
    if (max_size)
        job.max_bytes = image_parse_limit(&syntax, "--max-size", max_size);
    check_standard_input(&syntax, &job);
    meter.total = total_bytes(&job);

    signal(SIGXFSZ, SIG_IGN);
    struct restore_result result = {0};
    struct problem problem;
    int err = onto ? advance(argv[0], &job, &result, &problem)
                   : rebuild(argv[0], force, &job, &result, &problem);
    cli_progress_clear(&meter.progress);
    if (!err)
        return report(argv[0], &result, json);
    const char *culprit = result.culprit ? result.culprit : argv[0];
    return cli_error("%s: %s", restore_is_standard_input(culprit) ? "standard input" : culprit,
                     problem.text);
}
