/*
 * A transaction's changes as a patch that git apply takes. Directories and special files have none.
 */
#include <fcntl.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tools/changes.h"

#define NULL_DEVICE "/dev/null"

/* One version of a file. */
struct side {
    char *path;  /* from the root of the mount */
    int fd;      /* its contents, or a link's target; -1 if it is absent */
    mode_t mode; /* as git has it; 0 if it is absent */
};

struct patcher {
    char *plain;
    const char *view;
    ARRAY(const json_t *) moves; /* of directories, in path order */
};

static int open_target(const char *link)
{
    char target[PATH_MAX];
    ssize_t size = readlink(link, target, sizeof(target));
    int fd = size < 0 ? -1 : memfd_create("target", MFD_CLOEXEC);
    if (fd >= 0 && write(fd, target, (size_t)size) != size) {
        close(fd);
        return -1;
    }
    return fd;
}

/* What is not there, or is no file or link, is absent. */
static int open_side(struct side *side, const char *root)
{
    char *full = cli_format("%s/%s", root, side->path);
    struct stat st;
    int failed = 0;
    if (lstat(full, &st)) {
        failed = errno != ENOENT && errno != ENOTDIR;
    } else if (S_ISLNK(st.st_mode) || S_ISREG(st.st_mode)) {
        side->mode = S_ISLNK(st.st_mode) ? S_IFLNK : st.st_mode & (S_IFMT | ALLPERMS);
        side->fd = S_ISLNK(st.st_mode) ? open_target(full)
                                       : open(full, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
        failed = side->fd < 0;
    }
    if (failed)
        cli_error("%s: cannot be compared: %s", full, strerror(errno));
    free(full);
    return failed;
}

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

static void copy_output(int fd)
{
    FILE *in = cli_must(fdopen(fd, "r"));
    bool terminal = isatty(STDOUT_FILENO);
    char *line = NULL;
    size_t room = 0;
    for (ssize_t size; (size = getline(&line, &room, in)) > 0;) {
        if (!terminal) {
            fwrite(line, 1, (size_t)size, stdout);
            continue;
        }
        for (char *part = line; part < line + size; part += strlen(part) + 1) {
            fputs(part == line ? "" : "\\x00", stdout);
            print_for_terminal(part);
        }
    }
    free(line);
    fclose(in);
}

static char *label_of(const struct side *side, const char *prefix)
{
    char *name = side->mode ? changes_quote(prefix, side->path) : cli_format(NULL_DEVICE);
    /* The tab tells patch(1) where a name with spaces ends. */
    char *label = cli_format("--label=%s%s", name, strchr(name, ' ') ? "\t" : "");
    free(name);
    return label;
}

static char *source_of(const struct side *side, posix_spawn_file_actions_t *actions)
{
    if (!side->mode)
        return cli_format(NULL_DEVICE);
    posix_spawn_file_actions_adddup2(actions, side->fd, side->fd); /* clears close-on-exec */
    return cli_format("/proc/self/fd/%d", side->fd);
}

static int print_lines(const struct side *old, const struct side *new)
{
    int output[2];
    if (pipe2(output, O_CLOEXEC))
        return cli_error("cannot run diff(1): %s", strerror(errno));
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, output[1], STDOUT_FILENO);
    char *argv[] = {"diff",
                    "-u",
                    label_of(old, "a/"),
                    label_of(new, "b/"),
                    source_of(old, &actions),
                    source_of(new, &actions),
                    NULL};
    pid_t pid;
    int err = posix_spawnp(&pid, argv[0], &actions, NULL, argv, environ);
    posix_spawn_file_actions_destroy(&actions);
    for (char **word = argv + 2; *word; word++)
        free(*word);
    close(output[1]);
    copy_output(output[0]);
    if (err)
        return cli_error("cannot run diff(1): %s; install diffutils", strerror(err));
    int status;
    if (waitpid(pid, &status, 0) < 0 || !WIFEXITED(status) || WEXITSTATUS(status) > 1)
        return cli_error("%s: diff(1) could not compare it", new->path);
    return EXIT_SUCCESS;
}

static void print_name(const char *before, const char *prefix, const char *path, const char *after)
{
    char *quoted = changes_quote(prefix, path);
    printf("%s%s%s", before, quoted, after);
    free(quoted);
}

static int print_file(const struct side *old, const struct side *new)
{
    if (!old->mode && !new->mode)
        return EXIT_SUCCESS;
    print_name("diff --git ", "a/", old->mode ? old->path : new->path, " ");
    print_name("", "b/", new->mode ? new->path : old->path, "\n");
    if (!old->mode)
        printf("new file mode %06o\n", new->mode);
    else if (!new->mode)
        printf("deleted file mode %06o\n", old->mode);
    else if (old->mode != new->mode)
        printf("old mode %06o\nnew mode %06o\n", old->mode, new->mode);
    if (old->mode && new->mode && strcmp(old->path, new->path) != 0) {
        print_name("rename from ", "", old->path, "\n");
        print_name("rename to ", "", new->path, "\n");
    }
    return print_lines(old, new);
}

static int print_pair(const struct side *old, const struct side *new)
{
    if (!old->mode || !new->mode || (old->mode & S_IFMT) == (new->mode &S_IFMT))
        return print_file(old, new);
    const struct side absent = {new->path, -1, 0};
    return print_file(old, &absent) || print_file(&absent, new);
}

/* Where a path of the view lies in the plain tree, given the directories that have moved. */
static char *path_before(const struct patcher *patcher, const char *path)
{
    char *before = NULL;
    for (size_t i = patcher->moves.count; !before && i-- > 0;) {
        char *to = cli_json_name(patcher->moves.at[i], "path");
        char *from = cli_json_name(patcher->moves.at[i], "from");
        if (!strncmp(path, to, strlen(to)) && path[strlen(to)] == '/')
            before = cli_format("%s%s", from, path + strlen(to));
        free(from);
        free(to);
    }
    return before ? before : cli_format("%s", path);
}

static void close_side(struct side *side)
{
    if (side->fd >= 0)
        close(side->fd);
    free(side->path);
}

static int print_change(struct patcher *patcher, const json_t *change)
{
    char status = *cli_json_text(change, "status");
    struct side new = {cli_json_name(change, "path"), -1, 0};
    struct side old = {NULL, -1, 0};
    old.path = status == 'M' ? path_before(patcher, new.path)
                             : cli_json_name(change, status == 'R' ? "from" : "path");
    int failed = 0;
    if (status == 'R' && !strcmp(cli_json_text(change, "type"), "directory")) {
        print_name("Directory ", "", old.path, " renamed to ");
        print_name("", "", new.path, "\n");
        if (array_push(&patcher->moves, change))
            cli_out_of_memory();
    } else {
        failed = (status != 'A' && open_side(&old, patcher->plain)) ||
                 (status != 'D' && open_side(&new, patcher->view)) || print_pair(&old, &new);
    }
    close_side(&old);
    close_side(&new);
    return failed;
}

/* A file that was renamed and modified is listed twice, and the rename shows its lines. */
static bool follows_its_rename(const json_t *previous, const json_t *change)
{
    char *renamed = cli_json_name(previous, "path");
    char *path = cli_json_name(change, "path");
    bool follows = *cli_json_text(previous, "status") == 'R' && !strcmp(renamed, path);
    free(renamed);
    free(path);
    return follows;
}

int changes_print_patch(struct pactfs_txn *txn, const json_t *report)
{
    const char *view = pactfs_view(txn);
    const char *control = strstr(view, "/" PACTFS_TXN_DIR "/");
    if (!control)
        return cli_error("%s: inside 'pactfs run' the old contents are hidden; use --review, or "
                         "ask for the patch from outside",
                         view);
    struct patcher patcher = {cli_format("%.*s", (int)(control - view), view), view};
    const json_t *changes = json_object_get(report, "changes");
    int failed = 0;
    for (size_t i = 0; i < json_array_size(changes); i++) {
        const json_t *change = json_array_get(changes, i);
        if (!i || !follows_its_rename(json_array_get(changes, i - 1), change))
            failed |= print_change(&patcher, change);
    }
    array_free(&patcher.moves);
    free(patcher.plain);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
