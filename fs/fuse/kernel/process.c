#include "fs/fuse/kernel/process.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define PF_SIGNALED 0x400
#define FIELDS_BEFORE_FLAGS 7 /* in /proc/PID/stat, counting from the end of the command's name */

struct proc_file {
    char text[8192];
};

/* That of another pid namespace has other processes under the same numbers. */
static bool is_own_proc(void)
{
    char self[16] = "";
    return readlink("/proc/self", self, sizeof(self) - 1) > 0 && strtol(self, NULL, 10) == getpid();
}

static bool read_proc(pid_t thread, const char *name, struct proc_file *file)
{
    char path[64];
    snprintf(path, sizeof(path), "/proc/%d/%s", (int)thread, name);
    int fd = thread && is_own_proc() ? open(path, O_RDONLY | O_CLOEXEC) : -1;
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

bool process_is_visible(pid_t thread)
{
    struct proc_file comm;
    return read_proc(thread, "comm", &comm);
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
    if (!read_proc(thread, "status", &file) ||
        !(field(&file, "\nCapEff:", 16) & (1U << CAP_CHOWN | 1U << CAP_FOWNER)))
        return false;
    if (!read_proc(thread, "uid_map", &file))
        return errno == ENOENT && process_is_visible(thread); /* a kernel without namespaces */
    for (char *at = file.text;;) {
        strtoull(at, &at, 10); /* the first id as the thread sees it */
        uint64_t first = strtoull(at, &at, 10);
        uint64_t count = strtoull(at, &at, 10);
        if (!count || (owner >= first && owner - first < count))
            return count != 0;
    }
}

/*
 * One that still has its memory is not exiting. It may be closing files for execve(2), and reading
 * its `stat` would wait for that.
 */
bool process_was_killed(pid_t thread)
{
    struct proc_file stat;
    if (!read_proc(thread, "status", &stat) || strstr(stat.text, "\nVmSize:") ||
        !strstr(stat.text, "\nThreads:"))
        return false;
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
