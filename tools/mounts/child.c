/*
 * Only the child enters the new namespaces. The parent, which owns the transaction, goes on seeing
 * the plain mount; and the owning descriptor closes at exec, so the parent's death is an abort.
 */
#include "tools/mounts/child.h"

#include <signal.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "pager/base/clock.h"
#include "tools/mounts/apparmor.h"
#include "tools/mounts/enter.h"
#include "tools/mounts/leftovers.h"
#include "tools/mounts/witness.h"

#define SHELL_SIGNAL_BASE 128
#define LINGER_CHECK (20 * MILLISECOND)
#define LINGER_QUIETLY (100 * MILLISECOND)

struct launch {
    struct entrance entrance;
    pid_t parent;
    /* What the command is to inherit, from before the parent began to watch for signals. */
    sigset_t mask;
    struct sigaction on_child;
    /* A socket pair. The child goes on once the parent's end is shut, and answers if it fails. */
    int gate[2];
};

/* Its work would be lost anyway, and what it does elsewhere must not go on alone. */
static bool end_with(pid_t parent)
{
    return !prctl(PR_SET_PDEATHSIG, SIGKILL) && getppid() == parent;
}

/* This and those that call it return only after a failure. */
static int execute(char **argv)
{
    execvp(argv[0], argv);
    int err = errno;
    cli_error("%s: cannot be run: %s", argv[0], strerror(err));
    return err == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_EXECUTE;
}

static int shell_status(int status)
{
    return WIFSIGNALED(status) ? SHELL_SIGNAL_BASE + WTERMSIG(status) : WEXITSTATUS(status);
}

static int enter_and_execute(const struct launch *launch)
{
    if (!end_with(launch->parent))
        return EXIT_RUN_FAILED;
    sigaction(SIGCHLD, &launch->on_child, NULL);
    sigprocmask(SIG_SETMASK, &launch->mask, NULL);
    if (!enter_view(&launch->entrance) || read(launch->gate[0], &(char){0}, 1))
        return EXIT_RUN_FAILED;
    apparmor_leave_profile(); /* if it has made no user namespace */
    return execute(launch->entrance.plan->argv);
}

static int become_command(void *context)
{
    const struct launch *launch = context;
    close(launch->gate[1]);
    int status = enter_and_execute(launch);
    send(launch->gate[0], "", 1, MSG_NOSIGNAL);
    return status;
}

/*
 * Returns the command's pid, or -1 after saying why not. The witness comes second, so that the
 * command has every signal that the witness has.
 */
static pid_t start(const struct child_plan *plan, struct launch *launch, struct witness *witness)
{
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, launch->gate))
        return -cli_error("cannot start a process: %s", strerror(errno));
    /* A lock that another thread holds would stay locked in a copy of the memory. */
    notices_pause(plan->notices);
    pid_t pid = enter_clone(&launch->entrance, become_command, launch);
    int err = pid < 0 ? 0 : witness_start(witness, pid, plan->argv);
    if (err) {
        kill(pid, SIGKILL);
        waitpid(pid, NULL, 0);
        pid = -cli_error("cannot start a process: %s", strerror(-err));
    }
    close(launch->gate[0]);
    if (pid > 0)
        shutdown(launch->gate[1], SHUT_WR);
    else
        close(launch->gate[1]);
    notices_resume(plan->notices);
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

static bool asks_to_stop(int signal)
{
    return signal == SIGHUP || signal == SIGINT || signal == SIGQUIT || signal == SIGTERM ||
           signal == SIGALRM;
}

static struct child_end await(pid_t pid, const struct witness *witness, const sigset_t *signals)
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
        if (!witness_saw(witness, signal) || getpgid(pid) != getpgrp())
            kill(pid, signal);
        interrupted |= signal == SIGINT && info.si_code == SI_KERNEL;
        end.signalled |= asks_to_stop(signal);
    }
    end.status = shell_status(status);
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
        if (asks_to_stop(signal)) {
            *end = (struct child_end){SHELL_SIGNAL_BASE + signal, true, signal == SIGINT};
            return;
        }
    }
}

/* All but those of job control, and those that tell of this process's own faults. */
static sigset_t watched_signals(void)
{
    static const int own[] = {SIGTSTP, SIGTTIN, SIGTTOU, SIGCONT, SIGSEGV, SIGBUS, SIGFPE,
                              SIGILL,  SIGTRAP, SIGSYS,  SIGPIPE, SIGXCPU, SIGXFSZ};
    sigset_t signals;
    sigfillset(&signals);
    for (size_t i = 0; i < COUNT_OF(own); i++)
        sigdelset(&signals, own[i]);
    return signals;
}

struct child_end child_run(const struct child_plan *plan)
{
    sigset_t signals = watched_signals();
    struct launch launch = {.entrance.plan = plan, .parent = getpid()};
    /* If SIGCHLD was ignored, the command's status would be thrown away. */
    sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, &launch.on_child);
    sigprocmask(SIG_BLOCK, &signals, &launch.mask);
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    struct child_end end = {.status = EXIT_RUN_FAILED, .never_ran = true};
    struct witness witness;
    pid_t pid = start(plan, &launch, &witness);
    if (pid > 0) {
        end = await(pid, &witness, &signals);
        witness_dismiss(&witness);
        end.never_ran = recv(launch.gate[1], &(char){0}, 1, MSG_DONTWAIT) > 0;
        close(launch.gate[1]);
    }
    if (!end.status)
        linger(plan, &signals, &end);
    end.has_vacated = !has_children();
    sigaction(SIGCHLD, &launch.on_child, NULL);
    sigprocmask(SIG_SETMASK, &launch.mask, NULL);
    return end;
}
