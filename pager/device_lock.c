#include "pager/device_lock.h"

#include <errno.h>
#include <fcntl.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "pager/base/clock.h"
#include "pager/device_alias.h"

/* umount(8) returns before the daemon has let go of the image. */
#define LOCK_PATIENCE (2 * SECOND)
#define LOCK_RETRY_MICROSECONDS 5000

/*
 * The kernel does not say who holds an open-file-description lock, so the lock says it: every
 * holder locks from byte 0, for as many bytes as its process id.
 */
#define NOBODY (-1)
#define STRANGER 0 /* its lock has no end */

struct attempt {
    struct stat own;
    bool write;
    struct problem *problem;
};

static long long ask_holder(int fd, bool write)
{
    struct flock lock = {.l_type = write ? F_WRLCK : F_RDLCK, .l_len = 1};
    return fcntl(fd, F_OFD_GETLK, &lock) || lock.l_type == F_UNLCK ? NOBODY : lock.l_len;
}

/* For a name that we may not open. A line is "1: OFDLCK ADVISORY WRITE -1 00:06:97 0 4710". */
static long long look_up_holder(const struct alias *alias, bool write)
{
    char wanted[64];
    snprintf(wanted, sizeof(wanted), " %02x:%02x:%llu 0 ", major(alias->dev), minor(alias->dev),
             (unsigned long long)alias->ino);
    FILE *locks = fopen("/proc/locks", "re");
    if (!locks)
        return NOBODY;
    long long holder = NOBODY;
    for (char line[256]; holder == NOBODY && fgets(line, sizeof(line), locks);) {
        const char *found = strstr(line, wanted);
        if (!found || !strstr(line, ": OFDLCK") || !(write || strstr(line, "WRITE")))
            continue;
        long long last_byte = strtoll(found + strlen(wanted), NULL, 10);
        holder = strstr(found, "EOF") ? STRANGER : last_byte + 1;
    }
    fclose(locks);
    return holder;
}

static long long find_holder(const struct alias *alias, bool write)
{
    int fd = alias_open(alias, 0);
    if (fd < 0)
        return look_up_holder(alias, write);
    long long holder = ask_holder(fd, write);
    close(fd);
    return holder;
}

/* `other` is the name by which the holder has it, if that is not ours. */
static int name_holder(long long holder, const char *other, struct problem *problem)
{
    const char *through = other[0] ? " through " : "";
    if (holder == NOBODY || holder == STRANGER)
        return problem_set(problem, -EBUSY, "in use by another program%s%s; stop that first",
                           through, other);
    char path[64];
    char name[32] = "";
    snprintf(path, sizeof(path), "/proc/%lld/comm", holder);
    FILE *comm = fopen(path, "re");
    if (comm) {
        if (!fgets(name, sizeof(name), comm))
            name[0] = '\0';
        name[strcspn(name, "\n")] = '\0';
        fclose(comm);
    }
    return problem_set(problem, -EBUSY,
                       "in use by process %lld (%s)%s%s; unmount it, or wait for that process to "
                       "end",
                       holder, name[0] ? name : "unknown", through, other);
}

static int check_unlocked(void *context, const struct alias *alias)
{
    const struct attempt *attempt = context;
    if (alias->dev == attempt->own.st_dev && alias->ino == attempt->own.st_ino)
        return 0;
    long long holder = find_holder(alias, attempt->write);
    return holder == NOBODY ? 0 : name_holder(holder, alias->path, attempt->problem);
}

/* A mount of pactfs does not count: it has the device only for as long as it has the lock. */
static int check_unmounted(void *context, const struct alias *alias)
{
    const struct attempt *attempt = context;
    FILE *mounts = alias->device ? setmntent("/proc/self/mounts", "re") : NULL;
    if (!mounts)
        return 0;
    int err = 0;
    struct mntent mount;
    for (char line[2 * PATH_MAX]; !err && getmntent_r(mounts, &mount, line, sizeof(line));)
        if (!strcmp(mount.mnt_fsname, alias->path) && strncmp(mount.mnt_type, "fuse.", 5) != 0)
            err = problem_set(attempt->problem, -EBUSY,
                              "in use: %s is mounted on %s; unmount it first", alias->path,
                              mount.mnt_dir);
    endmntent(mounts);
    return err;
}

/* Our own claim will settle the matter for our device, its partitions and its whole. */
static int check_unclaimed(void *context, const struct alias *alias)
{
    const struct attempt *attempt = context;
    const struct stat *own = &attempt->own;
    if (S_ISBLK(own->st_mode) && alias->disk == alias_disk_of(own->st_rdev))
        return 0;
    return alias_is_claimed(alias) ? name_holder(STRANGER, alias->path, attempt->problem) : 0;
}

static int claim(const char *path, int *claim_fd, struct problem *problem)
{
    *claim_fd = open(path, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (*claim_fd >= 0)
        return 0;
    if (errno == EBUSY)
        return problem_set(problem, -EBUSY, "the device is in use; unmount it first");
    return problem_set(problem, -errno, "%s", strerror(errno));
}

static int try_lock(int fd, const char *path, struct attempt *attempt, int *claim_fd)
{
    struct flock lock = {.l_type = attempt->write ? F_WRLCK : F_RDLCK, .l_len = getpid()};
    if (fcntl(fd, F_OFD_SETLK, &lock)) {
        if (errno != EAGAIN && errno != EACCES)
            return problem_set(attempt->problem, -errno, "cannot be locked: %s", strerror(errno));
        return name_holder(ask_holder(fd, attempt->write), "", attempt->problem);
    }
    /* The checks that can say most about the holder come first. */
    int err = alias_each(&attempt->own, check_unlocked, attempt);
    if (!err && attempt->write)
        err = alias_each(&attempt->own, check_unmounted, attempt);
    if (!err && attempt->write)
        err = alias_each(&attempt->own, check_unclaimed, attempt);
    if (!err && attempt->write && S_ISBLK(attempt->own.st_mode))
        err = claim(path, claim_fd, attempt->problem);
    /* Or two that saw each other would both wait in vain. */
    if (err)
        fcntl(fd, F_OFD_SETLK, &(struct flock){.l_type = F_UNLCK});
    return err;
}

int device_lock(int fd, const char *path, bool write, int *claim_fd, struct problem *problem)
{
    *claim_fd = -1;
    struct attempt attempt = {.write = write, .problem = problem};
    if (fstat(fd, &attempt.own))
        return problem_set(problem, -errno, "%s", strerror(errno));
    uint64_t deadline = clock_now() + LOCK_PATIENCE;
    int err;
    while ((err = try_lock(fd, path, &attempt, claim_fd)) == -EBUSY && clock_now() < deadline)
        usleep(LOCK_RETRY_MICROSECONDS + (useconds_t)(clock_now() % LOCK_RETRY_MICROSECONDS));
    if (!err)
        alias_settle_caches(&attempt.own);
    return err;
}
