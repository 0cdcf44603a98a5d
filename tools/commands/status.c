/* pactfs status */
#include <inttypes.h>
#include <time.h>

#include "fs/pactfs_ioctl.h"
#include "pager/base/bytes.h"
#include "tools/cli/cli.h"
#include "tools/commands/commands.h"
#include "tools/mounts/query.h"
#include "tools/mounts/show.h"

static struct cli_size_text size_of(const json_t *object, const char *key)
{
    return cli_format_size(cli_json_number(object, key));
}

/* In the largest unit of which there are two or more, or exactly one. */
static struct cli_time_text duration(double seconds)
{
    static const struct {
        const char *name;
        double seconds;
    } units[] = {{"d", 86400}, {"h", 3600}, {"min", 60}, {"s", 1}, {"ms", 1e-3}, {"us", 1e-6}};
    size_t unit = 0;
    while (unit + 1 < COUNT_OF(units) && seconds < 2 * units[unit].seconds &&
           seconds != units[unit].seconds)
        unit++;
    struct cli_time_text text = {"0 s"};
    if (seconds > 0)
        snprintf(text.text, sizeof(text.text), "%.0f %s", seconds / units[unit].seconds,
                 units[unit].name);
    return text;
}

static struct cli_time_text age_of(const json_t *txn)
{
    return duration((double)time(NULL) - (double)cli_json_number(txn, "began"));
}

static void print_transaction(const json_t *txn)
{
    cli_print(stdout, "%" PRIu64 ": %s for %s, %s, %s, uid %" PRIu64, cli_json_number(txn, "id"),
              cli_json_text(txn, "state"), age_of(txn).text, cli_json_text(txn, "scheduler"),
              cli_json_text(txn, "isolation"), cli_json_number(txn, "uid"));
    if (json_is_true(json_object_get(txn, "detached")))
        printf(", detached");
    else
        printf(", pid %" PRIu64, cli_json_number(txn, "pid"));
    printf(", wrote %s, holds back %s", size_of(txn, "written").text,
           size_of(txn, "held_back").text);
    if (*cli_json_text(txn, "label"))
        show_name(": ", txn, "label");
    const json_t *reason = json_object_get(txn, "reason");
    if (json_is_object(reason)) {
        putchar('\n');
        show_name("    lost: ", reason, "message");
    }
}

static void print_named(const json_t *named)
{
    uint64_t steps = cli_json_number(named, "steps");
    show_name(*cli_json_text(named, "name") ? "" : "(another user's)", named, "name");
    cli_print(stdout, ": %s old, %s, %" PRIu64 " step%s, %s, uid %" PRIu64 "%s", age_of(named).text,
              size_of(named, "bytes").text, steps, steps == 1 ? "" : "s",
              cli_json_text(named, "isolation"), cli_json_number(named, "uid"),
              json_is_true(json_object_get(named, "running")) ? ", running" : "");
}

static void print_session(const json_t *session)
{
    show_name("", session, "path");
    printf(": pid %" PRIu64 ", writers %" PRIu64, cli_json_number(session, "pid"),
           cli_json_number(session, "writers"));
    if (json_is_true(json_object_get(session, "uncommitted")))
        printf(", uncommitted for %s", duration((double)cli_json_number(session, "seconds")).text);
    if (json_is_true(json_object_get(session, "saved")))
        printf(", saved");
}

static bool ends_with(const char *text, const char *end)
{
    return strlen(text) >= strlen(end) && !strcmp(text + strlen(text) - strlen(end), end);
}

/* The daemon gives seconds as real numbers, and counts as integers. */
static void print_members(const char *title, json_t *object)
{
    printf("\n%s:\n", title);
    const char *key;
    json_t *value;
    json_object_foreach (object, key, value) {
        if (json_is_string(value))
            cli_line(stdout, "  %-22s%s", key, json_string_value(value));
        else if (json_is_boolean(value))
            cli_line(stdout, "  %-22s%s", key, json_is_true(value) ? "yes" : "no");
        else if (json_is_real(value))
            cli_line(stdout, "  %-22s%s", key, duration(json_real_value(value)).text);
        else if (ends_with(key, "size") || ends_with(key, "bytes"))
            cli_line(stdout, "  %-22s%s", key, size_of(object, key).text);
        else
            cli_line(stdout, "  %-22s%.15g", key, json_number_value(value));
    }
}

static void print_scrub(const json_t *scrub)
{
    if (!json_is_object(scrub)) {
        puts("Scrub:    none yet; 'pactfs scrub' verifies every page");
        return;
    }
    cli_line(stdout, "Scrub:    %s, at %s%s", cli_json_text(scrub, "state"),
             cli_format_time(cli_json_number(scrub, "time")).text,
             cli_json_number(scrub, "left") ? "; 'pactfs scrub' lists the damage" : "");
}

static void print_list(const char *title, const json_t *items, void (*print)(const json_t *))
{
    if (json_array_size(items))
        show_section(title, items, print);
}

static void print_status(const json_t *status)
{
    const json_t *space = json_object_get(status, "space");
    show_name("Mounted:  ", status, "mountpoint");
    printf(" (%s, daemon %" PRIu64 ")\n",
           json_is_true(json_object_get(status, "read_only")) ? "read-only" : "read-write",
           cli_json_number(status, "pid"));
    show_name("Image:    ", status, "image");
    putchar('\n');
    if (*cli_json_text(status, "failure"))
        cli_line(stdout, "FAILED:   %s; unmount, %s", cli_json_text(status, "failure"),
                 json_is_true(json_object_get(status, "host_full"))
                     ? "make room on the host and mount again"
                     : "check the disk and run 'pactfs fsck'");
    printf("Space:    %s used, %s available, limit %s", size_of(space, "used").text,
           size_of(space, "available").text, size_of(space, "max_size").text);
    if (cli_json_number(space, "held_back"))
        printf("; %s held back for readers", size_of(space, "held_back").text);
    putchar('\n');
    const json_t *history = json_object_get(status, "history");
    uint64_t entries = cli_json_number(history, "entries");
    if (history)
        printf("History:  %" PRIu64 " %s, %s, which gives way when space is short\n", entries,
               entries == 1 ? "entry" : "entries", size_of(history, "bytes").text);
    const json_t *rescued = json_object_get(status, "rescued");
    uint64_t files = cli_json_number(rescued, "files");
    if (files)
        printf("Rescued:  %" PRIu64 " %s, %s, in " PACTFS_RESCUED_DIR "; see 'pactfs rescue'\n",
               files, files == 1 ? "file" : "files", size_of(rescued, "bytes").text);
    print_scrub(json_object_get(status, "scrub"));
    print_list("Named transactions", json_object_get(status, "named"), print_named);
    print_list("Transactions", json_object_get(status, "transactions"), print_transaction);
    print_list("Files open for writing", json_object_get(status, "sessions"), print_session);
    print_list("Waits", json_object_get(status, "waits_for"), show_wait);
}

static void print_details(const json_t *status)
{
    const json_t *commits = json_object_get(status, "commits");
    printf("\nFormat:   %" PRIu64 "\n", cli_json_number(status, "format"));
    printf("Commits:  last %" PRIu64 ", durable %" PRIu64 "\n", cli_json_number(commits, "last"),
           cli_json_number(commits, "durable"));
    print_members("Options", json_object_get(status, "options"));
    print_members("Kernel", json_object_get(status, "kernel"));
    print_members("Counters", json_object_get(status, "counters"));
}

int command_status(int argc, char **argv)
{
    bool json = false;
    bool verbose = false;
    const struct cli_option options[] = {
        {"verbose", 'v', .help = "add the mount's options and counters", .flag = &verbose},
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "status",
        .operands = "[DIR] [-v] [--json]",
        .most = 1,
        .about = "Show a mount's space and history, and who is working or waiting in it.",
        .example = "pactfs status data",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    json_t *status = mount_report(cli_dir(argv), PACTFS_QUERY_STATUS);
    if (!status)
        return EXIT_FAILURE;
    if (!json)
        print_status(status);
    if (!json && verbose)
        print_details(status);
    int failed = json && cli_json_print(json_incref(status));
    fflush(stdout);
    failed |= mount_check_peril(cli_dir(argv), status);
    json_decref(status);
    return failed;
}
