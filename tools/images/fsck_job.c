#include "tools/images/fsck_job.h"

#include <limits.h>

/* There may be a finding for each file, so the object is printed as it grows. */
static void print_json_finding(const struct fsck_job *job, const struct check_finding *finding)
{
    json_t *object = cli_must(json_pack("{sssbsb}", "kind", finding->kind, "loss", finding->loss,
                                        "rescued", finding->rescued));
    cli_json_set_name_or_null(object, "message", finding->text);
    cli_json_set_name_or_null(object, "snapshot", finding->snapshot);
    cli_json_set_name_or_null(object, "named", finding->named);
    cli_json_set_name_or_null(object, "path", finding->path);
    cli_json_set_name_or_null(object, "moved_to", finding->moved_to);
    cli_json_set_number_or_null(object, "inode", finding->ino, finding->ino);
    cli_json_set_number_or_null(object, "page", finding->page, finding->page);
    cli_json_set_number_or_null(object, "offset", finding->offset, finding->length);
    cli_json_set_number_or_null(object, "length", finding->length, finding->length);
    cli_json_set_number_or_null(object, "count", finding->count, finding->count);
    fputs(job->printed ? ",\n" : "{\"findings\": [\n", stdout);
    json_dumpf(object, stdout, JSON_ENSURE_ASCII);
    json_decref(object);
}

void fsck_report(void *context, const struct check_finding *finding)
{
    struct fsck_job *job = context;
    char line[FSCK_LINE_BYTES];
    check_describe(finding, line, sizeof(line));
    cli_progress_clear(&job->progress);
    if (job->json)
        print_json_finding(job, finding);
    else
        printf("%s: %s\n", finding->loss ? "loss" : "fault", line);
    /* The list must be out before a repair makes it impossible to draw up again. */
    fflush(stdout);
    job->printed++;
    if (job->losses && finding->loss && !finding->snapshot)
        fprintf(job->losses, "%s\n", line);
}
