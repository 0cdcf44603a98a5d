/* pactfs locks */
#include <inttypes.h>

#include "fs/pactfs_ioctl.h"
#include "tools/commands/commands.h"
#include "tools/mounts/query.h"
#include "tools/mounts/show.h"

static void print_parties(const char *verb, const json_t *parties)
{
    for (size_t i = 0; i < json_array_size(parties); i++) {
        const json_t *party = json_array_get(parties, i);
        putchar('\n');
        cli_print(stdout, "    %-3s %s ", cli_json_text(party, "mode"), verb);
        show_party(party);
    }
}

static void print_lock(const json_t *lock)
{
    show_resource(lock);
    print_parties("held by", json_object_get(lock, "holders"));
    print_parties("wanted by", json_object_get(lock, "waiters"));
}

static void print_locks(const json_t *report)
{
    show_section("Locks", json_object_get(report, "locks"), print_lock);
    show_section("Waits", json_object_get(report, "waits_for"), show_wait);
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
        .operands = "[DIR] [--dot | --json]",
        .most = 1,
        .about = "Show who holds each lock, who wants it, and who waits for whom.",
        .example = "pactfs locks data --dot > waits.dot",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    if (dot && json)
        cli_usage(&syntax, "--dot and --json exclude each other");
    void (*print)(const json_t *) = dot ? print_dot : print_locks;
    return mount_show_report(cli_dir(argv), PACTFS_QUERY_LOCKS, json ? NULL : print);
}
