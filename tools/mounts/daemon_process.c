#include "tools/mounts/daemon_process.h"

#include <dirent.h>
#include <signal.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "fs/fuse/server.h"

static bool has_open(pid_t pid, const char *file)
{
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "/proc/%d/fd", pid);
    DIR *fds = opendir(path);
    if (!fds)
        return false;
    bool found = false;
    for (const struct dirent *fd; !found && (fd = readdir(fds));) {
        ssize_t length = readlinkat(dirfd(fds), fd->d_name, path, sizeof(path) - 1);
        path[length < 0 ? 0 : length] = '\0';
        const char *rest = strncmp(path, file, strlen(file)) ? NULL : path + strlen(file);
        found = rest && (!*rest || !strcmp(rest, " (deleted)"));
    }
    closedir(fds);
    return found;
}

int daemon_process_open(pid_t pid, const struct mount_entry *entry)
{
    bool may_signal = geteuid() == 0 || geteuid() == entry->owner;
    return may_signal && has_open(pid, entry->source) ? (int)syscall(SYS_pidfd_open, pid, 0) : -1;
}

/* The kernel keeps 15 bytes of a name, and one of ours is mount.fuse.pactfs. */
static bool has_our_name(pid_t pid)
{
    char text[32];
    snprintf(text, sizeof(text), "/proc/%d/comm", pid);
    FILE *comm = fopen(text, "re");
    bool ours = comm && fgets(text, sizeof(text), comm) && strstr(text, "pact");
    if (comm)
        fclose(comm);
    return ours;
}

size_t daemon_process_find(const struct mount_entry *entry, int *found, size_t room)
{
    DIR *processes = opendir("/proc");
    size_t count = 0;
    for (const struct dirent *at; processes && count < room && (at = readdir(processes));) {
        pid_t pid = (pid_t)strtol(at->d_name, NULL, 10);
        if (pid > 0 && has_our_name(pid) && has_open(pid, "/dev/fuse") &&
            (found[count] = daemon_process_open(pid, entry)) >= 0)
            count++;
    }
    if (processes)
        closedir(processes);
    return count;
}

bool daemon_process_stop(int daemon)
{
    siginfo_t info = {.si_signo = SIGTERM, .si_code = SI_QUEUE};
    info.si_pid = getpid();
    info.si_uid = getuid();
    info.si_int = SERVER_STOP_NOW;
    return !syscall(SYS_pidfd_send_signal, daemon, SIGTERM, &info, 0);
}
