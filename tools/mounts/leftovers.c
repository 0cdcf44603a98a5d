#include "tools/mounts/leftovers.h"

#include <dirent.h>
#include <unistd.h>

#include "tools/mounts/programs.h"

#define NAMED_MAX 5
#define DEPTH_MAX 1024

static bool is_descendant(pid_t pid)
{
    for (int depth = 0; pid > 1 && depth < DEPTH_MAX; depth++)
        if ((pid = program_parent(pid)) == getpid())
            return true;
    return false;
}

static bool read_link(pid_t pid, const char *name, char target[PATH_MAX])
{
    char *path = cli_format("/proc/%d/%s", (int)pid, name);
    ssize_t size = readlink(path, target, PATH_MAX - 1);
    free(path);
    target[size < 0 ? 0 : size] = '\0';
    return size > 0;
}

/* What a process keeps from this one, as after a change of user, may be in the view. */
static bool is_hidden(void)
{
    return errno != ENOENT && errno != ESRCH;
}

static bool leads_into_view(const struct child_plan *plan, pid_t pid, const char *link)
{
    char target[PATH_MAX];
    if (!read_link(pid, link, target))
        return is_hidden();
    if (plan->no_namespace)
        return path_below(plan->view, target);
    const char *below = mount_entry_below(plan->mount, target);
    return below && !outside_has(plan->outside, below);
}

/* One that was inherited has the same path, but is on the plain mount. */
static bool is_in_view(const struct child_plan *plan, pid_t pid, const char *fd)
{
    char *link = cli_format("fd/%s", fd);
    char *info = cli_format("/proc/%d/fdinfo/%s", (int)pid, fd);
    unsigned id;
    bool found = leads_into_view(plan, pid, link) &&
                 (plan->no_namespace || (!mount_table_read_id(info, &id) && id != plan->mount->id));
    free(info);
    free(link);
    return found;
}

static bool uses_view(const struct child_plan *plan, pid_t pid)
{
    char own[PATH_MAX];
    char theirs[PATH_MAX];
    if (!plan->no_namespace && read_link(getpid(), "ns/mnt", own) &&
        read_link(pid, "ns/mnt", theirs) && !strcmp(own, theirs))
        return false;
    bool found = leads_into_view(plan, pid, "cwd") || leads_into_view(plan, pid, "exe");
    char *path = cli_format("/proc/%d/fd", (int)pid);
    DIR *fds = found ? NULL : opendir(path);
    found = found || (!fds && is_hidden());
    for (const struct dirent *fd; fds && !found && (fd = readdir(fds));)
        found = *fd->d_name != '.' && is_in_view(plan, pid, fd->d_name);
    if (fds)
        closedir(fds);
    free(path);
    return found;
}

char *leftovers_describe(const struct child_plan *plan)
{
    DIR *all = opendir("/proc");
    char *text = NULL;
    size_t count = 0;
    bool sees_any = false;
    for (const struct dirent *entry; all && count <= NAMED_MAX && (entry = readdir(all));) {
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        bool is_ours = is_descendant(pid);
        sees_any |= is_ours;
        if (!is_ours || !uses_view(plan, pid))
            continue;
        char *name = count++ < NAMED_MAX ? program_describe(pid) : cli_format("others");
        char *longer = cli_format("%s%s%s", text ? text : "", text ? ", " : "", name);
        free(name);
        free(text);
        text = longer;
    }
    if (all)
        closedir(all);
    return sees_any ? text : cli_format("programs that /proc does not show");
}
