#include "tools/adoption/occupants.h"

#include <dirent.h>
#include <unistd.h>

#include "tools/cli/cli.h"
#include "tools/mounts/programs.h"

#define NAMED_MAX 20
#define DEPTH_MAX 1024
#define DELETED " (deleted)"

struct search {
    const char *shown, *top;
    size_t found;
};

/* Whether there is room to name one more. */
static bool count(struct search *search)
{
    if (!search->found)
        cli_error("%s: in use; close or stop these, and try again:", search->shown);
    return search->found++ < NAMED_MAX;
}

static bool note(struct search *search, pid_t pid, const char *path, const char *how)
{
    const char *below = path_below(search->top, path);
    const char *end = below ? strrchr(below, ' ') : NULL;
    if (!below || (end && !strcmp(end, DELETED)))
        return false;
    char *program = program_describe(pid);
    if (count(search))
        cli_note("  %s %s '%s'", program, how, *below ? below + 1 : ".");
    free(program);
    return true;
}

static bool note_link(struct search *search, pid_t pid, const char *link, const char *how)
{
    char path[PATH_MAX];
    char target[PATH_MAX];
    snprintf(path, sizeof(path), "/proc/%d/%s", (int)pid, link);
    ssize_t size = readlink(path, target, sizeof(target) - 1);
    target[size < 0 ? 0 : size] = '\0';
    return size > 0 && note(search, pid, target, how);
}

/* Of this process, only those that it was given count. */
static bool note_descriptors(struct search *search, pid_t pid)
{
    char path[NAME_MAX + 32];
    snprintf(path, sizeof(path), "/proc/%d/fd", (int)pid);
    DIR *fds = opendir(path);
    bool found = false;
    for (const struct dirent *fd; fds && !found && (fd = readdir(fds));) {
        snprintf(path, sizeof(path), "fd/%s", fd->d_name);
        found = (pid != getpid() || strtol(fd->d_name, NULL, 10) <= STDERR_FILENO) &&
                note_link(search, pid, path, "has open");
    }
    if (fds)
        closedir(fds);
    return found;
}

static bool note_mappings(struct search *search, pid_t pid)
{
    char path[32];
    snprintf(path, sizeof(path), "/proc/%d/maps", (int)pid);
    FILE *maps = pid == getpid() ? NULL : fopen(path, "re");
    char *line = NULL;
    size_t room = 0;
    bool found = false;
    while (maps && !found && getline(&line, &room, maps) > 0) {
        line[strcspn(line, "\n")] = '\0';
        found = strchr(line, '/') && note(search, pid, strchr(line, '/'), "runs or maps");
    }
    free(line);
    if (maps)
        fclose(maps);
    return found;
}

static bool is_of_this_job(pid_t pid)
{
    pid_t own = getpid();
    for (int depth = 0; own && own != pid && depth < DEPTH_MAX; depth++)
        own = program_parent(own);
    return own == pid || getpgid(pid) == getpgrp();
}

static void note_mount(void *context, const struct mount_entry *inner)
{
    struct search *search = context;
    const char *below = path_below(search->top, inner->point);
    if (below && count(search))
        cli_note("  a filesystem is mounted on '%s'", *below ? below + 1 : ".");
}

int occupants_refuse(const char *shown, const struct mount_entry *mount, const char *path,
                     pid_t daemon)
{
    struct search search = {shown, path};
    if (mount_table_each_inside(mount, note_mount, &search))
        return EXIT_FAILURE;
    DIR *all = opendir("/proc");
    if (!all)
        return cli_error("/proc: %s", strerror(errno));
    for (const struct dirent *entry; (entry = readdir(all));) {
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        if (pid > 0 && pid != daemon && !note_descriptors(&search, pid) &&
            !note_mappings(&search, pid) && !is_of_this_job(pid))
            note_link(&search, pid, "cwd", "works in");
    }
    closedir(all);
    if (search.found > NAMED_MAX)
        cli_note("  and %zu more", search.found - NAMED_MAX);
    return search.found ? EXIT_FAILURE : EXIT_SUCCESS;
}
