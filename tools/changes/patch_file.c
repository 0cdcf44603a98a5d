#include "tools/changes/patch_file.h"

#include <fcntl.h>
#include <spawn.h>
#include <strings.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tools/changes/patch_binary.h"
#include "tools/cli/terminal.h"

#define NULL_DEVICE "/dev/null"
#define LABEL_LINES 2
#define TEXT_BYTES_MAX (256 << 20) /* diff(1) holds both sides in memory */
#define BLOB_BYTES_MAX (1 << 30)   /* and so does git, which takes no larger patch */

/* A file's contents must not drive the terminal of whoever reviews it. */
static void print_for_terminal(char *line)
{
    for (char *part = line; *part;) {
        int length = (int)strcspn(part, "\t\n\\");
        cli_print(stdout, "%.*s", length, part);
        part += length;
        if (*part)
            putchar(*part++);
    }
}

static enum colour colour_of(char sign)
{
    if (sign == '+' || sign == '-')
        return sign == '+' ? COLOUR_ADDED : COLOUR_REMOVED;
    return sign == '@' ? COLOUR_PLACE : COLOUR_NONE;
}

/* `line` has no newline, and may have NULs. */
static void print_line(char *line, size_t size, enum colour colour, bool is_terminal)
{
    terminal_set_colour(colour);
    if (!is_terminal)
        fwrite(line, 1, size, stdout);
    for (char *part = line; is_terminal && part <= line + size; part += strlen(part) + 1) {
        fputs(part == line ? "" : "\\x00", stdout);
        print_for_terminal(part);
    }
    terminal_set_colour(COLOUR_NONE);
    putchar('\n');
}

/* Into `count`, if that is given. */
static void copy_output(int fd, struct line_count *count)
{
    FILE *in = cli_must(fdopen(fd, "r"));
    bool is_terminal = terminal_is_output();
    char *line = NULL;
    size_t room = 0;
    ssize_t size;
    for (size_t number = 0; (size = getline(&line, &room, in)) > 0; number++) {
        enum colour colour = number < LABEL_LINES ? COLOUR_HEADING : colour_of(*line);
        size -= line[size - 1] == '\n';
        line[size] = '\0';
        if (count) {
            count->added += colour == COLOUR_ADDED;
            count->removed += colour == COLOUR_REMOVED;
        } else {
            print_line(line, (size_t)size, colour, is_terminal);
        }
    }
    free(line);
    fclose(in);
}

static char *quoted_name(const struct side *side, const char *prefix)
{
    return side_is_blob(side) ? changes_quote(prefix, side->path) : cli_format(NULL_DEVICE);
}

static char *label_of(const struct side *side, const char *prefix)
{
    char *name = quoted_name(side, prefix);
    /* The tab tells patch(1) where a name with spaces ends. */
    char *label = cli_format("--label=%s%s", name, strchr(name, ' ') ? "\t" : "");
    free(name);
    return label;
}

static char *source_of(const struct side *side, posix_spawn_file_actions_t *actions)
{
    posix_spawn_file_actions_adddup2(actions, side->fd, side->fd); /* clears close-on-exec */
    return cli_format("/proc/self/fd/%d", side->fd);
}

/* diff(1) does not read two files whose inode numbers and times agree, so it is given a copy. */
static int print_lines(struct side *old, const struct side *new, struct line_count *count)
{
    int output[2];
    if (side_detach(old))
        return -1;
    if (pipe2(output, O_CLOEXEC))
        return -cli_error("cannot run diff(1): %s", strerror(errno));
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, output[1], STDOUT_FILENO);
    char *argv[] = {"diff",
                    "-au",
                    label_of(old, "a/"),
                    label_of(new, "b/"),
                    source_of(old, &actions),
                    source_of(new, &actions),
                    NULL};
    char *environment[] = {"LC_ALL=C", NULL};
    pid_t pid;
    int err = posix_spawnp(&pid, argv[0], &actions, NULL, argv, environment);
    posix_spawn_file_actions_destroy(&actions);
    for (char **word = argv + 2; *word; word++)
        free(*word);
    close(output[1]);
    copy_output(output[0], count);
    if (err)
        return -cli_error("cannot run diff(1): %s; install diffutils", strerror(err));
    int status;
    if (waitpid(pid, &status, 0) < 0 || !WIFEXITED(status) || WEXITSTATUS(status) > 1)
        return -cli_error("%s: diff(1) could not compare it", new->path);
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

static int print_contents(struct side *old, const struct side *new, struct patch_output *output,
                          struct line_count *count)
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
