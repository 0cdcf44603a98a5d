#include "tools/mounts/keeper.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/inotify.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tools/cli/cli.h"
#include "tools/mounts/mount_table.h"

#define DELETED " (deleted)"
#define RETRY_MILLISECONDS 5000

struct keeper {
    struct device *device;
    struct keeper_place place;
    const struct logger *logger;
    int watch_fd, stop_fd;
    pthread_t thread;
    bool has_thread;
    struct problem told; /* what keeper_peril() has returned */

    pthread_mutex_t mutex; /* over the rest; taken after the store's */
    int image_fd;          /* O_PATH; -1 for a block device */
    struct mount_entry mount;
    bool is_mounted;
    struct problem peril; /* empty while there is none */
};

struct fd_path {
    char text[NAME_MAX + 32];
};

static struct fd_path path_by_fd(int fd, const char *name)
{
    struct fd_path path;
    snprintf(path.text, sizeof(path.text), "/proc/self/fd/%d%s%s", fd, *name ? "/" : "", name);
    return path;
}

static void note_if_own(void *context, const struct mount_entry *entry)
{
    struct keeper *keeper = context;
    if (entry->id != keeper->mount.id || entry->device != keeper->mount.device)
        return;
    keeper->mount = *entry;
    keeper->is_mounted = true;
}

/* A directory above the mount point may have been renamed. */
static void follow_mount(struct keeper *keeper)
{
    keeper->is_mounted = false;
    mount_table_each_inside(&(struct mount_entry){.id = keeper->mount.parent}, note_if_own, keeper);
}

static void find_place(const struct keeper *keeper, char path[PATH_MAX])
{
    const char *point = keeper->mount.point;
    if (keeper->place.path) {
        snprintf(path, PATH_MAX, "%.*s/%s", (int)(strrchr(point, '/') - point), point,
                 keeper->place.path);
        return;
    }
    ssize_t size = readlink(path_by_fd(keeper->image_fd, "").text, path, PATH_MAX - 1);
    path[MAX(size - (ssize_t)strlen(DELETED), 0)] = '\0';
}

/* Makes what is missing. Follows no symbolic link, with which a user could send root anywhere. */
static int open_parent(const char *path)
{
    char names[PATH_MAX];
    snprintf(names, sizeof(names), "%s", path);
    int dir = open("/", O_PATH | O_CLOEXEC);
    int err = errno;
    char *rest = names;
    for (const char *name; dir >= 0 && (name = strsep(&rest, "/")) && rest;) {
        if (!*name)
            continue;
        int refusal = mkdirat(dir, name, S_IRWXU) ? errno : 0;
        int next = openat(dir, name, O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
        err = errno == ENOENT && refusal ? refusal : errno;
        close(dir);
        dir = next;
    }
    return dir < 0 ? -err : dir;
}

static void restore_companion(const struct keeper_place *place, int dir)
{
    int fd = openat(dir, place->companion, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    if (fd < 0)
        return;
    if (dprintf(fd, "%s", place->text) < 0 || fsync(fd))
        unlinkat(dir, place->companion, 0);
    close(fd);
}

static bool is_encrypted(int fd)
{
    struct statx st;
    return !statx(fd, "", AT_EMPTY_PATH, 0, &st) && (st.stx_attributes & STATX_ATTR_ENCRYPTED);
}

static int give_name(const struct keeper *keeper, const struct stat *own, int dir, const char *path,
                     struct problem *problem)
{
    if (own->st_nlink) {
        int err = linkat(AT_FDCWD, path_by_fd(keeper->image_fd, "").text, AT_FDCWD, path,
                         AT_SYMLINK_FOLLOW)
                      ? -errno
                      : device_sync_name(path);
        return err ? problem_set(problem, err, "%s", strerror(-err)) : 0;
    }
    if (is_encrypted(keeper->image_fd) && !is_encrypted(dir))
        return problem_set(problem, -EXDEV, "its directory is no longer encrypted");
    uint64_t room;
    uint64_t needed = (uint64_t)own->st_blocks * S_BLKSIZE;
    if (!device_host_free(dir, &room) && room < needed)
        return problem_set(problem, -ENOSPC, "that takes %s, and its disk has %s free",
                           cli_format_size(needed).text, cli_format_size(room).text);
    return device_move(keeper->device, path, problem);
}

static int put_back(struct keeper *keeper, const struct stat *own, int dir, const char *path,
                    struct problem *problem)
{
    struct fd_path name = path_by_fd(dir, strrchr(path, '/') + 1);
    struct stat found;
    bool is_taken = !lstat(name.text, &found);
    if (is_taken && found.st_dev == own->st_dev && found.st_ino == own->st_ino)
        return 0;
    if (is_taken)
        return problem_set(problem, -EEXIST, "another file has taken its place");
    int err = give_name(keeper, own, dir, name.text, problem);
    int fd = err ? -1 : open(name.text, O_PATH | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        return err ? err : problem_set(problem, -errno, "%s", strerror(errno));
    close(keeper->image_fd);
    keeper->image_fd = fd;
    device_sync_name(path_by_fd(dir, "").text);
    logger_say(keeper->logger, LOG_WARNING, "%s: was %s while mounted, and has been put back", path,
               own->st_nlink ? "moved" : "deleted");
    return 0;
}

static void keep_in_place(struct keeper *keeper, const struct stat *own)
{
    char path[PATH_MAX];
    find_place(keeper, path);
    struct problem why;
    int dir = open_parent(path);
    if (dir >= 0 && keeper->place.path) {
        inotify_add_watch(keeper->watch_fd, path_by_fd(dir, "").text, IN_MOVE_SELF | IN_DELETE);
        restore_companion(&keeper->place, dir);
    }
    int err = dir < 0 ? problem_set(&why, dir, "%s", strerror(-dir))
                      : put_back(keeper, own, dir, path, &why);
    if (dir >= 0)
        close(dir);
    bool is_news = err && !*keeper->peril.text;
    *keeper->peril.text = '\0';
    if (err)
        problem_set(&keeper->peril, err,
                    "the image has lost its name, and cannot be put back (%s) at %s", why.text,
                    path);
    if (is_news)
        logger_say(keeper->logger, LOG_CRIT, "%s", keeper->peril.text);
}

/* It looks only once it is watching, so that nothing passes unseen. Returns whether it may sleep.
 */
static bool tend(struct keeper *keeper, struct problem *peril)
{
    bool is_watching = false;
    pthread_mutex_lock(&keeper->mutex);
    for (int fd = -1; keeper->mount.id && fd != keeper->image_fd;) {
        fd = keeper->image_fd;
        is_watching = inotify_add_watch(keeper->watch_fd, path_by_fd(fd, "").text,
                                        IN_ATTRIB | IN_MOVE_SELF) >= 0;
        struct stat own;
        if (fstat(fd, &own) || (own.st_nlink && !keeper->place.path))
            break;
        follow_mount(keeper);
        if (keeper->is_mounted || *keeper->peril.text)
            keep_in_place(keeper, &own);
    }
    *peril = keeper->peril;
    pthread_mutex_unlock(&keeper->mutex);
    return is_watching && !*peril->text;
}

static void *watch(void *context)
{
    struct keeper *keeper = context;
    struct pollfd fds[] = {{keeper->stop_fd, POLLIN}, {keeper->watch_fd, POLLIN}};
    while (!fds[0].revents) {
        for (char events[PAGE_BYTES]; read(keeper->watch_fd, events, sizeof(events)) > 0;)
            continue;
        /* An attempt that fails raises events of its own. */
        if (tend(keeper, &(struct problem){0}))
            poll(fds, 2, -1);
        else
            poll(fds, 1, RETRY_MILLISECONDS);
    }
    return NULL;
}

struct keeper *keeper_create(struct device *device, const char *image,
                             const struct keeper_place *place, const struct logger *logger)
{
    struct keeper *keeper = cli_must(calloc(1, sizeof(*keeper)));
    keeper->device = device;
    keeper->place = *place;
    keeper->logger = logger;
    keeper->image_fd = device->fixed_size ? -1 : open(image, O_PATH | O_CLOEXEC);
    keeper->watch_fd = inotify_init1(IN_CLOEXEC | IN_NONBLOCK);
    keeper->stop_fd = eventfd(0, EFD_CLOEXEC);
    pthread_mutex_init(&keeper->mutex, NULL);
    return keeper;
}

void keeper_start(struct keeper *keeper, const char *mountpoint)
{
    struct mount_entry mount;
    if (keeper->image_fd < 0 || keeper->stop_fd < 0 || mount_table_find(mountpoint, &mount) ||
        !mount_entry_is_point(&mount))
        return;
    pthread_mutex_lock(&keeper->mutex);
    keeper->mount = mount;
    pthread_mutex_unlock(&keeper->mutex);
    keeper->has_thread = !pthread_create(&keeper->thread, NULL, watch, keeper);
}

const char *keeper_peril(struct keeper *keeper)
{
    tend(keeper, &keeper->told);
    return *keeper->told.text ? keeper->told.text : NULL;
}

bool keeper_end(struct keeper *keeper)
{
    if (keeper->has_thread) {
        eventfd_write(keeper->stop_fd, 1);
        pthread_join(keeper->thread, NULL);
    }
    bool is_lost = *keeper->peril.text && keeper_peril(keeper);
    if (is_lost)
        logger_say(keeper->logger, LOG_CRIT, "unmounted, though %s", keeper->peril.text);
    int fds[] = {keeper->image_fd, keeper->watch_fd, keeper->stop_fd};
    for (size_t i = 0; i < COUNT_OF(fds); i++)
        if (fds[i] >= 0)
            close(fds[i]);
    pthread_mutex_destroy(&keeper->mutex);
    free(keeper);
    return !is_lost;
}
