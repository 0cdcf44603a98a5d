#include "tools/changes/digest.h"

#include <inttypes.h>
#include <pwd.h>

#include "fs/views/path.h"
#include "pager/base/bytes.h"
#include "tools/changes/folding.h"
#include "tools/cli/terminal.h"

#define PATHS_MAX 12

/* On a terminal. */
#define PATHS_SHOWN 3
#define COMMAND_SHOWN 72 /* characters */

/* The ways in which an entry joins the line of a newer one of its program. */
enum kinship {
    KIN_PART = 'p',
    KIN_BACKGROUND = 'b',
};

struct kin_key {
    char text[48];
};

static struct kin_key key_of(const json_t *entry, enum kinship kinship)
{
    struct kin_key key;
    snprintf(key.text, sizeof(key.text), "%c%" PRIu64 " %" PRIu64, kinship,
             cli_json_number(entry, "program"), cli_json_number(entry, "uid"));
    return key;
}

static void add_paths(json_t *paths, const json_t *sample)
{
    for (size_t i = 0; i < json_array_size(sample) && json_array_size(paths) < PATHS_MAX; i++) {
        json_t *path = json_array_get(sample, i);
        bool is_new = true;
        for (size_t j = 0; is_new && j < json_array_size(paths); j++)
            is_new = !json_equal(path, json_array_get(paths, j));
        if (is_new)
            json_array_append(paths, path);
    }
}

static void join(struct digest_line *line, json_t *entry)
{
    const char *state = cli_json_text(entry, "state");
    if (!line->entry || (cli_json_is(line->entry, "quiet") && !cli_json_is(entry, "quiet"))) {
        json_decref(line->entry);
        line->entry = json_incref(entry);
    }
    line->count++;
    line->oldest = cli_json_number(entry, "number");
    line->has_done |= strcmp(state, "undone") != 0;
    line->has_undone |= strcmp(state, "done") != 0;
    history_count_entry(line->changes, entry);
    add_paths(line->paths, json_object_get(entry, "sample"));
}

bool digest_add(struct digest *digest, json_t *entry)
{
    if (!digest->open)
        digest->open = cli_must(json_object());
    struct kin_key part = key_of(entry, KIN_PART);
    struct kin_key background = key_of(entry, KIN_BACKGROUND);
    bool has_kin = digest->joins && cli_json_number(entry, "program");
    bool is_background = cli_json_is(entry, "quiet") || cli_json_is(entry, "ongoing");
    const json_t *kin =
        cli_json_is(entry, "quiet") ? NULL : json_object_get(digest->open, part.text);
    if (!kin && is_background)
        kin = json_object_get(digest->open, background.text);
    size_t index = kin ? (size_t)json_integer_value(kin) : digest->lines.count;
    if (index == digest->most)
        return false;
    if (!kin && array_push(&digest->lines, (struct digest_line){.paths = cli_must(json_array())}))
        cli_out_of_memory();
    join(&digest->lines.at[index], entry);
    if (has_kin && is_background)
        json_object_set_new(digest->open, background.text, json_integer((json_int_t)index));
    if (has_kin && !is_background && cli_json_is(entry, "continues"))
        json_object_set_new(digest->open, part.text, json_integer((json_int_t)index));
    else if (!cli_json_is(entry, "quiet"))
        json_object_del(digest->open, part.text);
    return true;
}

bool digest_wants_more(const struct digest *digest)
{
    for (void *at = json_object_iter(digest->open); at;
         at = json_object_iter_next(digest->open, at))
        if (*json_object_iter_key(at) == KIN_PART)
            return true;
    return digest->lines.count < digest->most;
}

void digest_free(struct digest *digest)
{
    for (size_t i = 0; i < digest->lines.count; i++) {
        json_decref(digest->lines.at[i].entry);
        json_decref(digest->lines.at[i].paths);
    }
    array_free(&digest->lines);
    json_decref(digest->open);
}

/* Printing. */

struct printer {
    const char *root;
    struct folding folding;
    bool is_brief;
    uint64_t uid;
    char user[64]; /* the name of that; empty until the first is looked up */
};

static const char *name_user(struct printer *printer, uint64_t uid)
{
    if (printer->user[0] && printer->uid == uid)
        return printer->user;
    const struct passwd *account = getpwuid((uid_t)uid);
    printer->uid = uid;
    if (account)
        snprintf(printer->user, sizeof(printer->user), "%s", account->pw_name);
    else
        snprintf(printer->user, sizeof(printer->user), "%" PRIu64, uid);
    return printer->user;
}

static void print_command(const struct printer *printer, const struct digest_line *line)
{
    char *command = history_format_command(line->entry);
    size_t length = printer->is_brief ? 0 : strlen(command);
    for (size_t i = 0; command[length] && i < COMMAND_SHOWN; i++)
        length += MAX(text_character(command + length), 1);
    if (line->has_undone)
        printf("(%sundone) ", line->has_done ? "partly " : "");
    if (cli_json_is(line->entry, "turn"))
        printf("turn: ");
    cli_print(stdout, "%.*s%s", (int)length, command, command[length] ? "..." : "");
    free(command);
}

static void print_circumstances(const struct printer *printer, const struct digest_line *line)
{
    char *directory = cli_json_name(line->entry, "directory");
    const char *below = path_below(printer->root, directory);
    if (below ? *below : *directory)
        cli_print(stdout, "in %s; ", below ? below + 1 : directory);
    if (cli_json_is(line->entry, "running") &&
        (cli_json_is(line->entry, "ongoing") || cli_json_is(line->entry, "turn")))
        printf("running; ");
    if (line->count > 1)
        printf("%" PRIu64 " entries from %" PRIu64 " on; ", line->count, line->oldest);
    free(directory);
}

static void print_path(const char *before, const json_t *object, const char *key)
{
    char *quoted = changes_quote_member(object, key);
    printf("%s%s", before, quoted);
    free(quoted);
}

/* A fold has one path to stand for it. Returns how many it has printed. */
static size_t print_paths(const struct printer *printer, const json_t *paths)
{
    size_t shown = 0;
    for (enum fold fold = FOLD_NONE; fold < FOLDS; fold++) {
        size_t room = fold == FOLD_NONE ? PATHS_SHOWN : 1;
        for (size_t i = 0; room && i < json_array_size(paths); i++) {
            if (folding_of(&printer->folding, json_array_get(paths, i)) != fold)
                continue;
            const char *before = shown++ ? ", " : ": ";
            if (fold == FOLD_GIT)
                printf("%s.git", before);
            else
                print_path(before, json_array_get(paths, i), "path");
            room -= printer->is_brief;
        }
    }
    return shown;
}

/* In the log of one file, the entry has the path of that, before and after. */
static void print_changes(const struct printer *printer, const struct digest_line *line)
{
    const json_t *entry = line->entry;
    const json_t *path = json_object_get(entry, "path");
    char *sum = history_format_numbers(line->changes);
    uint64_t total = 0;
    for (size_t i = 0; i < HISTORY_KINDS; i++)
        total += line->changes[i];
    printf("%s", sum);
    free(sum);
    if (path)
        print_path(": ", entry, "former_path");
    if (path && !json_equal(path, json_object_get(entry, "former_path")))
        print_path(" -> ", entry, "path");
    size_t shown = path ? 1 : print_paths(printer, line->paths);
    if (shown && shown < (line->count > 1 ? json_array_size(line->paths) : total))
        printf(", ...");
}

static void print_line(struct printer *printer, const struct digest_line *line)
{
    const json_t *entry = line->entry;
    terminal_set_colour(COLOUR_CHANGED);
    printf("%5" PRIu64, cli_json_number(entry, "number"));
    terminal_set_colour(COLOUR_NONE);
    cli_print(stdout, "  %s  %-8s  ", cli_format_time(cli_json_number(entry, "time")).text,
              name_user(printer, cli_json_number(entry, "uid")));
    terminal_set_colour(cli_json_is(entry, "quiet") || !line->has_done ? COLOUR_NONE
                                                                       : COLOUR_HEADING);
    print_command(printer, line);
    terminal_set_colour(COLOUR_NONE);
    terminal_set_colour(COLOUR_PLACE);
    printf("  # ");
    print_circumstances(printer, line);
    print_changes(printer, line);
    terminal_set_colour(COLOUR_NONE);
    putchar('\n');
}

/* git has patterns for directories alone, and cannot look at one that has gone. */
static void mark_directories(json_t *paths)
{
    for (size_t i = 0; i < json_array_size(paths); i++)
        for (size_t j = 0; j < json_array_size(paths); j++)
            if (i != j && path_is_within(cli_json_text(json_array_get(paths, j), "path"),
                                         cli_json_text(json_array_get(paths, i), "path")))
                json_object_set_new(json_array_get(paths, i), "type", json_string("directory"));
}

void digest_print(const struct digest *digest, const char *root)
{
    json_t *paths = cli_must(json_array());
    for (size_t i = 0; i < digest->lines.count; i++) {
        if (json_object_get(digest->lines.at[i].entry, "path"))
            continue;
        mark_directories(digest->lines.at[i].paths);
        json_array_extend(paths, digest->lines.at[i].paths);
    }
    struct printer printer = {root, folding_begin(root, paths), terminal_is_output()};
    json_decref(paths);
    if (digest->lines.count)
        printf("%5s  %-19s  %-8s  %s\n", "N", "TIME", "USER", "COMMAND");
    for (size_t i = 0; i < digest->lines.count && !ferror(stdout); i++)
        print_line(&printer, &digest->lines.at[i]);
    folding_end(&printer.folding);
}
