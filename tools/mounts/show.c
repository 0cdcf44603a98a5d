#include "tools/mounts/show.h"

#include <inttypes.h>

void show_name(const char *before, const json_t *object, const char *key)
{
    char *name = cli_json_name(object, key);
    cli_print(stdout, "%s%s", before, name);
    free(name);
}

void show_party(const json_t *party)
{
    uint64_t id = cli_json_number(party, "transaction");
    if (id)
        printf("transaction %" PRIu64, id);
    else
        printf("plain work");
    printf(" (pid %" PRIu64, cli_json_number(party, "pid"));
    if (*cli_json_text(party, "label"))
        show_name(", ", party, "label");
    putchar(')');
}

void show_resource(const json_t *lock)
{
    show_name("", lock, "path");
    cli_print(stdout, " [%s", cli_json_text(lock, "resource"));
    if (json_is_integer(json_object_get(lock, "page")))
        printf(" %" PRIu64, cli_json_number(lock, "page"));
    putchar(']');
}

void show_wait(const json_t *edge)
{
    show_party(json_object_get(edge, "waiter"));
    printf(" waits for ");
    show_party(json_object_get(edge, "holder"));
    cli_print(stdout, ": %s on ", cli_json_text(edge, "mode"));
    show_resource(edge);
}

void show_section(const char *title, const json_t *items, void (*print)(const json_t *))
{
    printf("\n%s:%s\n", title, json_array_size(items) ? "" : " none");
    for (size_t i = 0; i < json_array_size(items); i++) {
        printf("  ");
        print(json_array_get(items, i));
        putchar('\n');
    }
}
