#include "tools/mounts/remount.h"

#include <sys/mount.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "fs/pactfs_ioctl.h"
#include "tools/lib/pactfs.h"
#include "tools/mounts/mount_table.h"
#include "tools/mounts/query.h"

#define NOTICE_PATIENCE (5 * SECOND)
#define NOTICE_CHECK_MICROSECONDS 1000

/* False if it will not say, as to root on a user's mount. */
static bool status_has(const char *point, const char *object, const char *member)
{
    char *text;
    json_t *status = pactfs_report(point, PACTFS_QUERY_STATUS, &text) ? NULL : cli_json_parse(text);
    bool found =
        json_is_true(json_object_get(object ? json_object_get(status, object) : status, member));
    json_decref(status);
    return found;
}

/* The daemon learns of it from the mount table. */
static void await_daemon(const char *point, bool read_only)
{
    for (uint64_t until = clock_now() + NOTICE_PATIENCE;
         status_has(point, NULL, "read_only") != read_only && clock_now() < until;)
        usleep(NOTICE_CHECK_MICROSECONDS);
}

/* mount(8) passes on neither suid nor dev, so silence about them cannot mean the default. */
static unsigned long flags_for(const char *point, const struct daemon_options *options)
{
    struct statvfs now;
    unsigned long kept_off = 0;
    if (!statvfs(point, &now))
        kept_off =
            (now.f_flag & ST_NOSUID ? 0 : MS_NOSUID) | (now.f_flag & ST_NODEV ? 0 : MS_NODEV);
    return daemon_kernel_flags(options) & ~(kept_off & ~options->stated);
}

int remount(const char *dir, const struct daemon_options *options)
{
    struct mount_entry entry;
    int err = mount_table_find(dir, &entry);
    if (err || !mount_entry_is_point(&entry))
        return cli_error("%s: nothing of pactfs is mounted there", dir);
    bool read_only = options->fs.store.read_only;
    if (!read_only && status_has(entry.point, "options", "ro"))
        return cli_error("%s: its image is open only for reading; unmount it and mount it again",
                         dir);
    if (mount(NULL, entry.point, NULL, MS_REMOUNT | flags_for(entry.point, options), NULL))
        return errno == EBUSY ? cli_error("%s: busy: a file is open for writing, or removed and "
                                          "still open; 'pactfs status' lists the first kind",
                                          dir)
                              : cli_error("%s: cannot be remounted: %s", dir, strerror(errno));
    if (options->has_settings)
        cli_note("%s: the daemon's options stay as they were until the next mount", dir);
    if (mount_entry_shuts_out(&entry))
        return EXIT_SUCCESS;
    await_daemon(entry.point, read_only);
    return read_only ? mount_sync(entry.point) : EXIT_SUCCESS;
}
