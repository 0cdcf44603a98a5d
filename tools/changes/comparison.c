#include "tools/changes/comparison.h"

#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "tools/mounts/query.h"

bool comparison_of_txn(struct comparison *comparison, struct pactfs_txn *txn)
{
    *comparison = (struct comparison){txn, -1, -1, transaction_describe(txn, PACTFS_QUERY_CHANGES)};
    return comparison->report != NULL;
}

static int open_tree(const char *path)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        cli_error("%s: %s", path, strerror(errno));
    return fd;
}

static bool open_trees(struct comparison *comparison, const char *before, const char *after)
{
    comparison->before = open_tree(before);
    comparison->after = comparison->before < 0 ? -1 : open_tree(after);
    if (comparison->after < 0 || comparison->report)
        return comparison->after >= 0;
    char *text;
    int err = pactfs_compare(comparison->before, comparison->after, &text);
    if (err == -EXDEV)
        cli_error("%s and %s are on different mounts; compare them with diff -r", before, after);
    else if (err == -ESTALE)
        cli_error("%s or %s has ended, or has lost a conflict", before, after);
    else if (err)
        mount_error(after, err);
    comparison->report = err ? NULL : cli_json_parse(text);
    return comparison->report != NULL;
}

bool comparison_of_trees(struct comparison *comparison, const char *before, const char *after)
{
    *comparison = (struct comparison){0};
    return open_trees(comparison, before, after);
}

bool comparison_of_entry(struct comparison *comparison, const char *root, uint64_t number,
                         json_t *report)
{
    char *before = cli_format("%s/" PACTFS_HISTORY_DIR "/%" PRIu64 "/before", root, number);
    char *after = cli_format("%s/" PACTFS_HISTORY_DIR "/%" PRIu64 "/after", root, number);
    *comparison = (struct comparison){.report = report};
    bool is_open = open_trees(comparison, before, after);
    free(after);
    free(before);
    return is_open;
}

void comparison_end(struct comparison *comparison)
{
    if (comparison->before >= 0)
        close(comparison->before);
    if (comparison->after >= 0)
        close(comparison->after);
    json_decref(comparison->report);
}

int comparison_print_patch(const struct comparison *comparison, const json_t *report,
                           enum patch_form form)
{
    return comparison->txn
               ? changes_print_patch(comparison->txn, report, form)
               : changes_print_patch_between(comparison->before, comparison->after, report, form);
}

struct folding comparison_fold(const struct comparison *comparison)
{
    if (json_object_get(comparison->report, "filtered"))
        return (struct folding){0};
    char *link = cli_format("/proc/self/fd/%d", comparison->after);
    char *root =
        comparison->txn ? cli_format("%s", pactfs_view(comparison->txn)) : realpath(link, NULL);
    char *control = root ? strstr(root, "/" PACTFS_CONTROL_DIR "/") : NULL;
    if (control)
        *control = '\0';
    struct folding folding =
        root ? folding_begin(root, changes_in(comparison->report)) : (struct folding){0};
    free(root);
    free(link);
    return folding;
}

void comparison_check_options(const struct cli_syntax *syntax,
                              const struct comparison_options *options)
{
    if (options->json && (options->patch || options->stat))
        cli_usage(syntax, "%s and --json exclude each other",
                  options->patch ? "--patch" : "--stat");
    terminal_configure(syntax, &options->terminal);
}

int comparison_show(const struct comparison *comparison, const struct comparison_options *options)
{
    if (options->json)
        return cli_json_print(json_incref(comparison->report));
    struct folding folding = comparison_fold(comparison);
    json_t *report = folding_select(&folding, comparison->report, FOLD_NONE);
    int status = EXIT_SUCCESS;
    terminal_start_paging();
    if (options->stat)
        status = comparison_print_patch(comparison, report, PATCH_COUNTS);
    if (options->patch && !status)
        status = comparison_print_patch(comparison, report,
                                        terminal_is_output() ? PATCH_TO_READ : PATCH_TO_APPLY);
    if (!options->stat && !options->patch)
        changes_print_list(report);
    folding_print(&folding, comparison->report);
    terminal_stop_paging();
    json_decref(report);
    folding_end(&folding);
    return status;
}
