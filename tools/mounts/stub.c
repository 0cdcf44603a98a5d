#include "tools/mounts/stub.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tools/cli/cli.h"

#define NOTE_NAME "NOT-MOUNTED.txt"
/* Every later release must know a stub by this. */
#define NOTE_HEAD "This directory has been adopted by pactfs, and is not mounted.\n"

static const char note[] = NOTE_HEAD "To get at its files, run this in here:\n"
                                     "\n"
                                     "    pactfs mount . && cd \"$PWD\"\n"
                                     "\n"
                                     "They are in the hidden directory .NAME.pactfs beside it.\n"
                                     "Move or rename that along with it.\n"
                                     "\n"
                                     "To delete it for good, run this beside it:\n"
                                     "\n"
                                     "    pactfs eject NAME && rm -rf NAME .NAME.pactfs-ejected\n";

static int open_directory(int parent, const char *name)
{
    int fd = openat(parent, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

static int write_note(int dir)
{
    int fd = openat(dir, NOTE_NAME, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0444);
    if (fd < 0)
        return -errno;
    errno = ENOSPC;
    int err = write(fd, note, strlen(note)) != (ssize_t)strlen(note) || fsync(fd) ? -errno : 0;
    close(fd);
    return err;
}

int stub_make(int parent, const char *name)
{
    int dir =
        mkdirat(parent, name, S_IRWXU) && errno != EEXIST ? -errno : open_directory(parent, name);
    if (dir < 0)
        return dir;
    int err = write_note(dir);
    if (!err && (fsync(dir) || fsync(parent)))
        err = -errno;
    close(dir);
    return err;
}

int stub_remove(int parent, const char *name)
{
    int dir = open_directory(parent, name);
    if (dir < 0)
        return dir == -ENOENT ? 0 : dir;
    unlinkat(dir, NOTE_NAME, 0);
    close(dir);
    return unlinkat(parent, name, AT_REMOVEDIR) ? -errno : 0;
}

bool stub_is_at(const char *path)
{
    char *name = cli_format("%s/" NOTE_NAME, path);
    int fd = open(name, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC);
    free(name);
    char head[sizeof(NOTE_HEAD)] = "";
    if (fd >= 0) {
        (void)!read(fd, head, strlen(NOTE_HEAD));
        close(fd);
    }
    return !strcmp(head, NOTE_HEAD);
}

static void set_immutable(int fd, bool immutable)
{
    int flags;
    if (ioctl(fd, FS_IOC_GETFLAGS, &flags) || immutable == ((flags & FS_IMMUTABLE_FL) != 0))
        return;
    flags ^= FS_IMMUTABLE_FL;
    ioctl(fd, FS_IOC_SETFLAGS, &flags);
}

int stub_set_closed(int fd, bool closed)
{
    set_immutable(fd, false);
    int err = fchmod(fd, closed ? 0555 : 0755) ? -errno : 0;
    set_immutable(fd, closed);
    return err;
}
