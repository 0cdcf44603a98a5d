#include "tools/mounts/query.h"

#include "tools/cli/cli.h"
#include "tools/lib/pactfs.h"
#include "tools/mounts/mount_table.h"
#include "tools/mounts/stub.h"

static int explain_refusal(const char *dir)
{
    struct mount_entry entry;
    if (!mount_table_find(dir, &entry) && mount_entry_shuts_out(&entry))
        return cli_error("%s: mounted by user %u for that user alone; run the command as that "
                         "user, or mount with -o allow_other",
                         dir, entry.owner);
    return cli_error("%s: %s", dir, strerror(EACCES));
}

int mount_error(const char *dir, int err)
{
    switch (-err) {
    case ENOTTY:
        if (stub_is_at(dir))
            return cli_error("%s: adopted, but not mounted; 'pactfs mount DIR' mounts it", dir);
        return cli_error(
            "%s: not on a pactfs mount; 'pactfs adopt DIR' turns a directory into one, "
            "and 'pactfs mount IMAGE DIR' mounts an image",
            dir);
    case EPROTONOSUPPORT:
        return cli_error("%s: mounted by another version of pactfs; unmount it with 'pactfs "
                         "umount', and mount it again",
                         dir);
    case ENOTDIR:
        return cli_error("%s: not a directory; name the directory where the image is mounted", dir);
    case ENOENT:
        return cli_error("%s: no such directory; 'findmnt -t fuse.pactfs' lists the mounts", dir);
    case ENOTCONN:
    case ECONNABORTED:
        return cli_error(
            "%s: the daemon has gone; 'pactfs mount IMAGE DIR' recovers the image, and "
            "for an adopted directory DIR alone will do",
            dir);
    case EACCES:
        return explain_refusal(dir);
    case EALREADY:
        return cli_error("%s: already inside a transaction or snapshot; run the command outside it",
                         dir);
    case EXDEV:
        return cli_error("%s: only a part of the filesystem is bound there; name the directory "
                         "where the image is mounted",
                         dir);
    case EROFS:
        return cli_error("%s: the filesystem is read-only: it is mounted so here, or else 'pactfs "
                         "status' says why",
                         dir);
    case ENOSPC:
        return cli_error("%s: no space left; delete files or snapshots, free space on the host, or "
                         "mount with a larger max_size",
                         dir);
    case EIO:
        return cli_error("%s: the image could not be read or written; see 'pactfs status' and the "
                         "system log, then unmount and run 'pactfs fsck'",
                         dir);
    default:
        return cli_error("%s: %s", dir, strerror(-err));
    }
}

json_t *mount_report(const char *dir, unsigned what)
{
    char *text;
    int err = pactfs_report(dir, what, &text);
    if (!err)
        return cli_json_parse(text);
    mount_error(dir, err);
    return NULL;
}

int mount_show_report(const char *dir, unsigned what, void (*print)(const json_t *report))
{
    json_t *report = mount_report(dir, what);
    if (!report)
        return EXIT_FAILURE;
    if (!print)
        return cli_json_print(report);
    print(report);
    json_decref(report);
    return EXIT_SUCCESS;
}

int mount_sync(const char *dir)
{
    int err = pactfs_sync(dir);
    if (err == -EIO || err == -EROFS)
        return cli_error("%s: the last commits could NOT be made durable; the daemon's log says "
                         "why. Check the disk, then run 'pactfs fsck' on the unmounted image",
                         dir);
    if (err == -ENOSPC)
        return cli_error("%s: the commits are durable, but there is no room to save some work that "
                         "has not committed; the daemon's log says which",
                         dir);
    return err ? mount_error(dir, err) : EXIT_SUCCESS;
}

int mount_check_peril(const char *dir, const json_t *status)
{
    const char *peril = cli_json_text(status, "peril");
    if (!*peril)
        return EXIT_SUCCESS;
    return cli_error("%s: its files will be LOST once it is unmounted: %s. Mend that, or save them "
                     "with 'pactfs eject' or a copy. 'fusermount3 -uz' gives them up",
                     dir, peril);
}
