/* pactfs scrub */
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "fs/check/scrub.h"
#include "fs/pactfs_ioctl.h"
#include "tools/commands/commands.h"
#include "tools/images/fsck_job.h"
#include "tools/lib/pactfs.h"
#include "tools/mounts/query.h"

#define RATE_DEFAULT (100 * MIB)

struct job {
    const char *dir;
    int fd;
    uint64_t rate;    /* bytes a second; 0 for no limit */
    json_t *findings; /* NULL without --json */
    struct cli_progress progress;
};

static char *name_or_null(const json_t *object, const char *key)
{
    return json_is_string(json_object_get(object, key)) ? cli_json_name(object, key) : NULL;
}

static void print_finding(const json_t *found)
{
    char *path = name_or_null(found, "path");
    char *snapshot = name_or_null(found, "snapshot");
    char *named = name_or_null(found, "named");
    struct check_finding finding = {
        .text = cli_json_text(found, "message"),
        .snapshot = snapshot,
        .named = named,
        .rescued = json_is_true(json_object_get(found, "rescued")),
        .path = path,
        .ino = cli_json_number(found, "inode"),
        .page = cli_json_number(found, "page"),
        .offset = cli_json_number(found, "offset"),
        .length = cli_json_number(found, "length"),
    };
    const char *title = json_is_true(json_object_get(found, "loss")) ? "loss" : "fault";
    printf("%s: ", json_is_true(json_object_get(found, "repaired")) ? "repaired" : title);
    if (finding.rescued && path)
        fputs(PACTFS_RESCUED_DIR "/", stdout);
    char line[FSCK_LINE_BYTES];
    puts(check_describe(&finding, line, sizeof(line)));
    fflush(stdout);
    free(path);
    free(snapshot);
    free(named);
}

static void take_findings(struct job *job, json_t *findings)
{
    if (job->findings && json_array_extend(job->findings, findings))
        cli_out_of_memory();
    for (size_t i = 0; !job->findings && i < json_array_size(findings); i++) {
        cli_progress_clear(&job->progress);
        print_finding(json_array_get(findings, i));
    }
}

/* Each step is paid for by itself, so that time lost to a busy disk is not made up in a rush. */
static void pause_after(const struct job *job, uint64_t began, uint64_t bytes)
{
    uint64_t due = job->rate ? began + (uint64_t)((double)bytes * SECOND / (double)job->rate) : 0;
    uint64_t rest = due - MIN(due, clock_now());
    if (rest)
        nanosleep(&(struct timespec){(time_t)(rest / SECOND), (long)(rest % SECOND)}, NULL);
}

/* Gives the report of the last step. */
static int take_steps(struct job *job, json_t **last)
{
    for (uint64_t checked = 0;;) {
        uint64_t began = clock_now();
        char *text;
        int err = pactfs_scrub(job->fd, &text);
        json_t *step = err ? NULL : cli_json_parse(text);
        if (!step)
            return err ? err : -EPROTO;
        take_findings(job, json_object_get(step, "findings"));
        if (json_is_object(json_object_get(step, "result"))) {
            *last = step;
            return 0;
        }
        uint64_t bytes = cli_json_number(step, "checked") - checked;
        cli_progress_update(&job->progress, checked += bytes, cli_json_number(step, "total"));
        json_decref(step);
        pause_after(job, began, bytes);
    }
}

static int explain(const struct job *job, int err)
{
    if (err == -EPERM)
        cli_error("%s: only the mount's owner and root may scrub it", job->dir);
    else
        mount_error(job->dir, err);
    if (job->findings)
        cli_json_print(cli_must(json_pack("{sssO}", "state", "failed", "findings", job->findings)));
    return FSCK_FAILED;
}

static int conclude(const struct job *job, const json_t *last)
{
    json_t *result = json_object_get(last, "result");
    uint64_t left = cli_json_number(result, "left");
    uint64_t repaired = cli_json_number(result, "repaired");
    if (job->findings) {
        json_object_set(result, "checked", json_object_get(last, "checked"));
        json_object_set(result, "findings", job->findings);
        cli_json_print(json_incref(result));
    } else {
        if (left + repaired > SCRUB_FINDINGS_MAX)
            printf("and %" PRIu64 " more\n", left + repaired - SCRUB_FINDINGS_MAX);
        cli_line(stdout, "%s: %s; %s verified", job->dir, cli_json_text(result, "state"),
                 cli_format_size(cli_json_number(last, "checked")).text);
    }
    if (left && !job->findings)
        cli_line(stdout,
                 "%s: copy what can still be read, since a cache may have it; then unmount, and "
                 "run 'pactfs fsck'",
                 job->dir);
    return (repaired ? FSCK_CORRECTED : 0) | (left ? FSCK_UNCORRECTED : 0);
}

int command_scrub(int argc, char **argv)
{
    const char *rate = NULL;
    bool json = false;
    const struct cli_option options[] = {
        {"rate", 0, "SIZE", "the most to read in a second (100M; 0 for no limit)", .value = &rate},
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "scrub",
        .operands = "[DIR] [--rate SIZE] [--json]",
        .most = 1,
        .about =
            "Verify every page of a mount as the disk has it, while work goes on. Name what is\n"
            "damaged, and rewrite a damaged root record or allocation map.\n"
            "\n"
            "The exit status is a sum: 0 clean, 1 repaired, 4 damage left, 8 failed.",
        .example = "pactfs scrub data --rate 20M",
        .options = options,
        .usage_status = FSCK_USAGE,
    };
    cli_parse(&syntax, argc, argv);
    struct job job = {cli_dir(argv), .rate = RATE_DEFAULT};
    if (rate)
        job.rate = strcmp(rate, "0") != 0 ? cli_size(&syntax, "--rate", rate) : 0;
    job.findings = json ? cli_must(json_array()) : NULL;
    job.progress = cli_progress_start("verifying", true);
    json_t *last = NULL;
    job.fd = open(job.dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int err = job.fd < 0 ? -errno : take_steps(&job, &last);
    cli_progress_clear(&job.progress);
    int status = err ? explain(&job, err) : conclude(&job, last);
    if (job.fd >= 0)
        close(job.fd);
    json_decref(job.findings);
    json_decref(last);
    return status;
}
