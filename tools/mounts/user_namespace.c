#include "tools/mounts/user_namespace.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tools/mounts/apparmor.h"

#define MAP_BYTES 4096 /* the kernel takes less than a page */
#define MAPPER_STACK_BYTES ((size_t)64 << 10)

static int write_setting(int dir, const char *path, const char *text)
{
    int fd = openat(dir, path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    int err = write(fd, text, strlen(text)) < 0 ? -errno : 0;
    close(fd);
    return err;
}

static int map_to_itself(const char *path, unsigned id)
{
    char line[32];
    snprintf(line, sizeof(line), "%u %u 1", id, id);
    return write_setting(AT_FDCWD, path, line);
}

int user_namespace_map_self(uid_t uid, gid_t gid)
{
    int err = write_setting(AT_FDCWD, "/proc/self/setgroups", "deny");
    err = err ? err : map_to_itself("/proc/self/uid_map", uid);
    err = err ? err : map_to_itself("/proc/self/gid_map", gid);
    apparmor_leave_profile();
    return err;
}

/* Only a process that stays behind may map more ids than its own. */
struct mapper {
    int target;  /* the /proc/PID of the process that moves */
    int gate[2]; /* a pipe that is closed once it has */
};

/* Maps each id of this process's namespace to itself. `path` is that of its own map. */
static int map_all(int target, const char *path)
{
    FILE *own = fopen(path, "re");
    if (!own)
        return -errno;
    char map[MAP_BYTES] = "";
    size_t used = 0;
    for (char line[64]; used < sizeof(map) && fgets(line, sizeof(line), own);) {
        unsigned long first = strtoul(line, NULL, 10);
        used += (size_t)snprintf(map + used, sizeof(map) - used, "%lu %lu%s", first, first,
                                 strrchr(line, ' '));
    }
    fclose(own);
    return used < sizeof(map) ? write_setting(target, basename(path), map) : -E2BIG;
}

static int run_mapper(void *context)
{
    const struct mapper *mapper = context;
    close(mapper->gate[1]);
    (void)!read(mapper->gate[0], &(char){0}, 1);
    int err = map_all(mapper->target, "/proc/self/uid_map");
    return -(err ? err : map_all(mapper->target, "/proc/self/gid_map"));
}

/* The mapper signals nobody at its end, so its status is kept even if SIGCHLD is ignored. */
static int move_beside(struct mapper *mapper)
{
    _Alignas(16) char stack[MAPPER_STACK_BYTES];
    pid_t pid = clone(run_mapper, stack + MAPPER_STACK_BYTES, 0, mapper);
    int err = pid < 0 || unshare(CLONE_NEWUSER | CLONE_NEWNS) ? -errno : 0;
    close(mapper->gate[0]);
    close(mapper->gate[1]);
    int status = 0;
    if (pid > 0 && waitpid(pid, &status, __WCLONE) < 0 && !err)
        err = -errno;
    if (err)
        return err;
    return WIFEXITED(status) ? -WEXITSTATUS(status) : -EINTR;
}

int user_namespace_lock_mounts(void)
{
    struct mapper mapper = {open("/proc/self", O_PATH | O_DIRECTORY | O_CLOEXEC)};
    if (mapper.target < 0)
        return -errno;
    int err = pipe2(mapper.gate, O_CLOEXEC) ? -errno : move_beside(&mapper);
    close(mapper.target);
    return err;
}
