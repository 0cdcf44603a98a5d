/* pactfs run: one command as one transaction. */
#include <fcntl.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fs/records/history_entry.h"
#include "pager/base/bytes.h"
#include "pager/base/clock.h"
#include "tools/changes/merge.h"
#include "tools/changes/review.h"
#include "tools/cli/command_line.h"
#include "tools/commands/commands.h"
#include "tools/mounts/child.h"
#include "tools/mounts/input.h"
#include "tools/mounts/notices.h"
#include "tools/mounts/paths.h"
#include "tools/mounts/programs.h"
#include "txn/txn.h"

#define LINGER_DEFAULT (10 * SECOND)
#define RETRIES_MAX 1000000
#define BACKOFF_FIRST (4 * MILLISECOND)
#define BACKOFF_DOUBLINGS 7
#define LABEL_BYTES sizeof(((struct pactfs_ioc_begin *)NULL)->label)

struct run {
    struct transaction_plan plan;
    char **command;
    struct outside_options paths;
    struct outside outside;
    uint64_t linger;
    unsigned retries, attempts;
    const char *in, *keep; /* at most one: the name of a transaction that it is a step of */
    struct named_place named;
    struct notices *notices;
    struct input input; /* if there may be retries */
    bool no_namespace, dry_run, review, json;
    bool confine, no_confine; /* after check_options(), the first says whether it is confined */
    struct child_end end;     /* of the latest attempt */
    char *advice;             /* after a loss that a retry will not mend; or NULL */
};

/* Takes back what is declined. Answers that cannot be honoured are asked for again. */
static enum verdict review(const struct run *run, const struct comparison *comparison)
{
    for (;;) {
        struct cli_strings chosen = {0};
        enum verdict verdict = review_changes(comparison, run->json, &chosen);
        int err = verdict == VERDICT_SOME
                      ? pactfs_keep_only(comparison->txn, chosen.list.at, chosen.list.count)
                      : 0;
        paths_free(&chosen);
        if (!err || transaction_has_lost(err))
            return verdict;
        if (err != -ENOTEMPTY) {
            cli_error("the rest could not be taken back: %s; nothing was committed",
                      strerror(-err));
            return VERDICT_FAILED;
        }
        cli_error(
            "that part cannot be committed alone; accept these too, or decline what needs them");
        transaction_list_needs(comparison->txn);
    }
}

/* Returns whether to commit, and otherwise leaves the exit status in `run`. */
static bool show_changes(struct run *run, struct pactfs_txn *txn)
{
    struct comparison comparison;
    enum verdict verdict = VERDICT_FAILED;
    if (!run->review || transaction_guard_at(run->plan.root, txn, PACTFS_GUARD_REVIEWED)) {
        if (comparison_of_txn(&comparison, txn) && run->review)
            verdict = review(run, &comparison);
        else if (comparison.report && review_list(comparison.report, run->json))
            verdict = VERDICT_NONE;
        comparison_end(&comparison);
    }
    if (verdict == VERDICT_FAILED || (verdict == VERDICT_NONE && run->review))
        run->end.status = verdict == VERDICT_FAILED ? EXIT_RUN_FAILED : EXIT_FAILURE;
    return verdict >= VERDICT_SOME;
}

/* The work of a --keep goes into the named transaction in any case, and from there if it may. */
static enum outcome conclude_kept(struct run *run, struct pactfs_txn *txn, const char *command)
{
    enum outcome outcome = transaction_commit(txn);
    if (outcome != OUTCOME_OK || run->end.status)
        return outcome;
    struct merge_plan plan = {&run->named, command, .review = run->review, .json = run->json,
                              .will_retry = run->attempts <= run->retries};
    struct merge_result result = merge_named(&plan);
    run->end.status = result.is_declined ? EXIT_FAILURE : EXIT_SUCCESS;
    merge_result_free(&result);
    paths_free(&plan.paths);
    return result.is_declined ? OUTCOME_OK : result.outcome;
}

/* Returns whether its work has stayed as an undone step, which takes changes and room. */
static bool abort_step(const struct run *run, struct pactfs_txn *txn)
{
    uint64_t began = clock_calendar() / MILLISECOND;
    struct pactfs_history_request request = {PACTFS_HISTORY_LIST, PACTFS_HISTORY_NEXT_REDO};
    char *text;
    if (pactfs_abort(txn) || pactfs_history(run->named.view, &request, &text))
        return false;
    json_t *report = cli_json_parse(text);
    bool is_kept =
        cli_json_number(json_array_get(json_object_get(report, "entries"), 0), "state_ms") >= began;
    json_decref(report);
    int view = is_kept ? open(run->named.view, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
    is_kept = view >= 0 && !fsync(view);
    if (view >= 0)
        close(view);
    return is_kept;
}

static void roll_back_step(const struct run *run, struct pactfs_txn *txn, const char *how)
{
    char *dir = (char *)run->plan.dir;
    char *redo[] = {"pactfs", "redo", "--in", (char *)run->in, strcmp(dir, ".") ? dir : NULL, NULL};
    char *line = command_line_quote(redo, PATH_MAX);
    bool is_kept = abort_step(run, txn);
    cli_note("the command %s (status %d), so this step of '%s' was rolled back%s%s", how,
             run->end.status, run->in, is_kept ? "; to have it back: " : "", is_kept ? line : "");
    free(line);
}

/* Otherwise the command's own last words, such as advice on how to go on, would seem to hold. */
static void note_rollback(const struct run *run, struct pactfs_txn *txn)
{
    const char *how = run->end.signalled ? "was interrupted" : "failed";
    if (run->dry_run)
        cli_note("the command %s (status %d); its changes until then are listed, and were rolled "
                 "back",
                 how, run->end.status);
    else if (run->in)
        roll_back_step(run, txn, how);
    else if (!run->plan.read_only)
        cli_note("the command %s (status %d), so its changes in %s were rolled back", how,
                 run->end.status, run->plan.mount.point);
}

static enum outcome conclude(struct run *run, struct pactfs_txn *txn, const char *command)
{
    if (run->keep)
        return conclude_kept(run, txn, command);
    if (!run->end.status && !run->dry_run && !run->review)
        return transaction_commit(txn);
    /* A command that lost a conflict fails with whatever its own errors made of that. */
    enum outcome outcome = transaction_check(txn);
    if (outcome != OUTCOME_OK)
        return outcome;
    if (!run->end.status)
        return show_changes(run, txn) ? transaction_commit(txn) : OUTCOME_OK;
    if (run->end.never_ran)
        return OUTCOME_OK;
    if (run->dry_run)
        show_changes(run, txn);
    note_rollback(run, txn);
    return OUTCOME_OK;
}

/* Nothing tells whether the command was refused a write, so this follows any failure of its own. */
static void note_confinement(const struct run *run, struct child_end end)
{
    if (run->confine && end.status && !end.signalled && !end.never_ran)
        cli_note("files outside the transaction were read-only; if the command must change one, "
                 "add --allow PATH");
}

/* NULL if the other party was a transaction, which is bound to end. */
static char *advise(const struct run *run, struct pactfs_txn *txn)
{
    json_t *report = transaction_describe(txn, PACTFS_QUERY_TRANSACTION);
    const json_t *reason = json_object_get(report, "reason");
    char *path = cli_json_name(json_array_get(json_object_get(reason, "paths"), 0), "path");
    char *holder = program_describe((pid_t)cli_json_number(reason, "other_pid"));
    char *leave_out = outside_advise(&run->plan.mount, path);
    char *advice = NULL;
    if (!leave_out || (run->plan.options.flags & PACTFS_NESTED) ||
        cli_json_number(reason, "other_transaction"))
        advice = NULL;
    else if (cli_json_number(reason, "other_pid"))
        advice = cli_format("%s is using '%s': run it again once that has finished, or %s", holder,
                            path, leave_out);
    else
        advice = cli_format("run it again, or use --retry N; if '%s' keeps changing, %s", path,
                            leave_out);
    free(leave_out);
    free(holder);
    free(path);
    json_decref(report);
    return advice;
}

/* A retry would repeat the work of earlier turns, and a review has not accepted them. */
static uint32_t step_flags(const struct run *run)
{
    if (!run->in || run->dry_run)
        return PACTFS_NESTED;
    return PACTFS_NESTED | PACTFS_STEP_KEPT | (run->review || run->retries ? 0 : PACTFS_STEP_TURNS);
}

/* A retry of --keep starts afresh. A dry run makes none, since a new one would be as the tree is.
 */
static bool enter_named(struct run *run)
{
    if (run->keep && run->attempts > 1 && !named_discard(&run->named))
        return false;
    run->named.mount = run->plan.mount;
    if (run->dry_run && named_is_unused(&run->named, run->in))
        return true;
    int err = named_make(&run->named, run->keep ? run->keep : run->in,
                         run->plan.options.isolation == PACTFS_SNAPSHOT);
    if (err == -EEXIST && run->keep)
        named_error(&run->named, err);
    run->plan.root = run->named.view;
    run->plan.options.flags |= step_flags(run);
    return !err || (err == -EEXIST && run->in && named_choose(&run->named, run->in));
}

static struct child_end run_child(struct run *run, const struct child_plan *child)
{
    if (!run->retries)
        return child_run(child);
    input_lend(&run->input);
    struct child_end end = child_run(child);
    input_take_back(&run->input);
    return end;
}

/* After OUTCOME_OK the exit status is in `run`. */
static enum outcome attempt(struct run *run)
{
    struct pactfs_txn *txn;
    run->end = (struct child_end){0};
    run->attempts++;
    if (run->plan.naming && !enter_named(run))
        return OUTCOME_FAILED;
    enum outcome outcome = transaction_begin(&run->plan, &txn);
    if (txn)
        run->plan.options.age = pactfs_age(txn);
    /* The command can reach its own transaction, and must not commit what nobody has seen. */
    if (outcome == OUTCOME_OK && (run->dry_run || run->review) && !run->keep &&
        !transaction_guard_at(run->plan.root, txn,
                              run->dry_run ? PACTFS_GUARD_DRY : PACTFS_GUARD_REVIEWED))
        outcome = OUTCOME_FAILED;
    if (outcome == OUTCOME_OK) {
        struct child_plan child = {run->command,  &run->plan.mount,  pactfs_view(txn),
                                   &run->outside, run->no_namespace, run->confine,
                                   run->linger,   run->notices};
        char *command = command_line_quote(run->command, HISTORY_COMMAND_MAX + 1);
        if (strcmp(command, run->plan.options.label) != 0)
            transaction_record(run->plan.root, txn, command);
        struct child_end end = run->end = run_child(run, &child);
        if (run->end.has_vacated)
            pactfs_vacate(txn);
        outcome = conclude(run, txn, command);
        if (outcome == OUTCOME_OK)
            note_confinement(run, end);
        free(command);
    }
    free(run->advice);
    run->advice = outcome == OUTCOME_LOST && !run->keep ? advise(run, txn) : NULL;
    pactfs_close(txn);
    return outcome;
}

/* At random, so that those who collided do not collide again. */
static void back_off(unsigned retry)
{
    uint64_t most = BACKOFF_FIRST << MIN(retry, BACKOFF_DOUBLINGS);
    uint32_t random = 0;
    (void)!getentropy(&random, sizeof(random));
    usleep((useconds_t)((most / 4 + random % (most - most / 4)) / MICROSECOND));
}

static int attempt_until_settled(struct run *run)
{
    if (run->retries)
        run->input = input_mark();
    enum outcome outcome = attempt(run);
    for (unsigned retry = 0; outcome == OUTCOME_LOST && retry < run->retries; retry++) {
        if (run->end.signalled || !input_rewind(&run->input))
            break;
        cli_note("retrying (%u of %u)", retry + 1, run->retries);
        run->plan.options.flags &= ~PACTFS_WARM; /* it may have lost by an earlier run's reads */
        back_off(retry);
        outcome = attempt(run);
    }
    if (run->keep && outcome == OUTCOME_OK && run->end.status)
        cli_note("its work is kept as '%s', in %s; see 'pactfs diff', 'commit' and 'abort'",
                 run->keep, run->named.view);
    if (outcome == OUTCOME_LOST && !run->keep && (run->advice || !run->retries))
        cli_note("%s", run->advice ? run->advice : "run it again, or use --retry N");
    if (outcome == OUTCOME_OK || (run->end.signalled && run->end.status))
        return run->end.status;
    return outcome == OUTCOME_LOST ? EXIT_CONFLICT : EXIT_RUN_FAILED;
}

/* Inside another run, a commit anywhere but in its view would stand even if that one aborted. */
static bool would_escape(const struct run *run)
{
    const char *view = getenv(VIEW_VARIABLE);
    struct pactfs_txn *outer = NULL;
    int err = view ? pactfs_attach(view, &outer) : -ENOENT;
    bool is_over = err == -ENOENT || err == -ENOTTY || err == -EINVAL || err == -ESRCH;
    bool escapes = err ? !is_over : !path_below(pactfs_view(outer), run->plan.mount.point);
    pactfs_close(outer);
    if (escapes && err)
        cli_error("cannot tell whether this is inside another 'pactfs run', at %s: %s; if it is "
                  "not, unset " VIEW_VARIABLE,
                  view, strerror(-err));
    else if (escapes)
        cli_error("already inside a transaction, that of another 'pactfs run', and %s is not in "
                  "it; run the command by itself",
                  run->plan.dir);
    return escapes;
}

static void make_label(char *label, char **command)
{
    size_t used = 0;
    for (char **word = command; *word && used < LABEL_BYTES; word++)
        used += (size_t)snprintf(label + used, LABEL_BYTES - used, "%s%s", used ? " " : "", *word);
}

/* The same command in the same place is likely to read the same things. */
static uint64_t job_of(char **command)
{
    char cwd[PATH_MAX];
    uint64_t job = getcwd(cwd, sizeof(cwd)) ? checksum(cwd, strlen(cwd)) : 0;
    for (char **word = command; *word; word++)
        job = checksum_seeded(*word, strlen(*word), job);
    return job;
}

/* The ways out of the transaction that look as if they were in it. */
static void note_escapes(const struct run *run)
{
    struct mount_entry twin;
    if (!run->no_namespace && !run->confine && !run->plan.mount.is_alone &&
        mount_table_find_twin(&run->plan.mount, &twin))
        cli_note("%s is the same filesystem, but is outside the transaction", twin.point);
    bool is_open_trial = (run->dry_run || run->review) && !run->confine;
    for (size_t i = 0; is_open_trial && i < run->outside.paths.count; i++)
        if (run->outside.paths.at[i].is_mount)
            cli_note("%s%s is another mount, so changes there take effect at once",
                     run->plan.mount.point, run->outside.paths.at[i].below);
    struct stat output;
    if (!run->plan.read_only && !fstat(STDOUT_FILENO, &output) &&
        output.st_dev == run->plan.mount.device)
        cli_note("standard output is a file of the mount, but is written outside the transaction; "
                 "to have it inside, redirect in the command: -- sh -c 'COMMAND > FILE'");
}

static int run_command(const struct cli_syntax *syntax, const char *dir, struct run *run)
{
    if (run->confine && run->no_namespace) {
        cli_error("with --no-namespace the command cannot be confined, and could change files "
                  "outside the transaction; add --no-confine to run it all the same");
        return EXIT_RUN_FAILED;
    }
    if (!transaction_prepare(syntax, dir, &run->plan) || would_escape(run))
        return EXIT_RUN_FAILED;
    if (!run->no_namespace && !outside_prepare(&run->plan.mount, &run->paths, &run->outside))
        return EXIT_RUN_FAILED;
    if (!(run->plan.options.flags & PACTFS_NESTED))
        note_escapes(run);
    run->notices = notices_start(run->plan.mount.point, 0);
    int status = attempt_until_settled(run);
    notices_stop(run->notices);
    return status;
}

/* It commits nothing, so it needs no locks, and no conflict matters: it works on a snapshot. */
static void plan_dry_run(const struct cli_syntax *syntax, struct transaction_plan *plan)
{
    plan->exclusive.list.count = plan->shared.list.count = 0;
    plan->optimistic |= !plan->read_only;
    if (plan->isolation &&
        cli_choice(syntax, "--isolation", plan->isolation, txn_isolation_names) > PACTFS_SNAPSHOT)
        plan->isolation = NULL;
}

static void check_options(const struct cli_syntax *syntax, struct run *run)
{
    if (run->no_namespace && run->paths.left_out.list.count)
        cli_usage(syntax, "--outside needs a namespace; drop it, or --no-namespace");
    if (run->dry_run && run->review)
        cli_usage(syntax, "--dry-run and --review exclude each other");
    if (run->json && !run->dry_run && !run->review)
        cli_usage(syntax, "--json needs --dry-run or --review");
    if (run->keep && (run->in || run->dry_run || run->plan.read_only))
        cli_usage(syntax, "--keep excludes --in, --dry-run and --read-only");
    if (run->confine && run->no_confine)
        cli_usage(syntax, "--confine and --no-confine exclude each other");
    run->confine |= (run->dry_run || run->review || run->in) && !run->no_confine;
    if (run->dry_run)
        plan_dry_run(syntax, &run->plan);
    if (run->in || run->keep)
        run->plan.naming = run->in ? "--in" : "--keep";
    terminal_configure(syntax, &(struct terminal_options){0});
}

int command_run(int argc, char **argv)
{
    char label[LABEL_BYTES] = "";
    struct run run = {.plan.options.label = label};
    int before_dashes = -1;
    const char *retries = NULL;
    const char *linger = NULL;
    bool cold = false;
    const struct cli_option options[] = {
        {"in", 0, "NAME", "be a step of that named transaction; make it if need be",
         .value = &run.in},
        {"keep", 0, "NAME", "if it fails or loses, keep its work under that name",
         .value = &run.keep},
        TRANSACTION_OPTIONS(&run.plan),
        {"retry", 0, "N", "after a lost conflict, run it up to N more times", .value = &retries},
        {"outside", 0, "PATH", "leave PATH out of the transaction; may be repeated",
         .values = &run.paths.left_out},
        {"confine", 0, NULL, "keep it from changing files outside the transaction",
         .flag = &run.confine},
        {"no-confine", 0, NULL, "do not, even with --dry-run, --review or --in",
         .flag = &run.no_confine},
        {"allow", 0, "PATH", "let a confined command change PATH; may be repeated",
         .values = &run.paths.allowed},
        {"linger", 0, "TIME", "wait this long for what the command left running (10 s)",
         .value = &linger},
        {"dry-run", 0, NULL, "list the changes, and abort", .flag = &run.dry_run},
        {"review", 0, NULL, "list the changes, and ask which to commit", .flag = &run.review},
        {"json", 0, NULL, "list the changes as JSON", .flag = &run.json},
        {"cold", 0, NULL, "take over nothing that an earlier run has read", .flag = &cold},
        {"no-namespace", 0, NULL, "only start in the view; absolute paths escape it",
         .flag = &run.no_namespace},
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "run",
        .operands = "[DIR] [OPTION...] -- COMMAND...",
        .least = 1,
        .most = -1,
        .ends_in_command = true,
        .before_dashes = &before_dashes,
        .about =
            "Run a command in a transaction on the mount that holds DIR. If it exits 0, all of\n"
            "its changes there are committed at once; otherwise none is. Files outside the\n"
            "mount are read-only with --dry-run, --review, --in or --confine, and otherwise\n"
            "not covered. Nor are inherited descriptors: in 'pactfs run data -- cmd > data/out'\n"
            "your shell writes data/out outside the transaction. 'pactfs undo' takes a commit\n"
            "back. Inside another run it is a savepoint: its changes go into that one.\n"
            "\n"
            "The exit status is the command's, or 75 after a lost conflict, 125 if run itself\n"
            "fails, 126 if the command cannot be run and 127 if it is not found.",
        .example = "pactfs run data --retry 3 -- sh -c 'date > data/a && cp data/a data/b'",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    bool has_dir = before_dashes != 0 || command_line_starts_with_dir(argv);
    run.command = argv + has_dir;
    if (!*run.command)
        cli_usage(&syntax, "too few arguments; the command comes after --");
    if (retries)
        run.retries = (unsigned)cli_number(&syntax, "--retry", retries, RETRIES_MAX);
    run.linger = linger ? cli_nanoseconds(&syntax, "--linger", linger) : LINGER_DEFAULT;
    check_options(&syntax, &run);
    make_label(label, run.command);
    /* Backup and build tools go by inode numbers, and there is no plain tree in sight to confuse.
     */
    run.plan.options.flags = (run.no_namespace ? 0 : PACTFS_SAME_INODES) | (cold ? 0 : PACTFS_WARM);
    run.plan.options.job = job_of(run.command);
    int status = run_command(&syntax, has_dir ? argv[0] : ".", &run);
    transaction_plan_free(&run.plan);
    outside_free(&run.outside);
    array_free(&run.paths.left_out.list);
    array_free(&run.paths.allowed.list);
    free(run.advice);
    /* A shell stops its script only if what it ran died of the signal. */
    if (run.end.by_interrupt && signal(SIGINT, SIG_DFL) != SIG_ERR)
        raise(SIGINT);
    return status;
}
