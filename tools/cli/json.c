/* Reading and writing the members of JSON reports. */
#include "fs/control/report.h"
#include "tools/cli/cli.h"

#define KEY_MAX 64

int cli_json_print(json_t *object)
{
    /* As ASCII, no name can reach a terminal as a control sequence. */
    int failed =
        json_dumpf(object, stdout, JSON_INDENT(2) | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(15));
    json_decref(object);
    putchar('\n');
    return failed ? cli_error("the report could not be written") : EXIT_SUCCESS;
}

json_t *cli_json_parse(char *text)
{
    json_error_t error;
    json_t *report = json_loads(text, 0, &error);
    free(text);
    if (!report)
        cli_error("the daemon's answer cannot be read: %s", error.text);
    return report;
}

void cli_json_set_name(json_t *object, const char *key, const char *name)
{
    cli_must(report_with_text(object, key, name));
}

char *cli_json_name(const json_t *object, const char *key)
{
    char hex_key[KEY_MAX];
    snprintf(hex_key, sizeof(hex_key), "%s_hex", key);
    const char *hex = cli_json_text(object, hex_key);
    size_t size = strlen(hex) / 2;
    if (!size)
        return cli_format("%s", cli_json_text(object, key));
    char *name = cli_must(calloc(size + 1, 1));
    for (size_t i = 0; i < size; i++)
        name[i] = (char)strtoul((char[]){hex[2 * i], hex[2 * i + 1], '\0'}, NULL, 16);
    return name;
}

const char *cli_json_text(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

uint64_t cli_json_number(const json_t *object, const char *key)
{
    const json_t *member = json_object_get(object, key);
    return json_is_real(member) ? (uint64_t)json_real_value(member)
                                : (uint64_t)json_integer_value(member);
}

void cli_json_set_name_or_null(json_t *object, const char *key, const char *name)
{
    if (name)
        cli_json_set_name(object, key, name);
    else
        json_object_set_new(object, key, json_null());
}

void cli_json_set_number_or_null(json_t *object, const char *key, uint64_t number, bool known)
{
    json_object_set_new(object, key, known ? json_integer((json_int_t)number) : json_null());
}
