#include "tools/mounts/enter.h"

#include <sched.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "tools/mounts/confine.h"
#include "tools/mounts/user_namespace.h"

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

static bool refuse_namespaces(const struct child_plan *plan, int err)
{
    cli_error("cannot make the namespaces that keep absolute paths inside the transaction: %s. "
              "With --no-namespace%s the command starts in the view, but absolute paths escape it",
              why_forbidden(err), plan->is_confined ? " --no-confine" : "");
    return false;
}

static bool prepare_namespaces(const struct entrance *entrance)
{
    int err = entrance->namespaces & CLONE_NEWUSER
                  ? -user_namespace_map_self(entrance->uid, entrance->gid)
                  : 0;
    /*
     * Without this a bind would reach everybody who shares the mount. What others mount later would
     * arrive writable, so a confined command does not get it.
     */
    unsigned long propagation = entrance->plan->is_confined ? MS_PRIVATE : MS_SLAVE;
    if (!err && mount(NULL, "/", NULL, MS_REC | propagation, NULL))
        err = errno;
    return !err || refuse_namespaces(entrance->plan, err);
}

/* Returns a positive errno. */
static int try_binding(const struct child_plan *plan, const char **failed)
{
    int err = outside_bind(plan->outside, plan->mount, plan->view, failed);
    if (!err && mount(plan->view, plan->mount->point, NULL, MS_BIND | MS_REC, NULL))
        err = errno;
    return err;
}

static bool bind_view(const struct child_plan *plan)
{
    const char *failed = NULL;
    int err = try_binding(plan, &failed);
    /* The daemon may just have invalidated the view's name, for an earlier transaction that had it.
     */
    if (err == ENOENT)
        err = try_binding(plan, &failed);
    if (!err || transaction_has_lost(-err))
        return !err;
    if (!failed)
        return refuse_namespaces(plan, err);
    return !cli_error("%s%s: cannot be shown as it is outside the transaction: %s",
                      plan->mount->point, failed, strerror(err));
}

/* An ordinary user's command loses its privileges at exec. Any other could undo the mounts. */
static bool lock_mounts(const struct entrance *entrance)
{
    bool is_ordinary = entrance->uid && (entrance->namespaces & CLONE_NEWUSER);
    int err = is_ordinary ? 0 : user_namespace_lock_mounts();
    if (err)
        cli_error("cannot make the user namespace that confines the command: %s. With --no-confine "
                  "it can change files outside the transaction",
                  why_forbidden(-err));
    return !err;
}

static bool arrange_mounts(const struct entrance *entrance)
{
    const struct child_plan *plan = entrance->plan;
    if (!prepare_namespaces(entrance))
        return false;
    if (!plan->is_confined)
        return bind_view(plan) && confine_image(plan);
    return confine_mounts(plan) && bind_view(plan) && confine_open_view(plan) &&
           confine_image(plan) && lock_mounts(entrance);
}

/* A directory that has been mounted over is entered again. One that cannot be must be read-only. */
static int enter_elsewhere(const struct child_plan *plan, const char *cwd)
{
    const char *image = plan->outside->image.path;
    if (!plan->is_confined && !(image && path_below(image, cwd)))
        return EXIT_SUCCESS;
    struct statvfs st;
    if (!chdir(cwd) || (!statvfs("/proc/self/cwd", &st) && (st.f_flag & ST_RDONLY)))
        return EXIT_SUCCESS;
    return cli_error("%s: the working directory cannot be entered again; change to another", cwd);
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
        return enter_elsewhere(plan, cwd);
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
    if (entrance->namespaces && !arrange_mounts(entrance))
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
        refuse_namespaces(entrance->plan, errno);
    else if (pid < 0)
        cli_error("cannot start a process: %s", strerror(errno));
    return pid;
}
