/* pactfs begin */
#include <signal.h>
#include <unistd.h>

#include "tools/commands/commands.h"
#include "tools/mounts/named.h"
#include "tools/mounts/notices.h"

/* Takes `report` over. */
static int announce(const struct mount_entry *mount, const char *root, json_t *report, bool json)
{
    signal(SIGPIPE, SIG_IGN);
    char *view = cli_format("%s%s", root, mount_entry_below(mount, mount->path));
    if (json) {
        cli_json_set_name(report, "view", view);
        cli_json_print(json_incref(report));
    } else if (isatty(STDOUT_FILENO)) {
        cli_line(stdout, "%s", view);
    } else {
        puts(view);
    }
    int status = fflush(stdout) || ferror(stdout)
                     ? cli_error("the view's path could not be printed: %s", strerror(errno))
                     : EXIT_SUCCESS;
    free(view);
    json_decref(report);
    return status;
}

static int begin_numbered(const struct transaction_plan *plan, bool json)
{
    struct pactfs_txn *txn;
    struct notices *notices = notices_start(plan->root, 0);
    int status = outcome_status(transaction_begin(plan, &txn));
    notices_stop(notices);
    if (!status) {
        json_t *report = cli_must(json_pack("{sI}", "id", (json_int_t)pactfs_id(txn)));
        /* If nobody learns of it, nobody would end it. */
        if ((status = announce(&plan->mount, pactfs_view(txn), report, json)))
            pactfs_abort(txn);
    }
    pactfs_close(txn);
    return status;
}

static int begin_named(const struct transaction_plan *plan, const char *name, bool json)
{
    struct named_place named = {plan->mount};
    int err = named_make(&named, name, plan->options.isolation == PACTFS_SNAPSHOT);
    if (err)
        return err == -EEXIST ? named_error(&named, err) : EXIT_FAILURE;
    json_t *report = cli_must(json_object());
    cli_json_set_name(report, "name", name);
    return announce(&plan->mount, named.view, report, json);
}

int command_begin(int argc, char **argv)
{
    struct transaction_plan plan = {.options = {.flags = PACTFS_DETACHED, .label = "pactfs begin"}};
    bool json = false;
    const char *name = NULL;
    const struct cli_option options[] = {
        {"name", 0, "NAME", "make one that blocks nobody, and outlasts the mount", .value = &name},
        TRANSACTION_OPTIONS(&plan),
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "begin",
        .operands = "[DIR] [OPTION...]",
        .most = 1,
        .about =
            "Begin a transaction, and print the path of its view of DIR. Work under that path\n"
            "belongs to it until 'pactfs commit' or 'pactfs abort'.",
        .example = "view=$(pactfs begin data)\n"
                   "echo hello > \"$view/greeting\"\n"
                   "pactfs commit \"$view\"",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    if (name && plan.read_only)
        cli_usage(&syntax, "--name and --read-only exclude each other; make a snapshot instead");
    plan.naming = name ? "--name" : NULL;
    int status = EXIT_FAILURE;
    if (transaction_prepare(&syntax, cli_dir(argv), &plan))
        status = name ? begin_named(&plan, name, json) : begin_numbered(&plan, json);
    transaction_plan_free(&plan);
    return status;
}
