#include "tools/changes/patch_file.h"

#include <strings.h>

#include "pager/base/bytes.h"
#include "tools/changes/line_diff.h"
#include "tools/changes/patch_binary.h"
#include "tools/cli/terminal.h"

#define NULL_DEVICE "/dev/null"
#define CONTEXT_LINES ((size_t)3)
#define TEXT_BYTES_MAX (256 << 20) /* both sides are held in memory */
#define BLOB_BYTES_MAX (1 << 30)   /* git takes no larger patch */

/* A file's contents must not drive the terminal of whoever reviews it. */
static void print_for_terminal(const char *text, size_t size)
{
    char *line = cli_must(calloc(size + 1, 1));
    memcpy(line, text, size);
    for (const char *part = line; part < line + size; part++) {
        int length = (int)strcspn(part, "\t\\");
        cli_print(stdout, "%.*s", length, part);
        part += length;
        if (*part)
            putchar(*part);
        else if (part < line + size)
            fputs("\\x00", stdout);
    }
    free(line);
}

static void print_line(char sign, const struct line *line, enum colour colour, bool is_terminal)
{
    bool is_ended = line->text[line->size - 1] == '\n';
    terminal_set_colour(colour);
    putchar(sign);
    if (is_terminal)
        print_for_terminal(line->text, line->size - is_ended);
    else
        fwrite(line->text, 1, line->size - is_ended, stdout);
    terminal_set_colour(COLOUR_NONE);
    fputs(is_ended ? "\n" : "\n\\ No newline at end of file\n", stdout);
}

static char *quoted_name(const struct side *side, const char *prefix)
{
    return side_is_blob(side) ? changes_quote(prefix, side->path) : cli_format(NULL_DEVICE);
}

/* The tab tells patch(1) where a name with spaces ends. */
static void print_label(const char *signs, const struct side *side, const char *prefix)
{
    char *name = quoted_name(side, prefix);
    terminal_set_colour(COLOUR_HEADING);
    printf("%s %s%s", signs, name, strchr(name, ' ') ? "\t" : "");
    terminal_set_colour(COLOUR_NONE);
    putchar('\n');
    free(name);
}

static void print_range(char sign, size_t from, size_t to)
{
    printf(" %c%zu", sign, from + (to > from));
    if (to - from != 1)
        printf(",%zu", to - from);
}

static bool is_changed(const text_lines *lines, size_t index)
{
    return index < lines->count && lines->at[index].is_changed;
}

static void print_hunk(const text_lines *old, const text_lines *new, struct line_pair at,
                       struct line_pair end)
{
    bool is_terminal = terminal_is_output();
    terminal_set_colour(COLOUR_PLACE);
    fputs("@@", stdout);
    print_range('-', at.from, end.from);
    print_range('+', at.to, end.to);
    fputs(" @@", stdout);
    terminal_set_colour(COLOUR_NONE);
    putchar('\n');
    while (at.from < end.from || at.to < end.to) {
        if (is_changed(old, at.from)) {
            print_line('-', &old->at[at.from++], COLOUR_REMOVED, is_terminal);
        } else if (is_changed(new, at.to)) {
            print_line('+', &new->at[at.to++], COLOUR_ADDED, is_terminal);
        } else {
            print_line(' ', &old->at[at.from++], COLOUR_NONE, is_terminal);
            at.to++;
        }
    }
}

/* Moves past the lines that both have, and returns their number. */
static size_t pass_common(const text_lines *old, const text_lines *new, struct line_pair *at)
{
    size_t count = 0;
    while (at->from + count < old->count && !is_changed(old, at->from + count) &&
           !is_changed(new, at->to + count))
        count++;
    *at = (struct line_pair){at->from + count, at->to + count};
    return count;
}

static void print_hunks(const text_lines *old, const text_lines *new)
{
    struct line_pair at = {0};
    size_t common = pass_common(old, new, &at);
    size_t before = MIN(common, CONTEXT_LINES);
    struct line_pair start = {at.from - before, at.to - before};
    while (at.from < old->count || at.to < new->count) {
        while (is_changed(old, at.from))
            at.from++;
        while (is_changed(new, at.to))
            at.to++;
        common = pass_common(old, new, &at);
        if (common <= 2 * CONTEXT_LINES && (at.from < old->count || at.to < new->count))
            continue;
        size_t hidden = common - MIN(common, CONTEXT_LINES);
        print_hunk(old, new, start, (struct line_pair){at.from - hidden, at.to - hidden});
        start = (struct line_pair){at.from - CONTEXT_LINES, at.to - CONTEXT_LINES};
    }
}

static uint64_t count_changed(const text_lines *lines)
{
    uint64_t count = 0;
    for (size_t i = 0; i < lines->count; i++)
        count += lines->at[i].is_changed;
    return count;
}

/* Or counts them, if `count` is given. */
static int print_lines(const struct side *old, const struct side *new, struct line_count *count)
{
    size_t old_size;
    size_t new_size;
    char *old_text = side_load(old, &old_size);
    char *new_text = old_text ? side_load(new, &new_size) : NULL;
    if (!new_text) {
        free(old_text);
        return -1;
    }
    text_lines before = line_diff_split(old_text, old_size);
    text_lines after = line_diff_split(new_text, new_size);
    line_diff_mark(&before, &after);
    if (count) {
        count->removed = count_changed(&before);
        count->added = count_changed(&after);
    } else {
        print_label("---", old, "a/");
        print_label("+++", new, "b/");
        print_hunks(&before, &after);
    }
    array_free(&before);
    array_free(&after);
    free(old_text);
    free(new_text);
    return 0;
}

static bool either_exceeds(const struct side *old, const struct side *new, off_t size)
{
    return old->st.st_size > size || new->st.st_size > size;
}

/* 0 for nothing. */
static unsigned git_mode(const struct side *side)
{
    mode_t mode = side->st.st_mode;
    if (!S_ISREG(mode))
        return mode & S_IFMT;
    return S_IFREG | (mode & S_IXUSR ? 0755 : 0644);
}

static int print_index(const struct side *old, const struct side *new, enum blob_hash hash)
{
    if (blob_print_index(old, new, hash))
        return -1;
    if (git_mode(old) == git_mode(new))
        printf(" %06o", git_mode(new));
    putchar('\n');
    return 0;
}

/*
 * Only the index line tells patch(1) that what changes is a symbolic link, or that what goes is an
 * empty file, which it knows by its SHA-1. Git does not check that line of a text.
 */
static bool patch_needs_index(const struct side *old, const struct side *new)
{
    return git_mode(new) ? S_ISLNK(old->st.st_mode) : !old->st.st_size;
}

static int print_contents(const struct side *old, const struct side *new,
                          struct patch_output *output, struct line_count *count)
{
    int binary = either_exceeds(old, new, TEXT_BYTES_MAX) ? 1 : side_has_nul(old);
    if (!binary)
        binary = side_has_nul(new);
    if (binary <= 0)
        return binary ? -1 : print_lines(old, new, count);
    if (count) {
        *count = (struct line_count){count->name, new->st.st_size, old->st.st_size, true};
        return 0;
    }
    if (output->form == PATCH_TO_APPLY)
        return print_index(old, new, blob_hash_for(&output->hashes, old->path)) ||
               patch_print_binary(old, new);
    char *from = quoted_name(old, "a/");
    char *to = quoted_name(new, "b/");
    printf("Binary files %s and %s differ\n", from, to);
    free(from);
    free(to);
    return 0;
}

static void print_name(const char *before, const char *prefix, const char *path, const char *after)
{
    char *quoted = changes_quote(prefix, path);
    terminal_set_colour(COLOUR_HEADING);
    printf("%s%s", before, quoted);
    terminal_set_colour(COLOUR_NONE);
    fputs(after, stdout);
    free(quoted);
}

static void print_header(const struct side *old, const struct side *new)
{
    print_name("diff --git ", "a/", old->path, " ");
    print_name("", "b/", new->path, "\n");
    if (!git_mode(old))
        printf("new file mode %06o\n", git_mode(new));
    else if (!git_mode(new))
        printf("deleted file mode %06o\n", git_mode(old));
    else if (git_mode(old) != git_mode(new))
        printf("old mode %06o\nnew mode %06o\n", git_mode(old), git_mode(new));
    if (strcmp(old->path, new->path) != 0) {
        print_name("rename from ", "", old->path, "\n");
        print_name("rename to ", "", new->path, "\n");
    }
}

static int print_opened(struct side *old, struct side *new, bool edited,
                        struct patch_output *output)
{
    int differ = edited ? side_contents_differ(old, new) : 0;
    if (differ < 0)
        return differ;
    if (!differ && git_mode(old) == git_mode(new) && !strcmp(old->path, new->path))
        return 0;
    if (differ && output->form == PATCH_TO_APPLY && either_exceeds(old, new, BLOB_BYTES_MAX))
        return -cli_error("%s: not in the patch: git applies none to a file of over 1 GiB",
                          new->path);
    struct line_count *count = NULL;
    if (output->form == PATCH_COUNTS)
        count = line_counts_add(&output->counts, old->path, new->path);
    else
        print_header(old, new);
    if (output->form == PATCH_TO_APPLY && edited && patch_needs_index(old, new) &&
        print_index(old, new, BLOB_SHA1))
        return -1;
    return differ && print_contents(old, new, output, count) ? -1 : 1;
}

int patch_print_file(struct side old, struct side new, bool edited, struct patch_output *output)
{
    int result = edited && (side_open(&old) || side_open(&new))
                     ? -1
                     : print_opened(&old, &new, edited, output);
    side_close(&old);
    side_close(&new);
    return result;
}

/* Windows ends a name at a backslash or a colon, and drops dots and spaces from its end. */
static bool is_spelling_of(const char *name, const char *reserved)
{
    size_t length = strlen(reserved);
    return !strncasecmp(name, reserved, length) &&
           strchr("/\\:", name[length + strspn(name + length, ". ")]);
}

bool patch_git_refuses(const struct side *side)
{
    for (const char *name = side->path;; name++) {
        if (is_spelling_of(name, ".git") || is_spelling_of(name, "git~1") ||
            (S_ISLNK(side->st.st_mode) && is_spelling_of(name, ".gitmodules")))
            return true;
        name += strcspn(name, "/\\");
        if (!*name)
            return false;
    }
}
