#include "tools/commands/snapshot_prune.h"

#include <time.h>

#include "fs/pactfs_ioctl.h"
#include "tools/mounts/query.h"

#define COUNT_MAX 1000000

/* Two times are in one period if they are spelled alike thus. An hour occurs twice each autumn. */
static const struct {
    const char *option, *format;
} periods[] = {
    [PRUNE_LAST] = {"--keep-last", NULL},
    [PRUNE_HOURLY] = {"--keep-hourly", "%F %H %z"},
    [PRUNE_DAILY] = {"--keep-daily", "%F"},
    [PRUNE_WEEKLY] = {"--keep-weekly", "%G %V"},
};

struct rule {
    uint64_t left;
    char period[48]; /* of the last that it kept */
};

struct candidate {
    char *name;
    time_t time;
    size_t order;
};

/* A clock that was set back, or a restore, can make the order of taking differ from that of time.
 */
static int newest_first(const void *a, const void *b)
{
    const struct candidate *x = a;
    const struct candidate *y = b;
    if (x->time != y->time)
        return x->time < y->time ? 1 : -1;
    return x->order < y->order ? 1 : -1;
}

/* Must be shown every snapshot, the newest first. */
static bool is_kept(struct rule rules[PRUNE_PERIODS], time_t time)
{
    struct tm local = {0};
    localtime_r(&time, &local);
    bool kept = false;
    for (size_t i = 0; i < PRUNE_PERIODS; i++) {
        struct rule next = {rules[i].left - 1};
        if (periods[i].format)
            strftime(next.period, sizeof(next.period), periods[i].format, &local);
        if (rules[i].left && (!periods[i].format || strcmp(next.period, rules[i].period) != 0)) {
            rules[i] = next;
            kept = true;
        }
    }
    return kept;
}

bool prune_is_asked(const struct prune_request *request)
{
    bool is_asked = request->dry_run;
    for (size_t i = 0; i < PRUNE_PERIODS; i++)
        is_asked |= request->counts[i] != NULL;
    return is_asked;
}

int prune_snapshots(const struct cli_syntax *syntax, const struct prune_request *request,
                    const char *dir, const char *prefix,
                    int (*delete_one)(const char *dir, const char *name))
{
    struct rule rules[PRUNE_PERIODS] = {0};
    uint64_t total = 0;
    for (size_t i = 0; i < PRUNE_PERIODS; i++)
        if (request->counts[i])
            total += rules[i].left =
                cli_number(syntax, periods[i].option, request->counts[i], COUNT_MAX);
    if (!total)
        cli_usage(syntax, "that would keep none; say how many to keep, as with --keep-daily 7");
    if (!*prefix)
        cli_usage(syntax, "the prefix is empty; say how the names of those to prune begin");
    json_t *report = mount_report(dir, PACTFS_QUERY_SNAPSHOTS);
    if (!report)
        return EXIT_FAILURE;
    const json_t *all = json_object_get(report, "snapshots");
    size_t count = json_array_size(all);
    struct candidate *candidates = cli_must(calloc(count + 1, sizeof(*candidates)));
    for (size_t i = 0; i < count; i++)
        candidates[i] =
            (struct candidate){cli_json_name(json_array_get(all, i), "name"),
                               (time_t)cli_json_number(json_array_get(all, i), "time"), i};
    json_decref(report);
    qsort(candidates, count, sizeof(*candidates), newest_first);
    int status = EXIT_SUCCESS;
    for (size_t i = 0; i < count; i++) {
        const struct candidate *each = &candidates[i];
        if (!status && !strncmp(each->name, prefix, strlen(prefix)) &&
            !is_kept(rules, each->time) &&
            (request->dry_run || !(status = delete_one(dir, each->name))))
            cli_line(stdout, "%s %s", request->dry_run ? "Would delete" : "Deleted", each->name);
        free(each->name);
    }
    free(candidates);
    return status;
}
