/* pactfs run: one command as one transaction. */
#include <fcntl.h>
#include <signal.h>
#include <strings.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fs/records/history_entry.h"
#include "pager/base/bytes.h"
#include "pager/base/clock.h"
#include "tools/changes/changes.h"
#include "tools/cli/command_line.h"
#include "tools/commands/commands.h"
#include "tools/mounts/child.h"
#include "tools/mounts/notices.h"
#include "tools/mounts/programs.h"

#define LINGER_DEFAULT (10 * SECOND)
#define RETRIES_MAX 1000000
#define BACKOFF_FIRST (4 * MILLISECOND)
#define BACKOFF_DOUBLINGS 7
#define LABEL_BYTES sizeof(((struct pactfs_ioc_begin *)NULL)->label)

struct run {
    struct transaction_plan plan;
    char **command;
    struct cli_strings left_out;
    struct outside outside;
    uint64_t linger;
    unsigned retries;
    bool no_namespace, dry_run, review, json;
    struct child_end end; /* of the latest attempt */
    char *advice;         /* after a loss that a retry will not mend; or NULL */
};

/* A retry that found its input used up would commit work done on nothing. */
struct input {
    off_t offset; /* where a file started, or -1 */
    int watch;    /* has an event once a pipe has been read; or -1 */
};

static struct input input_mark(void)
{
    struct input input = {lseek(STDIN_FILENO, 0, SEEK_CUR), -1};
    struct stat st;
    if (!fstat(STDIN_FILENO, &st) && S_ISFIFO(st.st_mode))
        input.watch = inotify_init1(IN_CLOEXEC);
    if (input.watch >= 0)
        inotify_add_watch(input.watch, "/proc/self/fd/0", IN_ACCESS | IN_ONESHOT);
    return input;
}

static bool input_rewind(const struct input *input)
{
    int events = 0;
    if (input->watch >= 0)
        ioctl(input->watch, FIONREAD, &events);
    if (!events && (input->offset < 0 || lseek(STDIN_FILENO, input->offset, SEEK_SET) >= 0))
        return true;
    cli_error("not retrying: the command has read from a pipe, and would not get that input again; "
              "redirect it from a file");
    return false;
}

/* A byte at a time, to take no more than the line. False at the end of the input. */
static bool read_line(int fd, char *line, size_t size)
{
    size_t used = 0;
    char c = '\0';
    while (read(fd, &c, 1) == 1 && c != '\n') {
        if (used + 1 < size)
            line[used++] = c;
    }
    line[used] = '\0';
    return used || c == '\n';
}

/* From standard input; from the terminal if the command has used that up. */
static bool read_answer(char *answer, size_t size)
{
    if (read_line(STDIN_FILENO, answer, size))
        return true;
    int terminal = isatty(STDIN_FILENO) ? -1 : open("/dev/tty", O_RDONLY | O_CLOEXEC);
    if (terminal < 0)
        return false;
    bool answered = read_line(terminal, answer, size);
    close(terminal);
    return answered;
}

static bool is_approved(struct pactfs_txn *txn, const json_t *report, size_t count)
{
    for (;;) {
        fflush(stdout);
        fprintf(stderr, "Commit %zu change%s? [y]es, [N]o, [p]atch: ", count, count > 1 ? "s" : "");
        char answer[16];
        bool answered = read_answer(answer, sizeof(answer));
        if (!answered || !isatty(STDIN_FILENO))
            fputc('\n', stderr);
        if (!answered || (strcasecmp(answer, "p") != 0 && strcasecmp(answer, "patch") != 0))
            return !strcasecmp(answer, "y") || !strcasecmp(answer, "yes");
        changes_print_patch(txn, report, true);
    }
}

/* Returns whether to commit, and otherwise leaves the exit status in `run`. */
static bool show_changes(struct run *run, struct pactfs_txn *txn)
{
    json_t *report = transaction_describe(txn, PACTFS_QUERY_CHANGES);
    if (report && run->json)
        cli_json_print(json_incref(report));
    else if (report)
        changes_print_list(report);
    size_t count = json_array_size(json_object_get(report, "changes"));
    bool commit = false;
    if (!report || fflush(stdout) || ferror(stdout)) {
        cli_error("the changes could not be listed; nothing was committed");
        run->end.status = EXIT_RUN_FAILED;
    } else if (run->review) {
        commit = !count || is_approved(txn, report, count);
        if (!commit)
            run->end.status = cli_error("declined; nothing was committed");
    }
    json_decref(report);
    return commit;
}

static enum outcome conclude(struct run *run, struct pactfs_txn *txn)
{
    bool to_show = run->dry_run || run->review;
    if (run->end.status || to_show) {
        /* A command that lost a conflict fails with whatever its own errors made of that. */
        enum outcome outcome = transaction_check(txn);
        if (outcome != OUTCOME_OK || run->end.status || !show_changes(run, txn))
            return outcome;
    }
    char *command = command_line_quote(run->command, HISTORY_COMMAND_MAX + 1);
    if (strcmp(command, run->plan.options.label) != 0)
        transaction_record(run->plan.mount.point, txn, command);
    free(command);
    return transaction_commit(txn);
}

/* NULL if the other party was a transaction, which is bound to end. */
static char *advise(const struct run *run, struct pactfs_txn *txn)
{
    json_t *report = transaction_describe(txn, PACTFS_QUERY_TRANSACTION);
    const json_t *reason = json_object_get(report, "reason");
    char *path = cli_json_name(json_array_get(json_object_get(reason, "paths"), 0), "path");
    char *holder = program_describe((pid_t)cli_json_number(reason, "other_pid"));
    const char *point = run->plan.mount.point;
    char *advice = NULL;
    if (!*path || !strcmp(path, ".") || cli_json_number(reason, "other_transaction"))
        advice = NULL;
    else if (cli_json_number(reason, "other_pid"))
        advice = cli_format("%s is using '%s': run it again once that has finished, or leave the "
                            "file out of the transaction with --outside '%s/%s'",
                            holder, path, point, path);
    else
        advice = cli_format("run it again, or use --retry N; if '%s' keeps changing, leave it out "
                            "with --outside '%s/%s'",
                            path, point, path);
    free(holder);
    free(path);
    json_decref(report);
    return advice;
}

/* After OUTCOME_OK the exit status is in `run`. */
static enum outcome attempt(struct run *run)
{
    struct pactfs_txn *txn;
    run->end = (struct child_end){0};
    enum outcome outcome = transaction_begin(&run->plan, &txn);
    if (txn)
        run->plan.options.age = pactfs_age(txn);
    if (outcome == OUTCOME_OK) {
        struct child_plan child = {run->command,  &run->plan.mount,  pactfs_view(txn),
                                   &run->outside, run->no_namespace, run->linger};
        run->end = child_run(&child);
        outcome = conclude(run, txn);
    }
    free(run->advice);
    run->advice = outcome == OUTCOME_LOST ? advise(run, txn) : NULL;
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
    struct input input = run->retries ? input_mark() : (struct input){-1, -1};
    enum outcome outcome = attempt(run);
    for (unsigned retry = 0; outcome == OUTCOME_LOST && retry < run->retries; retry++) {
        if (run->end.signalled || !input_rewind(&input))
            break;
        cli_note("retrying (%u of %u)", retry + 1, run->retries);
        back_off(retry);
        outcome = attempt(run);
    }
    if (outcome == OUTCOME_LOST && (run->advice || !run->retries))
        cli_note("%s", run->advice ? run->advice : "run it again, or use --retry N");
    if (outcome == OUTCOME_OK || (run->end.signalled && run->end.status))
        return run->end.status;
    return outcome == OUTCOME_LOST ? EXIT_CONFLICT : EXIT_RUN_FAILED;
}

/* An inner commit would stand even if the outer transaction aborted, on whichever mount it is. */
static bool is_nested(void)
{
    const char *view = getenv(VIEW_VARIABLE);
    struct pactfs_txn *outer = NULL;
    bool nested = view && !pactfs_attach(view, &outer);
    pactfs_close(outer);
    if (nested)
        cli_error("already inside a transaction, that of another 'pactfs run', and they do not "
                  "nest; run the command by itself");
    return nested;
}

static void make_label(char *label, char **command)
{
    size_t used = 0;
    for (char **word = command; *word && used < LABEL_BYTES; word++)
        used += (size_t)snprintf(label + used, LABEL_BYTES - used, "%s%s", used ? " " : "", *word);
}

/* The ways out of the transaction that look as if they were in it. */
static void note_escapes(const struct run *run)
{
    struct mount_entry twin;
    if (!run->no_namespace && mount_table_find_twin(&run->plan.mount, &twin))
        cli_note("%s is the same filesystem, but is outside the transaction", twin.point);
    for (size_t i = 0; (run->dry_run || run->review) && i < run->outside.paths.count; i++)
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
    if (is_nested() || !transaction_prepare(syntax, dir, &run->plan))
        return EXIT_RUN_FAILED;
    if (!run->no_namespace && !outside_prepare(&run->plan.mount, &run->left_out, &run->outside))
        return EXIT_RUN_FAILED;
    note_escapes(run);
    struct notices *notices = notices_start(run->plan.mount.point, 0);
    int status = attempt_until_settled(run);
    notices_stop(notices);
    return status;
}

int command_run(int argc, char **argv)
{
    char label[LABEL_BYTES] = "";
    struct run run = {.plan.options.label = label};
    bool dashes_first = false;
    const char *retries = NULL;
    const char *linger = NULL;
    const struct cli_option options[] = {
        TRANSACTION_OPTIONS(&run.plan),
        {"retry", 0, "N", "after a lost conflict, run it up to N more times", .value = &retries},
        {"outside", 0, "PATH", "leave PATH out of the transaction; may be repeated",
         .values = &run.left_out},
        {"linger", 0, "TIME", "wait this long for what the command left running (10 s)",
         .value = &linger},
        {"dry-run", 0, NULL, "list the changes, and abort", .flag = &run.dry_run},
        {"review", 0, NULL, "list the changes, and ask whether to commit", .flag = &run.review},
        {"json", 0, NULL, "list the changes as JSON", .flag = &run.json},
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
        .dashes_first = &dashes_first,
        .about =
            "Run a command in a transaction on the mount that holds DIR. If it exits 0, all of\n"
            "its changes there are committed at once; otherwise none is. Files outside the\n"
            "mount are not covered, nor are inherited descriptors: in 'pactfs run data -- cmd\n"
            "> data/out' your shell writes data/out outside the transaction. 'pactfs undo' takes\n"
            "a commit back.\n"
            "\n"
            "The exit status is the command's, or 75 after a lost conflict, 125 if run itself\n"
            "fails, 126 if the command cannot be run and 127 if it is not found.",
        .example = "pactfs run data --retry 3 -- sh -c 'date > data/a && cp data/a data/b'",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    bool has_dir = !dashes_first || command_line_starts_with_dir(argv);
    run.command = argv + has_dir;
    if (!*run.command)
        cli_usage(&syntax, "too few arguments; the command comes after --");
    if (retries)
        run.retries = (unsigned)cli_number(&syntax, "--retry", retries, RETRIES_MAX);
    run.linger = linger ? cli_nanoseconds(&syntax, "--linger", linger) : LINGER_DEFAULT;
    if (run.no_namespace && run.left_out.list.count)
        cli_usage(&syntax, "--outside needs a namespace; drop it, or --no-namespace");
    if (run.dry_run && run.review)
        cli_usage(&syntax, "--dry-run and --review exclude each other");
    if (run.json && !run.dry_run && !run.review)
        cli_usage(&syntax, "--json needs --dry-run or --review");
    make_label(label, run.command);
    /* Backup and build tools go by inode numbers, and there is no plain tree in sight to confuse.
     */
    run.plan.options.flags = run.no_namespace ? 0 : PACTFS_SAME_INODES;
    int status = run_command(&syntax, has_dir ? argv[0] : ".", &run);
    transaction_plan_free(&run.plan);
    outside_free(&run.outside);
    array_free(&run.left_out.list);
    free(run.advice);
    /* A shell stops its script only if what it ran died of the signal. */
    if (run.end.by_interrupt && signal(SIGINT, SIG_DFL) != SIG_ERR)
        raise(SIGINT);
    return status;
}
