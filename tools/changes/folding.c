#include "tools/changes/folding.h"

#include <sys/mman.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/changes/history.h"
#include "tools/cli/program.h"
#include "tools/cli/terminal.h"

#define NAMES_MAX 8

/* Reading an index can start the repository's monitor, or fetch by a program that it names. */
#define GIT "env", "GIT_ALLOW_PROTOCOL=", "git", "-c", "core.fsmonitor="

static const char *const path_keys[] = {"path", "from"};

/* What follows ".git" in the path, or NULL. */
static const char *below_git_dir(const char *path)
{
    for (const char *at = path; (at = strstr(at, ".git")); at++)
        if ((at == path || at[-1] == '/') && strchr("/", at[strlen(".git")]))
            return at + strlen(".git");
    return NULL;
}

static bool is_directory(const json_t *change)
{
    return !strcmp(cli_json_text(change, "type"), "directory");
}

/* The outermost on the way from the root to the working directory, as "" or "a/b/"; or NULL. */
static char *find_repository(const char *root)
{
    char *here = getcwd(NULL, 0);
    const char *below = here ? path_below(root, here) : NULL;
    char *way = cli_format("%s/", below ? below : "");
    char *found = NULL;
    for (const char *slash = way; slash && !found; slash = strchr(slash + 1, '/')) {
        char *git_dir = cli_format("%s%.*s/.git", root, (int)(slash - way), way);
        if (!access(git_dir, F_OK))
            found = cli_format("%.*s", (int)(slash - way), way + 1);
        free(git_dir);
    }
    free(way);
    free(here);
    return found;
}

/* "./" keeps a name from being read as a pathspec; a last slash marks a directory that has gone. */
static void write_paths(FILE *out, const char *repository, const json_t *changes)
{
    size_t length = strlen(repository);
    for (size_t i = 0; i < json_array_size(changes); i++) {
        const json_t *change = json_array_get(changes, i);
        for (size_t j = 0; j < COUNT_OF(path_keys); j++) {
            char *path = cli_json_name(change, path_keys[j]);
            if (*path && strcmp(path, ".") != 0 && !below_git_dir(path) &&
                !strncmp(path, repository, length))
                fprintf(out, "./%s%s%c", path + length, is_directory(change) ? "/" : "", '\0');
            free(path);
        }
    }
}

/* Adds the paths that git prints to the set, or takes them out. Returns git's exit status. */
static int mark_paths(struct program_call call, const char *repository, json_t *set, bool adds)
{
    char *text;
    size_t size;
    int status = program_read(call, &text, &size);
    for (const char *at = text; at < text + size; at += strlen(at) + 1) {
        const char *name = strncmp(at, "./", 2) ? at : at + 2;
        int length = (int)strlen(name) - (*name && name[strlen(name) - 1] == '/');
        char *path = cli_format("%s%.*s", repository, length, name);
        if (adds)
            json_object_set_new_nocheck(set, path, json_true());
        else
            json_object_del(set, path);
        free(path);
    }
    free(text);
    return status;
}

/*
 * A tracked file is not ignored, whatever the patterns say. check-ignore would search the whole
 * index for each path to learn that, and give up at a submodule, so ls-files names those files.
 */
static void ask_git(const char *root, const char *repository, const json_t *changes, json_t *set)
{
    char *matching[] = {GIT, "check-ignore", "--no-index", "-z", "--stdin", NULL};
    char *tracked[] = {GIT, "ls-files", "--cached", "--ignored", "--exclude-standard", "-z", NULL};
    int fd = memfd_create("paths", MFD_CLOEXEC);
    if (fd < 0)
        return;
    FILE *input = cli_must(fdopen(fd, "w"));
    char *dir = cli_format("%s/%s", root, repository);
    write_paths(input, repository, changes);
    if (!fflush(input) && !lseek(fd, 0, SEEK_SET))
        mark_paths((struct program_call){matching, .dir = dir, .input = fd}, repository, set, true);
    if (json_object_size(set) &&
        mark_paths((struct program_call){tracked, .dir = dir}, repository, set, false))
        json_object_clear(set);
    free(dir);
    fclose(input);
}

struct folding folding_begin(const char *root, const json_t *changes)
{
    if (!terminal_is_output() || !json_array_size(changes))
        return (struct folding){0};
    struct folding folding = {cli_must(json_object())};
    char *repository = find_repository(root);
    if (repository)
        ask_git(root, repository, changes, folding.ignored);
    free(repository);
    return folding;
}

void folding_end(struct folding *folding)
{
    json_decref(folding->ignored);
    folding->ignored = NULL;
}

static enum fold fold_of_path(const struct folding *folding, const json_t *change, const char *key)
{
    char *path = cli_json_name(change, key);
    enum fold fold = json_object_get(folding->ignored, path) ? FOLD_IGNORED : FOLD_NONE;
    if (below_git_dir(path))
        fold = FOLD_GIT;
    free(path);
    return fold;
}

/* A move into a fold, or out of one, stays in sight. */
enum fold folding_of(const struct folding *folding, const json_t *change)
{
    enum fold fold = folding->ignored ? fold_of_path(folding, change, "path") : FOLD_NONE;
    bool moves = *cli_json_text(change, "from");
    return moves && fold_of_path(folding, change, "from") != fold ? FOLD_NONE : fold;
}

json_t *folding_select(const struct folding *folding, const json_t *report, enum fold fold)
{
    json_t *selected = cli_must(json_pack("{s[]}", "changes"));
    for (size_t i = 0; i < json_array_size(changes_in(report)); i++) {
        json_t *change = json_array_get(changes_in(report), i);
        if (folding_of(folding, change) == fold)
            json_array_append(changes_in(selected), change);
    }
    return selected;
}

/* Its first name; in .git the first below that, so that a new hook or config does not go unseen. */
static char *name_in_fold(const json_t *change)
{
    char *path = cli_json_name(change, "path");
    const char *below = below_git_dir(path);
    const char *name = below && *below ? below + 1 : path;
    size_t length = strcspn(name, "/");
    char *top =
        cli_format("%.*s%s", (int)length, name, name[length] || is_directory(change) ? "/" : "");
    char *quoted = changes_quote("", top);
    free(top);
    free(path);
    return quoted;
}

static void print_fold(const char *title, const json_t *changes, size_t names_max)
{
    uint64_t counts[HISTORY_KINDS] = {0};
    json_t *names = cli_must(json_object());
    for (size_t i = 0; i < json_array_size(changes); i++) {
        const json_t *change = json_array_get(changes, i);
        char *name = name_in_fold(change);
        json_object_set_new_nocheck(names, name, json_true());
        free(name);
        history_count_change(counts, change);
    }
    char *sum = history_format_numbers(counts);
    size_t shown = 0;
    terminal_set_colour(COLOUR_FAINT);
    printf("%s: %s (", title, sum);
    for (void *at = json_object_iter(names); at && shown < names_max;
         at = json_object_iter_next(names, at))
        printf("%s%s", shown++ ? ", " : "", json_object_iter_key(at));
    printf("%s)", shown < json_object_size(names) ? ", ..." : "");
    terminal_set_colour(COLOUR_NONE);
    putchar('\n');
    free(sum);
    json_decref(names);
}

void folding_print(const struct folding *folding, const json_t *report)
{
    for (enum fold fold = FOLD_IGNORED; fold < FOLDS; fold++) {
        json_t *folded = folding_select(folding, report, fold);
        if (json_array_size(changes_in(folded)))
            print_fold(fold == FOLD_GIT ? ".git" : "ignored by git", changes_in(folded),
                       fold == FOLD_GIT ? SIZE_MAX : NAMES_MAX);
        json_decref(folded);
    }
}
