#include "tools/mounts/enter.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/mount.h>
#include <unistd.h>

/* The copy's stack lies in a frame of its copy of ours, and so can grow beyond this. */
#define STACK_BYTES ((size_t)128 << 10)

static const char *why_forbidden(int err)
{
    if (err == ENOSPC)
        return "a limit in /proc/sys/user (max_user_namespaces or max_mnt_namespaces) is reached";
    if (err == EPERM || err == EACCES)
        return "they are forbidden here, by a container, a chroot, the sysctl "
               "kernel.unprivileged_userns_clone, or AppArmor (see RUN in pactfs(1))";
    return strerror(err);
}

static bool refuse_namespaces(int err)
{
    cli_error("cannot make the namespaces that keep absolute paths inside the transaction: %s. "
              "With --no-namespace the command starts in the view, but absolute paths escape it",
              why_forbidden(err));
    return false;
}

static int write_setting(const char *path, const char *text)
{
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return errno;
    int err = write(fd, text, strlen(text)) < 0 ? errno : 0;
    close(fd);
    return err;
}

static int map_to_itself(const char *path, unsigned id)
{
    char line[32];
    snprintf(line, sizeof(line), "%u %u 1", id, id);
    return write_setting(path, line);
}

/* Returns a positive errno. */
static int map_user(const struct entrance *entrance)
{
    int err = write_setting("/proc/self/setgroups", "deny");
    err = err ? err : map_to_itself("/proc/self/uid_map", entrance->uid);
    return err ? err : map_to_itself("/proc/self/gid_map", entrance->gid);
}

static bool prepare_namespaces(const struct entrance *entrance)
{
    int err = entrance->namespaces & CLONE_NEWUSER ? map_user(entrance) : 0;
    /* Without this a bind would reach everybody who shares the mount. */
    if (!err && mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL))
        err = errno;
    return !err || refuse_namespaces(err);
}

static bool bind_view(const struct child_plan *plan)
{
    const char *failed = NULL;
    int err = outside_bind(plan->outside, plan->mount, plan->view, &failed);
    if (!err && mount(plan->view, plan->mount->point, NULL, MS_BIND | MS_REC, NULL))
        err = errno;
    if (!err || transaction_has_lost(-err))
        return !err;
    if (!failed)
        return refuse_namespaces(err);
    return !cli_error("%s%s: cannot be shown as it is outside the transaction: %s",
                      plan->mount->point, failed, strerror(err));
}

/* A working directory in the mount is in the plain tree until it is entered again. */
static int enter_directory(const struct child_plan *plan, const char *root)
{
    char cwd[PATH_MAX] = "";
    if (readlink("/proc/self/cwd", cwd, sizeof(cwd) - 1) < 0)
        return cli_error("cannot find the working directory: %s", strerror(errno));
    const char *below = mount_entry_below(plan->mount, cwd);
    if (!below && plan->no_namespace)
        below = mount_entry_below(plan->mount, plan->mount->path);
    if (!below)
        return EXIT_SUCCESS;
    char *path = cli_format("%s%s", root, below);
    int failed = chdir(path) || (plan->no_namespace && setenv("PWD", path, 1));
    if (failed)
        cli_error("%s: cannot be entered inside the transaction: %s", path, strerror(errno));
    free(path);
    return failed;
}

bool enter_view(const struct entrance *entrance)
{
    const struct child_plan *plan = entrance->plan;
    if (entrance->namespaces && !(prepare_namespaces(entrance) && bind_view(plan)))
        return false;
    const char *root = plan->no_namespace ? plan->view : plan->mount->point;
    if (setenv(VIEW_VARIABLE, root, 1))
        return !cli_error("cannot set " VIEW_VARIABLE ": %s", strerror(errno));
    return !enter_directory(plan, root);
}

/* Not fork() and unshare(): TSan gives a forked child a thread, which bars a user namespace. */
pid_t enter_clone(struct entrance *entrance, int (*start)(void *context), void *context)
{
    entrance->uid = geteuid();
    entrance->gid = getegid();
    _Alignas(16) char stack[STACK_BYTES];
    entrance->namespaces = entrance->plan->no_namespace ? 0 : CLONE_NEWNS;
    pid_t pid = clone(start, stack + STACK_BYTES, entrance->namespaces | SIGCHLD, context);
    if (pid < 0 && errno == EPERM && entrance->namespaces) {
        entrance->namespaces |= CLONE_NEWUSER;
        pid = clone(start, stack + STACK_BYTES, entrance->namespaces | SIGCHLD, context);
    }
    if (pid < 0 && entrance->namespaces && errno != EAGAIN && errno != ENOMEM)
        refuse_namespaces(errno);
    else if (pid < 0)
        cli_error("cannot start a process: %s", strerror(errno));
    return pid;
}
