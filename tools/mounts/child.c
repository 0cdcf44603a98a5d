/*
 * Only the child enters the new namespaces. The parent, which owns the transaction, goes on seeing
 * the plain mount; and the owning descriptor closes at exec, so the parent's death is an abort.
 */
#include "tools/mounts/child.h"

#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "pager/base/clock.h"
#include "tools/cli/cli.h"
#include "tools/mounts/leftovers.h"

#define SHELL_SIGNAL_BASE 128
#define LINGER_CHECK (20 * MILLISECOND)
#define LINGER_QUIETLY (100 * MILLISECOND)
#define STACK_BYTES ((size_t)8 << 20)

/*
 * Copying the address space would be a fifth of a short run. Sharing it is safe, since the parent
 * only waits for signals until the child has ended; but the sanitizers cannot follow that.
 */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define SHARE_MEMORY 0
#else
#define SHARE_MEMORY CLONE_VM
#endif

/* What the child takes from before it existed. */
struct origin {
    const struct child_plan *plan;
    pid_t parent;
    uid_t uid;
    gid_t gid;
    int namespaces;
    sigset_t mask;
    struct sigaction on_child;
};

static const char *why_forbidden(int err)
{
    if (err == ENOSPC)
        return "a limit in /proc/sys/user (max_user_namespaces or max_mnt_namespaces) is reached";
    if (err == EPERM || err == EACCES)
        return "they are forbidden here, by a container, a chroot, the sysctl "
               "kernel.unprivileged_userns_clone, or AppArmor (see RUN in pactfs(1))";
    return strerror(err);
}

static int refuse_namespaces(int err)
{
    cli_error("cannot make the namespaces that keep absolute paths inside the transaction: %s. "
              "With --no-namespace the command starts in the view, but absolute paths escape it",
              why_forbidden(err));
    return EXIT_RUN_FAILED;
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
static int bind_view(const struct child_plan *plan, const struct origin *origin,
                     const char **failed)
{
    int err = 0;
    if (origin->namespaces & CLONE_NEWUSER) {
        err = write_setting("/proc/self/setgroups", "deny");
        err = err ? err : map_to_itself("/proc/self/uid_map", origin->uid);
        err = err ? err : map_to_itself("/proc/self/gid_map", origin->gid);
    }
    /* Without this the bind would reach everybody who shares the mount. */
    if (!err && mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL))
        err = errno;
    if (!err)
        err = outside_bind(plan->outside, plan->mount, plan->view, failed);
    if (!err && mount(plan->view, plan->mount->point, NULL, MS_BIND | MS_REC, NULL))
        err = errno;
    return err;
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

/* Returns only if the command could not be started. */
static int become_command(const struct child_plan *plan, const struct origin *origin)
{
    /* Its work would be lost anyway, and what it does elsewhere must not go on alone. */
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != origin->parent)
        return EXIT_RUN_FAILED;
    sigaction(SIGCHLD, &origin->on_child, NULL);
    sigprocmask(SIG_SETMASK, &origin->mask, NULL);
    const char *failed = NULL;
    int err = plan->no_namespace ? 0 : bind_view(plan, origin, &failed);
    if (err == EDEADLK || err == ECANCELED)
        return EXIT_RUN_FAILED; /* the parent will say why */
    if (failed) {
        cli_error("%s%s: cannot be shown as it is outside the transaction: %s", plan->mount->point,
                  failed, strerror(err));
        return EXIT_RUN_FAILED;
    }
    if (err)
        return refuse_namespaces(err);
    const char *root = plan->no_namespace ? plan->view : plan->mount->point;
    if (enter_directory(plan, root) || setenv(VIEW_VARIABLE, root, 1))
        return EXIT_RUN_FAILED;
    execvp(plan->argv[0], plan->argv);
    err = errno;
    cli_error("%s: cannot be run: %s", plan->argv[0], strerror(err));
    return err == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_EXECUTE;
}

static int child_main(void *origin)
{
    /* Not _exit(): before that ASan inspects the stack, and it does not know this one. */
    return (int)syscall(SYS_exit_group, become_command(((struct origin *)origin)->plan, origin));
}

static pid_t start(struct origin *origin, char *stack)
{
    char *top = stack + STACK_BYTES;
    origin->namespaces = origin->plan->no_namespace ? 0 : CLONE_NEWNS;
    pid_t pid = clone(child_main, top, origin->namespaces | SHARE_MEMORY | SIGCHLD, origin);
    if (pid < 0 && errno == EPERM && origin->namespaces) {
        origin->namespaces |= CLONE_NEWUSER;
        pid = clone(child_main, top, origin->namespaces | SHARE_MEMORY | SIGCHLD, origin);
    }
    if (pid < 0 && origin->namespaces && errno != EAGAIN && errno != ENOMEM)
        refuse_namespaces(errno);
    else if (pid < 0)
        cli_error("cannot start a process: %s", strerror(errno));
    return pid;
}

/* Orphans become this process's children too. Returns whether `pid` was among the dead. */
static bool reap(pid_t pid, int *status)
{
    bool found = false;
    int each;
    for (pid_t dead; (dead = waitpid(-1, &each, WNOHANG)) > 0;) {
        found |= dead == pid;
        *status = dead == pid ? each : *status;
    }
    return found;
}

static struct child_end await(pid_t pid, const sigset_t *signals)
{
    struct child_end end = {0};
    bool interrupted = false;
    int status = 0;
    for (;;) {
        siginfo_t info;
        int signal = sigwaitinfo(signals, &info);
        if (signal == SIGCHLD && reap(pid, &status))
            break;
        if (signal < 0 || signal == SIGCHLD)
            continue;
        /* The terminal's keys signal the whole process group, so the command has that one. */
        bool from_keys = info.si_code == SI_KERNEL && (signal == SIGINT || signal == SIGQUIT);
        if (!from_keys)
            kill(pid, signal);
        interrupted |= from_keys && signal == SIGINT;
        end.signalled |= signal != SIGUSR1 && signal != SIGUSR2;
    }
    end.status = WIFSIGNALED(status) ? SHELL_SIGNAL_BASE + WTERMSIG(status) : WEXITSTATUS(status);
    end.by_interrupt = interrupted && WIFSIGNALED(status) && WTERMSIG(status) == SIGINT;
    return end;
}

static bool has_children(void)
{
    pid_t dead;
    while ((dead = waitpid(-1, NULL, WNOHANG)) > 0)
        continue;
    return dead == 0;
}

/* Work that is cut off by the commit, as git's automatic gc would be, leaves its litter behind. */
static void linger(const struct child_plan *plan, const sigset_t *signals, struct child_end *end)
{
    const struct timespec pause = {.tv_nsec = LINGER_CHECK};
    uint64_t began = clock_now();
    bool said = false;
    for (char *users; has_children() && (users = leftovers_describe(plan));) {
        uint64_t waited = clock_now() - began;
        if (waited >= plan->linger)
            cli_note(
                "still running, and no longer able to change anything: %s; --linger waits longer",
                users);
        else if (!said && (said = waited >= LINGER_QUIETLY))
            cli_note("waiting up to %g s for what the command left running: %s",
                     (double)plan->linger / SECOND, users);
        free(users);
        if (waited >= plan->linger)
            return;
        int signal = sigtimedwait(signals, NULL, &pause);
        if (signal > 0 && signal != SIGCHLD && signal != SIGUSR1 && signal != SIGUSR2) {
            cli_error("interrupted; nothing was committed");
            *end = (struct child_end){SHELL_SIGNAL_BASE + signal, true, signal == SIGINT};
            return;
        }
    }
}

struct child_end child_run(const struct child_plan *plan)
{
    static const int watched[] = {SIGCHLD, SIGHUP,  SIGINT,  SIGQUIT,
                                  SIGTERM, SIGUSR1, SIGUSR2, SIGALRM};
    sigset_t signals;
    sigemptyset(&signals);
    for (size_t i = 0; i < COUNT_OF(watched); i++)
        sigaddset(&signals, watched[i]);
    struct origin origin = {.plan = plan, .parent = getpid(), .uid = geteuid(), .gid = getegid()};
    /* If SIGCHLD was ignored, the command's status would be thrown away. */
    sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, &origin.on_child);
    sigprocmask(SIG_BLOCK, &signals, &origin.mask);
    char *stack = cli_must(malloc(STACK_BYTES));
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    /* A lock that another thread holds would stay locked in a copy of the memory. */
    if (!SHARE_MEMORY)
        notices_pause(plan->notices);
    pid_t pid = start(&origin, stack);
    if (!SHARE_MEMORY)
        notices_resume(plan->notices);
    struct child_end end = {.status = EXIT_RUN_FAILED};
    if (pid > 0)
        end = await(pid, &signals);
    if (!end.status)
        linger(plan, &signals, &end);
    end.has_vacated = !has_children();
    free(stack);
    sigaction(SIGCHLD, &origin.on_child, NULL);
    sigprocmask(SIG_SETMASK, &origin.mask, NULL);
    return end;
}
