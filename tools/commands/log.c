/* pactfs log */
#include <sys/stat.h>

#include "fs/private_ioctl.h"
#include "pager/base/bytes.h"
#include "tools/changes/digest.h"
#include "tools/cli/moment.h"
#include "tools/cli/terminal.h"
#include "tools/commands/commands.h"

/* Entries asked for at once. Each page is twice as long as the last. */
#define PAGE_MIN 16
#define PAGE_MAX 1024

struct job {
    struct history_target target;
    const char *file;         /* as it was typed */
    struct cli_strings paths; /* for a file, the one that it had at the entry last read */
    uint64_t since;           /* in milliseconds */
    bool has_read_any;
    struct digest digest;
};

/*
 * Returns whether any entry was wanted. Entries are numbered only roughly in the order of their
 * times, and the parts of a command lie among other work, so one that is not wanted ends nothing.
 */
static bool take_page(struct job *job, const json_t *entries)
{
    bool has_taken = false;
    for (size_t i = 0; i < json_array_size(entries); i++) {
        json_t *entry = json_array_get(entries, i);
        job->has_read_any = true;
        if (cli_json_number(entry, "time_ms") >= job->since)
            has_taken |= digest_add(&job->digest, entry);
    }
    return has_taken;
}

static bool read_entries(struct job *job)
{
    struct pactfs_history_request request = {PACTFS_HISTORY_PAGE, .strings = job->paths.list.at,
                                             .count = job->paths.list.count};
    size_t size = job->since ? PAGE_MIN : MIN(job->digest.most, PAGE_MAX);
    for (bool goes_on = size; goes_on; size = MIN(MAX(2 * size, PAGE_MIN), PAGE_MAX)) {
        request.flags = (uint32_t)size | (job->file ? PACTFS_PAGE_FOLLOW : 0);
        json_t *report = history_ask(&job->target, request);
        if (!report)
            return false;
        const json_t *entries = json_object_get(report, "entries");
        const json_t *last = json_array_get(entries, size - 1);
        goes_on = take_page(job, entries) && last && digest_wants_more(&job->digest);
        request.entry = cli_json_number(last, "number");
        if (goes_on && job->file) {
            free((char *)job->paths.list.at[0]);
            job->paths.list.at[0] = cli_json_name(last, "former_path");
        }
        json_decref(report);
    }
    return true;
}

/* A misspelt name must not pass for a file that nothing has changed. */
static bool is_file_known(const struct job *job)
{
    struct stat st;
    char *path = cli_format("%s/%s", job->target.mount.point, job->paths.list.at[0]);
    bool is_known = job->has_read_any || !job->digest.most || !lstat(path, &st);
    free(path);
    return is_known || !cli_error("%s: no such file, and no entry has changed one", job->file);
}

static int print(const struct job *job, bool json)
{
    const struct digest *digest = &job->digest;
    if (json) {
        json_t *entries = cli_must(json_array());
        for (size_t i = 0; i < digest->lines.count; i++)
            json_array_append(entries, digest->lines.at[i].entry);
        return cli_json_print(cli_must(json_pack("{so}", "entries", entries)));
    }
    terminal_start_paging();
    digest_print(digest, job->target.mount.point);
    terminal_stop_paging();
    return EXIT_SUCCESS;
}

/* A lone operand is DIR if it is a directory. A FILE may lie on another mount than the present. */
static void parse_operands(const struct cli_syntax *syntax, char **operands, struct job *job)
{
    struct stat st;
    job->target.dir = cli_dir(operands);
    job->file = operands[0] ? operands[1] : NULL;
    if (operands[0] && !job->file &&
        (stat(operands[0], &st) ? errno == ENOENT || errno == ENOTDIR : !S_ISDIR(st.st_mode))) {
        job->file = operands[0];
        history_aim_at_file(&job->target, job->file);
    }
    if (job->file && job->paths.list.count)
        cli_usage(syntax, "'%s' is no directory; give either a file or --path", job->file);
    if (job->file)
        cli_strings_add(&job->paths, job->file);
}

int command_log(int argc, char **argv)
{
    struct job job = {0};
    struct terminal_options terminal = {0};
    const char *most = NULL;
    const char *since = NULL;
    bool all = false;
    bool json = false;
    const struct cli_option options[] = {
        {NULL, 'n', "N", "only the newest N lines", .value = &most},
        {"since", 0, "TIME", "only what began since then: 12:00, 2h or a date", .value = &since},
        {"all", 0, NULL, "a line for every entry", .flag = &all},
        {"path", 0, "PATH", "only those that changed PATH or what is in it; may be repeated",
         .values = &job.paths},
        HISTORY_IN_OPTION(&job.target),
        CLI_JSON_OPTION(&json),
        TERMINAL_OPTIONS(&terminal),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "log",
        .operands = "[DIR] [FILE] [-n N] [--since TIME] [--all] [OPTION...]",
        .most = 2,
        .about = "List who did what, the newest first: a line for each command, and one for each\n"
                 "program that went on running. With FILE, list its versions, across renames.",
        .example = "pactfs run data -- touch data/notes\n"
                   "pactfs log data -n 20\n"
                   "pactfs log data/notes",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    parse_operands(&syntax, argv, &job);
    terminal_configure(&syntax, &terminal);
    job.since = since ? moment_parse(&syntax, "--since", since) : 0;
    job.digest.most = most ? (size_t)cli_number(&syntax, "-n", most, UINT32_MAX) : SIZE_MAX;
    job.digest.joins = !all && !json && !job.file;
    if (!history_find(&job.target)) {
        array_free(&job.paths.list);
        return EXIT_FAILURE;
    }
    bool is_read = paths_resolve(&job.target.mount, &job.paths) && read_entries(&job) &&
                   (!job.file || is_file_known(&job));
    int status = is_read ? print(&job, json) : EXIT_FAILURE;
    digest_free(&job.digest);
    paths_free(&job.paths);
    return status;
}
