/* pactfs status and pactfs locks: what a mount is doing, and who waits for whom. */
#include <inttypes.h>
#include <time.h>

#include "tools/cli.h"
#include "tools/lib/pactfs.h"

static struct cli_size_text size_of(const json_t *object, const char *key)
{
    return cli_format_size(cli_json_number(object, key));
}

static void print_name(const char *before, const json_t *object, const char *key)
{
    char *name = cli_json_name(object, key);
    cli_print(stdout, "%s%s", before, name);
    free(name);
}

static void print_party(const json_t *party)
{
    uint64_t id = cli_json_number(party, "transaction");
    if (id)
        printf("transaction %" PRIu64, id);
    else
        printf("plain work");
    printf(" (pid %" PRIu64, cli_json_number(party, "pid"));
    if (*cli_json_text(party, "label"))
        print_name(", ", party, "label");
    putchar(')');
}

static void print_resource(const json_t *lock)
{
    print_name("", lock, "path");
    cli_print(stdout, " [%s", cli_json_text(lock, "resource"));
    if (json_is_integer(json_object_get(lock, "page")))
        printf(" %" PRIu64, cli_json_number(lock, "page"));
    putchar(']');
}

static void print_wait(const json_t *edge)
{
    print_party(json_object_get(edge, "waiter"));
    printf(" waits for ");
    print_party(json_object_get(edge, "holder"));
    cli_print(stdout, ": %s on ", cli_json_text(edge, "mode"));
    print_resource(edge);
}

static void print_transaction(const json_t *txn)
{
    cli_print(stdout, "%" PRIu64 ": %s for %lld s, %s, %s, uid %" PRIu64,
              cli_json_number(txn, "id"), cli_json_text(txn, "state"),
              (long long)time(NULL) - (long long)cli_json_number(txn, "began"),
              cli_json_text(txn, "scheduler"), cli_json_text(txn, "isolation"),
              cli_json_number(txn, "uid"));
    if (json_is_true(json_object_get(txn, "detached")))
        printf(", detached");
    else
        printf(", pid %" PRIu64, cli_json_number(txn, "pid"));
    printf(", wrote %s, holds back %s", size_of(txn, "written").text,
           size_of(txn, "held_back").text);
    if (*cli_json_text(txn, "label"))
        print_name(": ", txn, "label");
    const json_t *reason = json_object_get(txn, "reason");
    if (json_is_object(reason)) {
        putchar('\n');
        print_name("    lost: ", reason, "message");
    }
}

static void print_session(const json_t *session)
{
    print_name("", session, "path");
    printf(": pid %" PRIu64 ", writers %" PRIu64, cli_json_number(session, "pid"),
           cli_json_number(session, "writers"));
    if (json_is_true(json_object_get(session, "uncommitted")))
        printf(", uncommitted for %" PRIu64 " s", cli_json_number(session, "seconds"));
    if (json_is_true(json_object_get(session, "saved")))
        printf(", saved");
}

static void print_section(const char *title, const json_t *items, void (*print)(const json_t *))
{
    printf("\n%s:%s\n", title, json_array_size(items) ? "" : " none");
    for (size_t i = 0; i < json_array_size(items); i++) {
        printf("  ");
        print(json_array_get(items, i));
        putchar('\n');
    }
}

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
        else
            cli_line(stdout, "  %-22s%.15g", key, json_number_value(value));
    }
}

static void print_status(const json_t *status)
{
    const json_t *space = json_object_get(status, "space");
    const json_t *commits = json_object_get(status, "commits");
    print_name("Image:    ", status, "image");
    printf(" (format %" PRIu64 ")\n", cli_json_number(status, "format"));
    print_name("Mounted:  ", status, "mountpoint");
    printf(" (%s, daemon %" PRIu64 ")\n",
           json_is_true(json_object_get(status, "read_only")) ? "read-only" : "read-write",
           cli_json_number(status, "pid"));
    if (*cli_json_text(status, "failure"))
        cli_line(stdout, "FAILED:   %s; unmount, check the disk and run 'pactfs fsck'",
                 cli_json_text(status, "failure"));
    printf("Space:    %s used, %s available, limit %s; %s held back for readers\n",
           size_of(space, "used").text, size_of(space, "available").text,
           size_of(space, "max_size").text, size_of(space, "held_back").text);
    printf("Commits:  last %" PRIu64 ", durable %" PRIu64 "\n", cli_json_number(commits, "last"),
           cli_json_number(commits, "durable"));
    const json_t *rescued = json_object_get(status, "rescued");
    uint64_t files = cli_json_number(rescued, "files");
    if (files)
        printf("Rescued:  %" PRIu64 " %s, %s, in " PACTFS_RESCUED_DIR "; see 'pactfs rescue'\n",
               files, files == 1 ? "file" : "files", size_of(rescued, "bytes").text);
    print_section("Transactions", json_object_get(status, "transactions"), print_transaction);
    print_section("Open file sessions", json_object_get(status, "sessions"), print_session);
    print_section("Waits", json_object_get(status, "waits_for"), print_wait);
    print_members("Options", json_object_get(status, "options"));
    print_members("Kernel", json_object_get(status, "kernel"));
    print_members("Counters", json_object_get(status, "counters"));
}

int command_status(int argc, char **argv)
{
    bool json = false;
    const struct cli_option options[] = {CLI_JSON_OPTION(&json), {0}};
    const struct cli_syntax syntax = {
        .name = "status",
        .operands = "DIR [--json]",
        .least = 1,
        .most = 1,
        .about = "Show a mount's space, transactions, open file sessions, waits and counters.",
        .example = "pactfs status data",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    return cli_show_report(argv[0], PACTFS_QUERY_STATUS, json ? NULL : print_status);
}

static void print_parties(const char *verb, const json_t *parties)
{
    for (size_t i = 0; i < json_array_size(parties); i++) {
        const json_t *party = json_array_get(parties, i);
        putchar('\n');
        cli_print(stdout, "    %-3s %s ", cli_json_text(party, "mode"), verb);
        print_party(party);
    }
}

static void print_lock(const json_t *lock)
{
    print_resource(lock);
    print_parties("held by", json_object_get(lock, "holders"));
    print_parties("wanted by", json_object_get(lock, "waiters"));
}

static void print_locks(const json_t *report)
{
    print_section("Locks", json_object_get(report, "locks"), print_lock);
    print_section("Waits", json_object_get(report, "waits_for"), print_wait);
}

/* Graphviz reads backslash sequences and &entities; inside a quoted label. */
static void print_dot_name(const json_t *object, const char *key)
{
    char *name = cli_json_name(object, key);
    size_t size = strlen(name) * 4 + 8;
    char *safe = cli_must(malloc(size));
    for (const char *c = text_escape(safe, size, name); *c; c++) {
        if (*c == '"' || *c == '\\')
            putchar('\\');
        putchar(*c);
        if (*c == '&')
            printf("amp;");
    }
    free(safe);
    free(name);
}

static void print_dot_id(const json_t *party)
{
    uint64_t id = cli_json_number(party, "transaction");
    printf("%s%" PRIu64, id ? "txn" : "pid", id ? id : cli_json_number(party, "pid"));
}

static void print_dot_node(const json_t *party)
{
    printf("  ");
    print_dot_id(party);
    printf(" [label=\"\\N\\n");
    print_dot_name(party, "label");
    printf("\"];\n");
}

static void print_dot(const json_t *report)
{
    const json_t *edges = json_object_get(report, "waits_for");
    printf("digraph waits_for {\n");
    for (size_t i = 0; i < json_array_size(edges); i++) {
        const json_t *edge = json_array_get(edges, i);
        const json_t *waiter = json_object_get(edge, "waiter");
        const json_t *holder = json_object_get(edge, "holder");
        print_dot_node(waiter);
        print_dot_node(holder);
        printf("  ");
        print_dot_id(waiter);
        printf(" -> ");
        print_dot_id(holder);
        cli_print(stdout, " [label=\"%s on ", cli_json_text(edge, "mode"));
        print_dot_name(edge, "path");
        printf("\"];\n");
    }
    printf("}\n");
}

int command_locks(int argc, char **argv)
{
    bool json = false;
    bool dot = false;
    const struct cli_option options[] = {
        {"dot", 0, NULL, "print the waits-for graph for Graphviz", .flag = &dot},
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "locks",
        .operands = "DIR [--dot | --json]",
        .least = 1,
        .most = 1,
        .about = "Show who holds each lock, who wants it, and who waits for whom.",
        .example = "pactfs locks data --dot > waits.dot",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    if (dot && json)
        cli_usage(&syntax, "--dot and --json exclude each other");
    void (*print)(const json_t *) = dot ? print_dot : print_locks;
    return cli_show_report(argv[0], PACTFS_QUERY_LOCKS, json ? NULL : print);
}
