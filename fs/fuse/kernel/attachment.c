#include "fs/fuse/kernel/attachment.h"

#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <sys/inotify.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/fuse/daemon.h"
#include "fs/fuse/kernel/probe.h"

#define MOUNT_TABLE "/proc/self/mountinfo"
/* The headers that define these two clash with the C library's. */
#define PICK_CLOEXEC 1
#define TREE_CLONE 1
#define READ_AHEAD_KIB 1024
#define UNMOUNT_PATIENCE_MILLISECONDS 5000

/* Asks no daemon, and starts none. 0 if the path leads nowhere. */
static dev_t device_at(const char *path)
{
    struct statx st;
    return statx(AT_FDCWD, path, AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT, 0, &st)
               ? 0
               : makedev(st.stx_dev_major, st.stx_dev_minor);
}

static int pick(const char *mountpoint)
{
    return (int)syscall(SYS_fspick, AT_FDCWD, mountpoint, PICK_CLOEXEC);
}

/* It is in no namespace, takes in no other mounts, and does not keep the original busy. */
static int copy(const char *mountpoint)
{
    int fd = (int)syscall(SYS_open_tree, AT_FDCWD, mountpoint, TREE_CLONE | O_CLOEXEC);
    uint64_t set_clear_propagation_userns[4] = {0, 0, MS_PRIVATE, 0};
    if (fd >= 0)
        syscall(SYS_mount_setattr, fd, "", AT_EMPTY_PATH, set_clear_propagation_userns,
                sizeof(set_clear_propagation_userns));
    return fd;
}

/* A child has the right in namespaces of its own, and shares its descriptors with the daemon. */
static int open_as_user(int (*opener)(const char *mountpoint), const char *mountpoint)
{
    int flags = CLONE_NEWUSER | CLONE_NEWNS | CLONE_FILES | SIGCHLD;
    int fd = open("/", O_PATH | O_CLOEXEC);
    signal(SIGCHLD, SIG_DFL); /* ignored, it would throw the status away */
#ifdef __s390__
    pid_t child = fd < 0 ? -1 : (pid_t)syscall(SYS_clone, NULL, flags, NULL, NULL, NULL);
#else
    pid_t child = fd < 0 ? -1 : (pid_t)syscall(SYS_clone, flags, NULL, NULL, NULL, NULL);
#endif
    if (child == 0) {
        int opened = opener(mountpoint);
        syscall(SYS_exit_group, opened < 0 || dup3(opened, fd, O_CLOEXEC) < 0 || close(opened));
    }
    int status = 1;
    if (child > 0)
        TEMP_FAILURE_RETRY(waitpid(child, &status, 0));
    if (status && fd >= 0)
        close(fd);
    return status ? -1 : fd;
}

void attachment_start(struct attachment *attachment, struct server *server)
{
    const char *mountpoint = server->options.mountpoint;
    *attachment = (struct attachment){
        .device = device_at(mountpoint),
        .hold_fd = -1,
        .table_fd = open(MOUNT_TABLE, O_RDONLY | O_CLOEXEC),
        .watch_fd = -1,
    };
    if (attachment->table_fd >= 0 && (attachment->hold_fd = pick(mountpoint)) < 0)
        attachment->hold_fd = open_as_user(pick, mountpoint);
    server->kernel->device = attachment->device;
    server->kernel->tells_forced_unmount = attachment->hold_fd >= 0;
}

int attachment_copy_mount(const struct server *server)
{
    int fd = copy(server->options.mountpoint);
    return fd < 0 ? open_as_user(copy, server->options.mountpoint) : fd;
}

/* INIT can only lower the kernel's 128 KiB. This takes root, and reading works without it. */
static void widen_read_ahead(dev_t device)
{
    char path[64];
    snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u/read_ahead_kb", major(device),
             minor(device));
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd >= 0) {
        dprintf(fd, "%d", READ_AHEAD_KIB);
        close(fd);
    }
}

static void close_if_open(int *fd)
{
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
}

void attachment_watch(struct attachment *attachment, struct server *server)
{
    attachment->watch_fd = inotify_init1(IN_CLOEXEC);
    if (inotify_add_watch(attachment->watch_fd, server->options.mountpoint, IN_DELETE_SELF) < 0)
        close_if_open(&attachment->watch_fd);
    widen_read_ahead(attachment->device);
}

struct standing {
    bool is_known, is_mounted, is_read_only, has_mounts_inside;
};

/*
 * A line begins with the mount's id, its parent's and its device. It ends with the filesystem's
 * options. Parents come first.
 */
static struct standing look_in_table(dev_t device)
{
    FILE *table = fopen(MOUNT_TABLE, "re");
    char *line = NULL;
    size_t room = 0;
    unsigned long own = 0;
    struct standing standing = {0};
    while (table && !standing.has_mounts_inside && getline(&line, &room, table) > 0) {
        char *at;
        unsigned long id = strtoul(line, &at, 10);
        unsigned long parent = strtoul(at, &at, 10);
        unsigned long major = strtoul(at, &at, 10);
        if (standing.is_mounted) {
            standing.has_mounts_inside = parent == own;
        } else if (*at && makedev(major, strtoul(at + 1, NULL, 10)) == device) {
            const char *options = strrchr(line, ' ');
            standing.is_mounted = true;
            standing.is_read_only = options && !strncmp(options, " ro,", strlen(" ro,"));
            own = id;
        }
    }
    free(line);
    standing.is_known = table && !ferror(table);
    if (table)
        fclose(table);
    return standing;
}

bool attachment_has_mounts_inside(const struct server *server)
{
    struct standing standing = look_in_table(server->kernel->device);
    return standing.has_mounts_inside || !standing.is_known;
}

void attachment_check(struct attachment *attachment)
{
    struct standing standing = look_in_table(attachment->device);
    if (!standing.is_known)
        return;
    attachment->detached = !standing.is_mounted;
    attachment->read_only = standing.is_read_only;
    if (attachment->detached)
        close_if_open(&attachment->table_fd);
}

void attachment_let_go(struct attachment *attachment)
{
    close_if_open(&attachment->hold_fd);
}

/*
 * With no hold on it, the evidence is that the filesystem is gone, and at once. A forced one stays
 * for as long as it is mounted, or its files are open. Without evidence it counts as forced.
 */
bool attachment_ended_in_order(struct attachment *attachment)
{
    struct pollfd gone = {attachment->watch_fd, POLLIN};
    struct standing standing = look_in_table(attachment->device);
    return attachment->hold_fd < 0 && standing.is_known && !standing.is_mounted && gone.fd >= 0 &&
           poll(&gone, 1, UNMOUNT_PATIENCE_MILLISECONDS) > 0;
}

/*
 * While the connection lives, libfuse unmounts whatever is at the path; after a lazy unmount that
 * is somebody else's. A descriptor with no connection cuts ours, and makes libfuse leave it alone.
 */
void attachment_end(struct attachment *attachment, struct server *server)
{
    dev_t found = device_at(server->options.mountpoint);
    int fd = fuse_session_fd(server->session);
    int unconnected = fd >= 0 && found && found != attachment->device
                          ? open("/dev/fuse", O_RDWR | O_CLOEXEC)
                          : -1;
    if (unconnected >= 0) {
        dup3(unconnected, fd, O_CLOEXEC);
        close(unconnected);
    }
    fuse_session_unmount(server->session);
    close_if_open(&attachment->hold_fd);
    close_if_open(&attachment->table_fd);
    close_if_open(&attachment->watch_fd);
}
