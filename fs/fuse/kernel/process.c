#include "fs/fuse/kernel/process.h"

#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sched.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define PF_SIGNALED 0x400
#define FIELDS_BEFORE_FLAGS 7 /* in /proc/PID/stat, counting from the end of the command's name */
#define RUNNING_YIELDS 50
#define RUNNING_TRIES 2000
#define RUNNING_PAUSE_MICROSECONDS 100

struct proc_file {
    char text[8192];
};

static bool read_proc(pid_t thread, const char *name, struct proc_file *file)
{
    char path[64];
    snprintf(path, sizeof(path), "/proc/%d/%s", (int)thread, name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t size = fd < 0 ? -1 : read(fd, file->text, sizeof(file->text) - 1);
    if (fd >= 0)
        close(fd);
    file->text[size < 0 ? 0 : size] = '\0';
    return size > 0;
}

static uint64_t field(const struct proc_file *status, const char *label, int base)
{
    const char *at = strstr(status->text, label);
    return at ? strtoull(at + strlen(label), NULL, base) : 0;
}

pid_t process_of_thread(pid_t thread)
{
    struct proc_file status;
    return read_proc(thread, "status", &status) ? (pid_t)field(&status, "\nTgid:", 10) : thread;
}

bool process_has_thread(pid_t process, pid_t thread)
{
    return process > 0 && thread > 0 && (!tgkill(process, thread, 0) || errno == EPERM);
}

bool process_are_strangers(pid_t a, pid_t b)
{
    pid_t of_a = a > 0 ? getsid(a) : -1;
    pid_t of_b = b > 0 ? getsid(b) : -1;
    return of_a >= 0 && of_b >= 0 && of_a != of_b;
}

bool process_is_or_is_child_of(pid_t thread, pid_t other)
{
    struct proc_file status;
    if (!read_proc(thread, "status", &status))
        return false;
    pid_t own = (pid_t)field(&status, "\nTgid:", 10);
    pid_t parent = (pid_t)field(&status, "\nPPid:", 10);
    if (own != other && parent != other)
        other = process_of_thread(other);
    return other && (own == other || parent == other);
}

/* Capabilities count only over the users that the thread's namespace maps. */
bool process_may_act_for(pid_t thread, uid_t owner)
{
    struct proc_file file;
    if (!read_proc(thread, "status", &file))
        return true;
    if (!(field(&file, "\nCapEff:", 16) & (1U << CAP_CHOWN | 1U << CAP_FOWNER)))
        return false;
    if (!read_proc(thread, "uid_map", &file))
        return true;
    for (char *at = file.text;;) {
        strtoull(at, &at, 10); /* the first id as the thread sees it */
        uint64_t first = strtoull(at, &at, 10);
        uint64_t count = strtoull(at, &at, 10);
        if (!count || (owner >= first && owner - first < count))
            return count != 0;
    }
}

bool process_was_killed(pid_t thread)
{
    struct proc_file stat;
    const char *at = read_proc(thread, "stat", &stat) ? strrchr(stat.text, ')') : NULL;
    for (int i = 0; at && i < FIELDS_BEFORE_FLAGS; i++)
        at = strchr(at + 1, ' ');
    return at && (strtoul(at, NULL, 10) & PF_SIGNALED);
}

bool process_is_blocked(pid_t thread)
{
    struct proc_file stat;
    const char *at = read_proc(thread, "stat", &stat) ? strrchr(stat.text, ')') : NULL;
    return at && !strncmp(at, ") D", 3);
}

bool process_is_named(pid_t thread, const char *name)
{
    struct proc_file comm;
    if (!read_proc(thread, "comm", &comm))
        return false;
    comm.text[strcspn(comm.text, "\n")] = '\0';
    return !strcmp(comm.text, name);
}

/* Reading its command line could wait for a page of the mount. */
pid_t process_describe(pid_t thread, char *name, size_t size)
{
    struct proc_file comm;
    read_proc(thread, "comm", &comm);
    snprintf(name, size, "%.*s", (int)strcspn(comm.text, "\n"), comm.text);
    pid_t group = thread ? getpgid(thread) : 0;
    return group < 0 ? 0 : group;
}

/* The number of the system call that it is in; negative if that cannot be told. */
static long system_call_of(pid_t thread)
{
    struct proc_file call;
    /* It says "running" until the thread, which has sent its request, has gone to sleep. */
    for (int tries = 0; tries < RUNNING_TRIES && read_proc(thread, "syscall", &call); tries++) {
        char *end;
        long number = strtol(call.text, &end, 10);
        if (end != call.text)
            return number;
        if (tries < RUNNING_YIELDS)
            sched_yield();
        else
            usleep(RUNNING_PAUSE_MICROSECONDS); /* it is waiting for a processor */
    }
    return -1;
}

bool process_is_renaming(pid_t thread)
{
    long number = system_call_of(thread);
#ifdef SYS_rename
    if (number == SYS_rename)
        return true;
#endif
#ifdef SYS_renameat
    if (number == SYS_renameat)
        return true;
#endif
    return number == SYS_renameat2;
}

static size_t add_blocked_threads(const char *process, pid_t *threads, size_t room)
{
    char path[NAME_MAX + 16];
    snprintf(path, sizeof(path), "/proc/%s/task", process);
    DIR *tasks = opendir(path);
    size_t count = 0;
    for (const struct dirent *task; tasks && count < room && (task = readdir(tasks));) {
        pid_t thread = (pid_t)strtol(task->d_name, NULL, 10);
        if (thread && process_is_blocked(thread) && process_is_renaming(thread))
            threads[count++] = thread;
    }
    if (tasks)
        closedir(tasks);
    return count;
}

size_t process_list_blocked_renames(pid_t *threads, size_t room)
{
    DIR *all = opendir("/proc");
    size_t count = 0;
    for (const struct dirent *process; all && (process = readdir(all));)
        if (isdigit((unsigned char)process->d_name[0]) &&
            strtol(process->d_name, NULL, 10) != getpid())
            count += add_blocked_threads(process->d_name, threads + count, room - count);
    if (all)
        closedir(all);
    return count;
}

bool process_would_walk_again(pid_t thread, bool otherwise)
{
    static const long walkers[] = {
        SYS_openat,     SYS_openat2,  SYS_statx, SYS_faccessat, SYS_faccessat2, SYS_readlinkat,
        SYS_execve,     SYS_execveat, SYS_chdir, SYS_getxattr,  SYS_lgetxattr,  SYS_statfs,
#ifdef SYS_newfstatat
        SYS_newfstatat,
#endif
#ifdef SYS_open
        SYS_open,       SYS_stat,     SYS_lstat, SYS_access,    SYS_readlink,
#endif
    };
    long number = system_call_of(thread);
    if (number < 0)
        return otherwise;
    for (size_t i = 0; i < sizeof(walkers) / sizeof(walkers[0]); i++)
        if (walkers[i] == number)
            return true;
    return false;
}

bool process_wants_to_stop(pid_t thread)
{
    /* Programs do not expect EINTR from stat() or unlink() because a child ended, say. */
    static const int routine[] = {SIGCHLD, SIGWINCH, SIGURG,  SIGPROF, SIGVTALRM, SIGIO,
                                  SIGCONT, SIGSTOP,  SIGTSTP, SIGTTIN, SIGTTOU};
    struct proc_file status;
    if (!read_proc(thread, "status", &status))
        return true;
    uint64_t pending = field(&status, "\nSigPnd:", 16) | field(&status, "\nShdPnd:", 16);
    pending &= ~field(&status, "\nSigBlk:", 16);
    for (size_t i = 0; i < sizeof(routine) / sizeof(routine[0]); i++)
        pending &= ~(UINT64_C(1) << (routine[i] - 1));
    return pending != 0;
}
