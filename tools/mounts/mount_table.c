#include "tools/mounts/mount_table.h"

#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "pager/base/array.h"
#include "tools/cli/cli.h"

static const char *next_field(char **line)
{
    const char *field = strsep(line, " \n");
    return field ? field : "";
}

/* The kernel writes a space, tab, newline or backslash as \ and three octal digits. */
static void unescape(char out[PATH_MAX], const char *field)
{
    size_t used = 0;
    while (*field && used < PATH_MAX - 1) {
        if (field[0] == '\\' && strspn(field + 1, "01234567") >= 3) {
            out[used++] = (char)((field[1] - '0') << 6 | (field[2] - '0') << 3 | (field[3] - '0'));
            field += 4;
        } else {
            out[used++] = *field++;
        }
    }
    out[used] = '\0';
}

/* The format is in proc(5), under mountinfo. */
static void parse_line(char *line, struct mount_entry *entry)
{
    entry->id = (unsigned)strtoul(next_field(&line), NULL, 10);
    entry->parent = (unsigned)strtoul(next_field(&line), NULL, 10);
    char *colon;
    unsigned long major = strtoul(next_field(&line), &colon, 10);
    entry->device = makedev(major, *colon ? strtoul(colon + 1, NULL, 10) : 0);
    unescape(entry->root, next_field(&line));
    unescape(entry->point, next_field(&line));
    while (line && strcmp(next_field(&line), "-") != 0)
        continue;
    entry->is_pactfs = !strcmp(next_field(&line), "fuse.pactfs");
    unescape(entry->source, next_field(&line));
    const char *options = next_field(&line);
    const char *owner = strstr(options, "user_id=");
    entry->owner = owner ? (uid_t)strtoul(strchr(owner, '=') + 1, NULL, 10) : 0;
    entry->allow_other = strstr(options, "allow_other");
}

/* Returns 1 if an entry matched, 0 if none did, or a negative errno. */
static int search_in(const char *path,
                     bool (*matches)(const struct mount_entry *entry, void *context), void *context,
                     struct mount_entry *entry)
{
    FILE *table = fopen(path, "re");
    if (!table)
        return -errno;
    char *line = NULL;
    size_t room = 0;
    bool found = false;
    while (!found && getline(&line, &room, table) > 0) {
        parse_line(line, entry);
        found = matches(entry, context);
    }
    int result = found || feof(table) ? found : -errno;
    free(line);
    fclose(table);
    return result;
}

static int search(bool (*matches)(const struct mount_entry *entry, void *context), void *context,
                  struct mount_entry *entry)
{
    return search_in("/proc/self/mountinfo", matches, context, entry);
}

struct survey {
    unsigned id;
    struct mount_entry *found;
    bool has_inner;
    ARRAY(dev_t) others; /* of the other pactfs mounts */
};

static bool survey_entry(const struct mount_entry *entry, void *context)
{
    struct survey *survey = context;
    survey->has_inner |= entry->parent == survey->id;
    if (entry->id == survey->id)
        *survey->found = *entry;
    else if (entry->is_pactfs && array_push(&survey->others, entry->device))
        cli_out_of_memory();
    return false;
}

/* In a chroot the table lacks the mount that holds the root: `entry` then stays as it is. */
static int describe(unsigned id, struct mount_entry *entry)
{
    struct survey survey = {id, entry};
    struct mount_entry each = *entry;
    int err = search(survey_entry, &survey, &each);
    entry->is_alone = entry->is_pactfs && !survey.has_inner;
    for (size_t i = 0; i < survey.others.count; i++)
        entry->is_alone &= survey.others.at[i] != entry->device;
    array_free(&survey.others);
    return err;
}

static bool is_twin(const struct mount_entry *entry, void *context)
{
    const struct mount_entry *like = context;
    return entry->id != like->id && entry->device == like->device;
}

/* From /proc, because statx() is refused on another user's FUSE mount. */
int mount_table_read_id(const char *fdinfo, unsigned *id)
{
    char text[256] = "";
    int info = open(fdinfo, O_RDONLY | O_CLOEXEC);
    if (info < 0)
        return -errno;
    ssize_t size = read(info, text, sizeof(text) - 1);
    close(info);
    text[size < 0 ? 0 : size] = '\0';
    const char *field = strstr(text, "mnt_id:");
    if (!field)
        return -ENOSYS;
    *id = (unsigned)strtoul(strchr(field, ':') + 1, NULL, 10);
    return 0;
}

int mount_table_find(const char *path, struct mount_entry *entry)
{
    *entry = (struct mount_entry){0};
    int fd = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    char link[32];
    snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
    char info[32];
    snprintf(info, sizeof(info), "/proc/self/fdinfo/%d", fd);
    unsigned id = 0;
    int err =
        readlink(link, entry->path, PATH_MAX - 1) < 0 ? -errno : mount_table_read_id(info, &id);
    close(fd);
    return err ? err : describe(id, entry);
}

bool mount_table_find_twin(const struct mount_entry *entry, struct mount_entry *twin)
{
    return search(is_twin, (void *)entry, twin) > 0;
}

struct inner_visit {
    unsigned parent;
    void (*visit)(void *context, const struct mount_entry *inner);
    void *context;
};

static bool visit_if_inside(const struct mount_entry *entry, void *context)
{
    const struct inner_visit *inner = context;
    if (entry->parent == inner->parent)
        inner->visit(inner->context, entry);
    return false;
}

int mount_table_each_inside(const struct mount_entry *entry,
                            void (*visit)(void *context, const struct mount_entry *inner),
                            void *context)
{
    struct mount_entry each;
    int err = search(visit_if_inside, &(struct inner_visit){entry->id, visit, context}, &each);
    return err ? cli_error("the table of mounts cannot be read: %s", strerror(-err)) : EXIT_SUCCESS;
}

struct program_visit {
    pid_t pid;
    void (*visit)(void *context, pid_t pid, const struct mount_entry *entry);
    void *context;
};

static bool visit_for_program(const struct mount_entry *entry, void *context)
{
    const struct program_visit *program = context;
    program->visit(program->context, program->pid, entry);
    return false;
}

void mount_table_each_of(pid_t pid,
                         void (*visit)(void *context, pid_t pid, const struct mount_entry *entry),
                         void *context)
{
    char path[32];
    snprintf(path, sizeof(path), "/proc/%d/mountinfo", (int)pid);
    struct mount_entry each;
    search_in(path, visit_for_program, &(struct program_visit){pid, visit, context}, &each);
}

const char *path_below(const char *top, const char *path)
{
    size_t length = strcmp(top, "/") ? strlen(top) : 0;
    if (strncmp(path, top, length) != 0 || (path[length] && path[length] != '/'))
        return NULL;
    return path + length;
}

const char *mount_entry_below(const struct mount_entry *entry, const char *path)
{
    return path_below(entry->point, path);
}

bool mount_entry_is_point(const struct mount_entry *entry)
{
    return entry->is_pactfs && !strcmp(entry->path, entry->point);
}

bool mount_entry_shuts_out(const struct mount_entry *entry)
{
    return entry->is_pactfs && !entry->allow_other && entry->owner != geteuid();
}

bool mount_entry_is_stale(const struct mount_entry *entry)
{
    struct statfs unused; /* unlike stat(), never answered from the kernel's cache */
    return statfs(entry->point, &unused) && (errno == ENOTCONN || errno == ECONNABORTED);
}

int mount_entry_detach(const struct mount_entry *entry, bool lazy)
{
    if (!umount2(entry->point, UMOUNT_NOFOLLOW | (lazy ? MNT_DETACH : 0)))
        return 0;
    if (errno != EPERM || entry->owner != geteuid())
        return -errno;
    char *argv[] = {"fusermount3", lazy ? "-uqz" : "-uq", "--", (char *)entry->point, NULL};
    pid_t pid;
    int status;
    int err = posix_spawnp(&pid, argv[0], NULL, NULL, argv, environ);
    if (err)
        return -EPERM;
    if (waitpid(pid, &status, 0) < 0)
        return -errno;
    if (!status)
        return 0;
    /* It gives no errno, and little else can go wrong for the mount's owner. */
    return lazy ? -ECANCELED : -EBUSY;
}
