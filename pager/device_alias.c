#include "pager/device_alias.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/loop.h>
#include <linux/major.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define SECTOR_BYTES 512
#define LAYERS_MAX 32 /* devices can be rearranged while they are followed */

/* Some bytes of a file, or of a block device that rests on nothing known. */
struct span {
    struct alias base;
    uint64_t start, end;
};

static bool read_text(dev_t device, const char *attribute, char *text, size_t size)
{
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "/sys/dev/block/%u:%u/%s", major(device), minor(device),
             attribute);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    ssize_t length = read(fd, text, size);
    close(fd);
    if (length > 0)
        text[length - 1] = '\0'; /* the newline */
    return length > 0;
}

static uint64_t read_number(dev_t device, const char *attribute)
{
    char text[32];
    return read_text(device, attribute, text, sizeof(text)) ? strtoull(text, NULL, 10) : 0;
}

/* From "MAJOR:MINOR"; 0 for anything else. */
static dev_t parse_device(const char *text)
{
    char *rest;
    unsigned long high = strtoul(text, &rest, 10);
    return *rest == ':' ? makedev(high, strtoul(rest + 1, NULL, 10)) : 0;
}

dev_t alias_disk_of(dev_t device)
{
    char text[32];
    bool is_part =
        read_number(device, "partition") && read_text(device, "../dev", text, sizeof(text));
    return is_part ? parse_device(text) : device;
}

static void name_device(dev_t device, struct alias *alias)
{
    *alias = (struct alias){.device = device, .disk = alias_disk_of(device)};
    char events[512];
    const char *name =
        read_text(device, "uevent", events, sizeof(events)) ? strstr(events, "DEVNAME=") : NULL;
    if (!name)
        return;
    name += strlen("DEVNAME=");
    snprintf(alias->path, sizeof(alias->path), "/dev/%.*s", (int)strcspn(name, "\n"), name);
    struct stat st;
    if (!stat(alias->path, &st) && S_ISBLK(st.st_mode) && st.st_rdev == device) {
        alias->dev = st.st_dev;
        alias->ino = st.st_ino;
    }
}

int alias_open(const struct alias *alias, int flags)
{
    struct stat st;
    if (stat(alias->path, &st) || st.st_dev != alias->dev || st.st_ino != alias->ino)
        return -ENOENT;
    int fd = open(alias->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY | flags);
    return fd < 0 ? -errno : fd;
}

/*
 * The device knows its file even if that was removed, or lies in another mount namespace. Those
 * who may not open the device go by the file's path.
 */
static bool find_backing(const struct alias *loop, struct alias *backing)
{
    *backing = (struct alias){0};
    if (!read_text(loop->device, "loop/backing_file", backing->path, sizeof(backing->path)))
        return false;
    struct loop_info64 info = {0};
    int fd = alias_open(loop, 0);
    bool told = fd >= 0 && !ioctl(fd, LOOP_GET_STATUS64, &info);
    if (fd >= 0)
        close(fd);
    struct stat st = {
        .st_dev = info.lo_device, .st_ino = info.lo_inode, .st_rdev = info.lo_rdevice};
    if (!told && stat(backing->path, &st))
        return false;
    backing->dev = st.st_dev;
    backing->ino = st.st_ino;
    if (st.st_rdev)
        name_device(st.st_rdev, backing);
    return true;
}

/* Follows partitions and loops down to what holds the device's bytes. */
static void locate(dev_t device, struct span *span)
{
    struct alias *base = &span->base;
    name_device(device, base);
    span->start = 0;
    for (unsigned layer = 0; base->device && layer < LAYERS_MAX; layer++) {
        struct alias backing;
        if (base->disk != base->device) {
            span->start += read_number(base->device, "start") * SECTOR_BYTES;
            name_device(base->disk, base);
        } else if (find_backing(base, &backing)) {
            span->start += read_number(base->device, "loop/offset");
            *base = backing;
        } else {
            break;
        }
    }
    span->end = span->start + read_number(device, "size") * SECTOR_BYTES;
}

static bool overlap(const struct span *a, const struct span *b)
{
    bool same_base = a->base.device == b->base.device &&
                     (a->base.device || (a->base.dev == b->base.dev && a->base.ino == b->base.ino));
    return same_base && a->start < b->end && b->start < a->end;
}

static bool shares_bytes(dev_t device, const struct span *own)
{
    dev_t disk = alias_disk_of(device);
    if (major(disk) != LOOP_MAJOR && disk != own->base.device)
        return false;
    struct span span;
    locate(device, &span);
    return overlap(&span, own);
}

/* 0 after the last. */
static dev_t next_device(DIR *devices)
{
    for (const struct dirent *entry; devices && (entry = readdir(devices));) {
        dev_t device = parse_device(entry->d_name);
        if (device)
            return device;
    }
    return 0;
}

int alias_each(const struct stat *own, int (*visit)(void *context, const struct alias *alias),
               void *context)
{
    /* An image in a file may grow to any length. */
    struct span span = {.base = {.dev = own->st_dev, .ino = own->st_ino}, .end = UINT64_MAX};
    if (S_ISBLK(own->st_mode))
        locate(own->st_rdev, &span);
    int result = span.base.device ? 0 : visit(context, &span.base);
    DIR *devices = opendir("/sys/dev/block");
    for (dev_t device; !result && (device = next_device(devices));) {
        if (!shares_bytes(device, &span))
            continue;
        struct alias alias;
        name_device(device, &alias);
        result = visit(context, &alias);
    }
    if (devices)
        closedir(devices);
    return result;
}

static bool refuses_claim(const struct alias *alias)
{
    int fd = alias_open(alias, O_EXCL);
    if (fd >= 0)
        close(fd);
    return fd == -EBUSY;
}

/* A claim on one partition makes the whole refuse as well, but leaves the other partitions. */
bool alias_is_claimed(const struct alias *alias)
{
    bool claimed = alias->device && refuses_claim(alias);
    DIR *devices = claimed && alias->disk == alias->device ? opendir("/sys/dev/block") : NULL;
    for (dev_t device; claimed && (device = next_device(devices));) {
        struct alias part;
        name_device(device, &part);
        if (part.disk == alias->device)
            claimed = refuses_claim(&part);
    }
    if (devices)
        closedir(devices);
    return claimed;
}

static int write_out(void *context, const struct alias *alias)
{
    int fd = alias->device ? alias_open(alias, 0) : -1;
    if (fd >= 0) {
        *(bool *)context = true;
        fdatasync(fd);
        close(fd);
    }
    return 0;
}

static int forget(void *context, const struct alias *alias)
{
    (void)context;
    int fd = alias->device ? alias_open(alias, 0) : -1;
    if (fd >= 0) {
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
        close(fd);
    }
    return 0;
}

/* In two rounds, since writing one cache out fills those below it. */
void alias_settle_caches(const struct stat *own)
{
    bool any = false;
    alias_each(own, write_out, &any);
    if (any)
        alias_each(own, forget, NULL);
}
