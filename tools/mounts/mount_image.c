#include "tools/mounts/mount_image.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tools/images/create.h"
#include "tools/mounts/daemon.h"
#include "tools/mounts/stub.h"

#define FUSE_DEVICE "/dev/fuse"
#define FUSE_CONFIG "/etc/fuse.conf"

static bool users_may_allow_others(void)
{
    FILE *config = fopen(FUSE_CONFIG, "re");
    char line[256];
    char word[32];
    bool allowed = false;
    while (config && !allowed && fgets(line, sizeof(line), config))
        allowed = sscanf(line, "%31s", word) == 1 && !strcmp(word, "user_allow_other");
    if (config)
        fclose(config);
    return allowed;
}

int mount_check_fuse(const struct daemon_options *options)
{
    int fd = open(FUSE_DEVICE, O_RDWR | O_CLOEXEC);
    if (fd < 0 && (errno == EACCES || errno == EPERM))
        return cli_error(FUSE_DEVICE ": no permission to use FUSE; as root, run 'chmod 666 "
                                     "/dev/fuse', or give a container '--device /dev/fuse'");
    if (fd < 0)
        return cli_error(FUSE_DEVICE ": FUSE is not available (%s); as root, run 'modprobe fuse', "
                                     "or give a container '--device /dev/fuse'. 'pactfs export' "
                                     "reads an image without it",
                         strerror(errno));
    close(fd);
    if ((daemon_kernel_flags(options) & MS_NOSYMFOLLOW) && geteuid() != 0)
        return cli_error("nosymfollow: only root can have it on a FUSE mount");
    if (options->server.allow_other && geteuid() != 0 && !users_may_allow_others())
        return cli_error("allow_other: only root may use it, unless " FUSE_CONFIG
                         " has the line 'user_allow_other'");
    return EXIT_SUCCESS;
}

static int check_image(const struct mount_request *request)
{
    struct stat st;
    int err = stat(request->image, &st) ? errno : 0;
    if (err == ENOTCONN || (!err && S_ISDIR(st.st_mode)))
        return cli_error(
            "%s: is a directory; the image comes first, as in 'pactfs mount IMAGE DIR'",
            request->image);
    if (err == ENOENT && !request->create)
        return cli_error("%s: no such image; 'pactfs mount --create' or 'pactfs mkfs' makes one",
                         request->image);
    if (err && err != ENOENT)
        return cli_error("%s: %s", request->image, strerror(err));
    return EXIT_SUCCESS;
}

int mount_clear_point(const char *dir, struct mount_entry *entry)
{
    int err = mount_table_find(dir, entry);
    while (!err && mount_entry_is_point(entry)) {
        if (!mount_entry_is_stale(entry))
            return cli_error("%s: %s is already mounted there; 'pactfs umount' it first, or choose "
                             "another directory",
                             dir, entry->source);
        err = mount_entry_detach(entry, true);
        if (err)
            return cli_error("%s: a dead daemon's mount cannot be cleared: %s; run 'umount -l' on "
                             "it as root",
                             dir, strerror(-err));
        char point[PATH_MAX]; /* `dir` may be ".", which is still the dead mount */
        memcpy(point, entry->point, sizeof(point));
        err = mount_table_find(point, entry);
    }
    if (err == -ENOENT)
        return cli_error("%s: no such directory; make it with mkdir, or add --create", dir);
    if (err == -ENOTDIR)
        return cli_error("%s: not a directory; the order is 'pactfs mount IMAGE DIR'", dir);
    return err ? cli_error("%s: %s", dir, strerror(-err)) : EXIT_SUCCESS;
}

static int prepare_point(const struct mount_request *request, struct mount_entry *entry)
{
    const char *dir = request->dir;
    if (request->create && mkdir(dir, 0777) && errno != EEXIST)
        return cli_error("%s: cannot be made: %s", dir, strerror(errno));
    if (mount_clear_point(dir, entry))
        return EXIT_FAILURE;
    if (geteuid() != 0 && access(entry->path, W_OK))
        return cli_error("%s: only root may mount on a directory that it cannot write to; choose "
                         "one of your own",
                         dir);
    return EXIT_SUCCESS;
}

static bool holds_files(const char *path)
{
    DIR *dir = opendir(path);
    if (!dir)
        return false;
    int entries = 0;
    while (entries <= 2 && readdir(dir))
        entries++;
    closedir(dir);
    return entries > 2;
}

static int create_if_absent(const struct mount_request *request)
{
    struct stat st;
    /* A block device is never formatted in passing. */
    if (!stat(request->image, &st) && (st.st_size || !S_ISREG(st.st_mode)))
        return EXIT_SUCCESS;
    struct image_plan plan = {.max_bytes = request->daemon.fs.store.max_bytes};
    struct problem problem;
    int err = image_create(request->image, &plan, &problem);
    return err && err != -EEXIST ? cli_error("%s: %s", request->image, problem.text) : EXIT_SUCCESS;
}

int mount_image(const struct mount_request *request)
{
    struct mount_entry entry;
    if (check_image(request) || mount_check_fuse(&request->daemon) ||
        prepare_point(request, &entry) || (request->create && create_if_absent(request)))
        return EXIT_FAILURE;
    char image[PATH_MAX];
    if (!realpath(request->image, image))
        return cli_error("%s: %s", request->image, strerror(errno));
    if (holds_files(entry.path) && !stub_is_at(entry.path))
        cli_note("%s: not empty; what it holds is hidden until you unmount", request->dir);
    struct daemon_options options = request->daemon;
    options.server.image = image;
    options.server.mountpoint = entry.path;
    return daemon_run(&options);
}
