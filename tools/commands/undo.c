/* pactfs undo, and pactfs redo, which is the same the other way. */
#include <inttypes.h>
#include <sys/stat.h>

#include "fs/records/history_entry.h"
#include "tools/changes/rewind.h"
#include "tools/cli/moment.h"
#include "tools/commands/commands.h"
#include "tools/mounts/programs.h"
#include "tools/mounts/query.h"

#define PROBED_MAX 50 /* with more conflicts, whether a merge would work is not tried */
#define VERSIONS_AT_ONCE 16

struct job {
    bool forward;
    const char *participle;
    struct history_target target;
    struct undoing undoing;
    const char *file, *moment;
    bool partial, merge, force;
    char *typed; /* the command line, for advice */
    char *title; /* of the entry */
    bool has_one_change;
};

static int explain_nothing(const struct job *job)
{
    if (job->forward)
        return cli_error("nothing to redo: nothing has been undone since the last command");
    if (job->target.is_named)
        return cli_error("nothing to undo");
    char *text;
    json_t *status = pactfs_report(job->target.mount.path, PACTFS_QUERY_STATUS, &text)
                         ? NULL
                         : cli_json_parse(text);
    const char *mode = cli_json_text(json_object_get(status, "options"), "history");
    const char *hint = !strcmp(mode, "off") ? "; it is mounted with history=off" : "";
    if (!strcmp(mode, "runs"))
        hint = "; work outside 'pactfs run' is recorded only with -o history=all";
    else if (cli_json_number(json_object_get(status, "history"), "entries"))
        hint = " of commands that have finished; 'pactfs log' lists the rest";
    cli_error("nothing to undo%s", hint);
    json_decref(status);
    return EXIT_FAILURE;
}

static void add_part(struct job *job, uint64_t number)
{
    if (array_push(&job->undoing.parts, (struct undoing_part){number, job->forward}))
        cli_out_of_memory();
}

static void take_entry(struct job *job, const json_t *entry)
{
    const json_t *parts = json_object_get(entry, "parts");
    char *command = history_format_command(entry);
    job->target.number = cli_json_number(entry, "number");
    job->undoing.parts.count = 0;
    add_part(job, job->target.number);
    for (size_t i = 0; i < json_array_size(parts); i++)
        add_part(job, (uint64_t)json_integer_value(json_array_get(parts, i)));
    free(job->title);
    job->title = cli_format("%s %" PRIu64 "%s (%s)", job->target.is_named ? "step" : "entry",
                            job->target.number,
                            json_array_size(parts) ? " with its other parts" : "", command);
    free(command);
    job->has_one_change = !json_array_size(parts) && cli_json_number(entry, "added") +
                                                             cli_json_number(entry, "modified") +
                                                             cli_json_number(entry, "deleted") +
                                                             cli_json_number(entry, "renamed") ==
                                                         1;
    history_note_left_out(entry);
}

/* The log shows them as one line. */
static void take_with_earlier_parts(struct job *job, json_t *entry)
{
    json_object_set_new(entry, "parts", history_earlier_parts(&job->target, entry));
    take_entry(job, entry);
    struct undoing_part *parts = job->undoing.parts.at;
    for (size_t low = 0, high = job->undoing.parts.count - 1; job->forward && low < high;) {
        struct undoing_part later = parts[low];
        parts[low++] = parts[high];
        parts[high--] = later;
    }
}

static bool take_one(struct job *job, struct pactfs_history_request request)
{
    json_t *report = history_ask(&job->target, request);
    json_t *entry = json_array_get(json_object_get(report, "entries"), 0);
    bool is_found =
        entry && (!job->target.number || cli_json_number(entry, "number") == job->target.number);
    if (is_found && job->target.number)
        take_with_earlier_parts(job, entry);
    else if (is_found)
        take_entry(job, entry);
    else if (report && job->target.number)
        history_error(&job->target, -ENOENT);
    else if (report)
        explain_nothing(job);
    json_decref(report);
    return is_found;
}

static bool has_state(const json_t *entry, const char *state)
{
    return !strcmp(cli_json_text(entry, "state"), state);
}

/* A file that has stepped back through the older entry is done with this one. */
static bool is_next(const struct job *job, const json_t *entry, const json_t *older)
{
    bool is_an_undo = json_is_true(json_object_get(entry, "quiet")) &&
                      !json_is_true(json_object_get(entry, "plain"));
    bool is_passed = job->file && !job->forward && older && !has_state(entry, "done") &&
                     !has_state(older, "done") &&
                     cli_json_number(older, "state_ms") >= cli_json_number(entry, "state_ms");
    return !is_an_undo && !is_passed && !has_state(entry, job->forward ? "done" : "undone");
}

/* The newest below that number that has to do with the paths, and is not undone. */
static bool take_by_paths(struct job *job, uint64_t below)
{
    const struct cli_strings *only = &job->undoing.only;
    struct pactfs_history_request request = {PACTFS_HISTORY_PAGE, VERSIONS_AT_ONCE + 1, below,
                                             .strings = only->list.at, .count = only->list.count};
    for (size_t count = SIZE_MAX; count > VERSIONS_AT_ONCE;) {
        json_t *report = history_ask(&job->target, request);
        const json_t *entries = json_object_get(report, "entries");
        bool is_found = false;
        count = json_array_size(entries);
        for (size_t i = 0; !is_found && i < MIN(count, VERSIONS_AT_ONCE); i++) {
            const json_t *entry = json_array_get(entries, i);
            request.entry = cli_json_number(entry, "number");
            if ((is_found = is_next(job, entry, json_array_get(entries, i + 1))))
                take_entry(job, entry);
        }
        json_decref(report);
        if (is_found || !report)
            return is_found;
    }
    return !cli_error("nothing to %s: no entry that is left has changed %s",
                      job->forward ? "redo" : "undo", job->file ? job->file : "those paths");
}

static bool plan_rewind(struct job *job, uint64_t moment)
{
    job->undoing.way = UNDOING_FORCES;
    job->undoing.is_new_work = true;
    job->title = cli_format("the work since %s", cli_format_time(moment / 1000).text);
    return rewind_plan(&job->undoing, moment) &&
           (job->undoing.parts.count || !cli_error("nothing to undo: no entry is newer than %s",
                                                   cli_format_time(moment / 1000).text));
}

static bool find_entries(struct job *job)
{
    if (job->target.number)
        return take_one(
            job, (struct pactfs_history_request){PACTFS_HISTORY_PAGE, 1, job->target.number + 1});
    if (job->undoing.only.list.count)
        return take_by_paths(job, 0);
    uint32_t next = job->forward ? PACTFS_HISTORY_NEXT_REDO : PACTFS_HISTORY_NEXT_UNDO;
    return take_one(job, (struct pactfs_history_request){PACTFS_HISTORY_LIST, next});
}

static void list_paths(const char *title, const struct cli_strings *paths)
{
    for (size_t i = 0; i < paths->list.count; i++)
        cli_note("  %s: %s", title, paths->list.at[i]);
}

static bool would_work(struct job *job, enum undoing_way way)
{
    struct undoing *undoing = &job->undoing;
    undoing_reset(undoing);
    undoing->way = way;
    undoing->is_probe = true;
    return !undoing_run(undoing) && json_array_size(json_object_get(undoing->changes, "changes"));
}

/* A program that has one of the paths open for writing, to free; or NULL. */
static char *find_writer(const struct job *job, const json_t *paths)
{
    json_t *status =
        job->target.is_named ? NULL : mount_report(job->target.root, PACTFS_QUERY_STATUS);
    const json_t *sessions = json_object_get(status, "sessions");
    char *writer = NULL;
    for (size_t i = 0; !writer && i < json_array_size(sessions); i++) {
        const json_t *session = json_array_get(sessions, i);
        for (size_t j = 0; !writer && j < json_array_size(paths); j++)
            if (!strcmp(cli_json_text(session, "path"),
                        cli_json_text(json_array_get(paths, j), "path")))
                writer = program_describe((pid_t)cli_json_number(session, "pid"));
    }
    json_decref(status);
    return writer;
}

/* Each is tried first, in a transaction that does not commit. A merge would wait for a writer. */
static void advise(struct job *job, const json_t *paths)
{
    char *writer = find_writer(job, paths);
    bool may_merge =
        !writer && job->undoing.way != UNDOING_MERGES && json_array_size(paths) <= PROBED_MAX;
    cli_note("these would work:");
    if (may_merge && would_work(job, UNDOING_MERGES))
        cli_note("  %s --merge    # keeps the later work, by line", job->typed);
    if (would_work(job, UNDOING_SKIPS))
        cli_note("  %s --partial  # leaves those paths as they are", job->typed);
    if (writer)
        cli_note("  %s --force    # once %s has closed the file", job->typed, writer);
    else
        cli_note("  %s --force    # replaces the later work, which stays in the history",
                 job->typed);
    free(writer);
}

static int explain_conflict(struct job *job)
{
    const struct undoing *undoing = &job->undoing;
    cli_error("%s cannot be %s, and nothing was changed: later work has touched the same %s",
              job->title, job->participle,
              undoing->unmerged.list.count ? "lines, or what is no text" : "things");
    list_paths("conflict", &undoing->unmerged);
    transaction_list_paths(undoing->reason, "conflict");
    if (undoing->way != UNDOING_FORCES && undoing->way != UNDOING_SKIPS)
        advise(job, json_object_get(undoing->reason, "paths"));
    return EXIT_CONFLICT;
}

static int explain(struct job *job, int err)
{
    switch (-err) {
    case EDEADLK:
        return explain_conflict(job);
    case EACCES:
        cli_error("%s cannot be %s, and nothing was changed: permission denied", job->title,
                  job->participle);
        transaction_list_paths(job->undoing.reason, "denied");
        return EXIT_FAILURE;
    case ENOTEMPTY:
        cli_error("that part of %s cannot be %s alone, and nothing was changed; it needs these too",
                  job->title, job->participle);
        transaction_list_paths(job->undoing.reason, "needs");
        return EXIT_FAILURE;
    case EALREADY:
        return cli_error("%s is %s", job->title,
                         job->forward ? "not undone"
                                      : "undone already; 'pactfs redo' reverses that");
    case ENODATA:
        return cli_error(
            "%s changed none of those paths, or nothing is left of that; 'pactfs show' "
            "lists an entry's changes",
            job->title);
    case EAGAIN:
        return EXIT_CONFLICT;
    case EIO:
        return EXIT_FAILURE;
    default:
        return history_error(&job->target, err);
    }
}

static int carry_out(struct job *job, bool steps_on)
{
    struct undoing *undoing = &job->undoing;
    int err;
    while ((err = undoing_run(undoing)) == -ENODATA && steps_on) {
        undoing_reset(undoing);
        if (!take_by_paths(job, job->target.number))
            return EXIT_FAILURE;
    }
    if (err)
        return explain(job, err);
    bool is_part = undoing->only.list.count || undoing->except.list.count ||
                   (undoing->left.list.count && undoing->way != UNDOING_MERGES);
    if (!undoing->dry_run)
        cli_line(stdout, "%s %s%s", job->forward ? "Redid" : "Undid",
                 is_part && !job->has_one_change ? "part of " : "", job->title);
    undoing_print_changes(undoing);
    fflush(stdout);
    list_paths(undoing->way == UNDOING_MERGES ? "merged" : "left as it is", &undoing->left);
    return EXIT_SUCCESS;
}

static bool is_file(const char *operand)
{
    struct stat st;
    return operand && operand[strspn(operand, "0123456789")] &&
           (stat(operand, &st) || !S_ISDIR(st.st_mode));
}

/* Like `src`. As DIR it selects no other mount than "." does, so its files may be what is meant. */
static bool is_subdirectory(const char *operand)
{
    char *here = realpath(".", NULL);
    char *there = operand && *operand != '/' ? realpath(operand, NULL) : NULL;
    struct stat top;
    struct stat st;
    bool is_below = here && there && path_below(here, there) && strcmp(here, there) != 0 &&
                    !stat(here, &top) && !stat(there, &st) && S_ISDIR(st.st_mode) &&
                    st.st_dev == top.st_dev;
    free(there);
    free(here);
    return is_below;
}

/* [DIR] [N], or [DIR] FILE. A FILE by itself may lie on a mount that is not the present one. */
static void parse_operands(const struct cli_syntax *syntax, char **operands, struct job *job)
{
    char **last = operands + (operands[0] && operands[1]);
    bool is_ambiguous = last == operands && !job->undoing.only.list.count && is_subdirectory(*last);
    if (is_ambiguous && !job->moment)
        cli_note("a directory only selects the mount; --only takes the last change in one");
    if (is_file(*last) || (is_ambiguous && job->moment) ||
        (last != operands && (*last)[strspn(*last, "0123456789")])) {
        job->file = *last;
        *last = NULL;
        cli_strings_add(&job->undoing.only, job->file);
    }
    history_parse_target(syntax, operands, &job->target);
    if (job->file && !*operands)
        history_aim_at_file(&job->target, job->file);
    if (job->partial + job->merge + job->force > 1)
        cli_usage(syntax, "give only one of --partial, --merge and --force");
    if (job->moment && (job->target.number || job->partial || job->merge))
        cli_usage(syntax, "--to goes with neither an entry's number, --partial nor --merge");
    job->undoing.way = job->partial ? UNDOING_SKIPS
                       : job->merge ? UNDOING_MERGES
                       : job->force ? UNDOING_FORCES
                                    : UNDOING_REFUSES;
}

/* As it was typed, with or without the way round a conflict. */
static char *quote_command(const char *name, char **argv, bool keeps_way)
{
    char *line = cli_must(calloc(HISTORY_COMMAND_MAX + 1, 1));
    snprintf(line, HISTORY_COMMAND_MAX + 1, "pactfs %s", name);
    for (char **word = argv + 1; *word; word++)
        if (keeps_way || strcmp(*word, "--merge") != 0)
            text_add_word(line, HISTORY_COMMAND_MAX + 1, *word);
    return line;
}

static int run_job(const struct cli_syntax *syntax, int argc, char **argv, struct job *job)
{
    struct undoing *undoing = &job->undoing;
    char *command = quote_command(syntax->name, argv, true);
    job->typed = quote_command(syntax->name, argv, false);
    cli_parse(syntax, argc, argv);
    parse_operands(syntax, argv, job);
    uint64_t moment = job->moment ? moment_parse(syntax, "--to", job->moment) : 0;
    undoing->target = &job->target;
    undoing->command = command;
    int status = EXIT_FAILURE;
    if (!history_find(&job->target)) {
        array_free(&undoing->only.list);
        array_free(&undoing->except.list);
    } else if (paths_resolve(&job->target.mount, &undoing->only) +
                       paths_resolve(&job->target.mount, &undoing->except) ==
                   2 &&
               (job->moment ? plan_rewind(job, moment) : find_entries(job))) {
        status = carry_out(job, job->file && !job->moment);
    }
    undoing_free(undoing);
    free(job->title);
    free(job->typed);
    free(command);
    return status;
}

/* clang-format off */
#define SHARED_OPTIONS(job)                                                                        \
    {"only", 0, "PATH", "only PATH and what is in it; may be repeated",                            \
     .values = &(job)->undoing.only},                                                              \
    {"except", 0, "PATH", "all but that; may be repeated", .values = &(job)->undoing.except},      \
    {"partial", 0, NULL, "in a conflict, do all the rest", .flag = &(job)->partial},               \
    {"merge", 0, NULL, "in a conflict, merge text by line", .flag = &(job)->merge},                \
    {"force", 0, NULL, "in a conflict, replace the later work", .flag = &(job)->force},            \
    {"dry-run", 0, NULL, "list what it would change, and change nothing",                          \
     .flag = &(job)->undoing.dry_run},                                                             \
    HISTORY_IN_OPTION(&(job)->target)
/* clang-format on */

int command_undo(int argc, char **argv)
{
    struct job job = {.participle = "undone"};
    const struct cli_option options[] = {
        {"to", 0, "TIME", "go back to then: 12:00, 2h or a date", .value = &job.moment},
        SHARED_OPTIONS(&job),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "undo",
        .operands = "[DIR] [N | FILE] [OPTION...]",
        .most = 2,
        .about =
            "Take back the newest command that has finished, or entry N of 'pactfs log', or the\n"
            "last change to FILE. Later work on other things stays. If later work has touched\n"
            "the same things, change nothing, say what would work and exit 75.",
        .example = "pactfs run data -- mkdir data/mistake\n"
                   "pactfs undo data",
        .options = options,
    };
    return run_job(&syntax, argc, argv, &job);
}

int command_redo(int argc, char **argv)
{
    struct job job = {.forward = true, .participle = "redone"};
    const struct cli_option options[] = {SHARED_OPTIONS(&job), {0}};
    const struct cli_syntax syntax = {
        .name = "redo",
        .operands = "[DIR] [N] [OPTION...]",
        .most = 2,
        .about =
            "Make the changes of entry N again, or of the one that was last undone. The command\n"
            "is not run again. Conflicts are as for 'pactfs undo'.",
        .example = "pactfs run data -- mkdir data/plans\n"
                   "pactfs undo data\n"
                   "pactfs redo data",
        .options = options,
    };
    return run_job(&syntax, argc, argv, &job);
}
