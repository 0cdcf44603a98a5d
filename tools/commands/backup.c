/* pactfs backup */
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fs/private_ioctl.h"
#include "tools/cli/meter.h"
#include "tools/commands/commands.h"
#include "tools/mounts/query.h"

/* `since` may be NULL. */
static int start_stream(int fd, const char *name, const char *since, bool snapshot_only)
{
    struct pactfs_ioc_query query = {PACTFS_IOCTL_VERSION, PACTFS_QUERY_BACKUP,
                                     snapshot_only ? PACTFS_BACKUP_SNAPSHOT_ONLY : 0};
    /* Another release's daemon may leave out what this one would send. */
    if (ioctl(fd, PACTFS_IOC_HELLO,
              &(struct pactfs_ioc_hello){PACTFS_IOCTL_VERSION, PACTFS_PROTOCOL}))
        return errno == EINVAL ? -EPROTONOSUPPORT : -errno;
    if (strlen(name) >= sizeof(query.name) ||
        (since && (!since[0] || strlen(since) >= sizeof(query.since))))
        return -ENOENT;
    snprintf(query.name, sizeof(query.name), "%s", name);
    snprintf(query.since, sizeof(query.since), "%s", since ? since : "");
    return ioctl(fd, PACTFS_IOC_QUERY, &query) ? -errno : 0;
}

static int explain(int fd, const char *dir, const char *name, const char *since, int err)
{
    if (err == -ENOENT)
        return cli_error("%s: no snapshot is called '%s'; 'pactfs snapshot list' shows them", dir,
                         since && !start_stream(fd, name, NULL, true) ? since : name);
    if (err == -EINVAL && since)
        return cli_error("%s: snapshot '%s' is not older than '%s'; --since takes the earlier one",
                         dir, since, name);
    if (err == -EIO && !start_stream(fd, name, since, true))
        return cli_error("%s: a named transaction or a rescued file cannot be read; run 'pactfs "
                         "scrub', or leave them out with --snapshot-only",
                         dir);
    if (err == -EPERM)
        return cli_error("%s: only the mount's owner and root may take a backup", dir);
    return mount_error(dir, err == -ENOSYS ? -ENOTTY : err);
}

static int write_out(const char *bytes, size_t size)
{
    for (size_t done = 0; done < size;) {
        ssize_t n = TEMP_FAILURE_RETRY(write(STDOUT_FILENO, bytes + done, size - done));
        if (n < 0)
            return -errno;
        done += (size_t)n;
    }
    return 0;
}

static int copy_stream(int fd, const char *dir)
{
    struct meter meter = meter_start("backing up");
    struct pactfs_ioc_read piece = {0};
    int read_err;
    int write_err = 0;
    while (!(read_err = ioctl(fd, PACTFS_IOC_READ, &piece) ? -errno : 0) && piece.size) {
        write_err = write_out(piece.data, piece.size);
        if (write_err)
            break;
        meter_add(&meter, piece.size);
    }
    /* A pipe cannot be synced. A file can, and some hosts tell only then that they are full. */
    if (!read_err && !write_err && fsync(STDOUT_FILENO) && errno != EINVAL && errno != EROFS)
        write_err = -errno;
    cli_progress_clear(&meter.progress);
    if (read_err)
        mount_error(dir, read_err);
    else if (write_err)
        cli_error("standard output: %s", strerror(-write_err));
    return read_err || write_err ? cli_error("the stream is incomplete; discard it") : EXIT_SUCCESS;
}

static void warn_if_circular(int fd, const char *dir)
{
    struct stat source;
    struct stat output;
    if (!fstat(fd, &source) && !fstat(STDOUT_FILENO, &output) && source.st_dev == output.st_dev)
        cli_note("%s: the stream is going into the image that it backs up; move it to another disk",
                 dir);
}

int command_backup(int argc, char **argv)
{
    const char *since = NULL;
    bool snapshot_only = false;
    const struct cli_option options[] = {
        {"since", 0, "SNAPSHOT", "only the changes after this earlier snapshot", .value = &since},
        {"snapshot-only", 0, NULL, "leave out named transactions and rescued files",
         .flag = &snapshot_only},
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "backup",
        .operands = "[DIR] SNAPSHOT [--since SNAPSHOT] [--snapshot-only] > STREAM",
        .least = 1,
        .most = 2,
        .about = "Write a snapshot of the mount DIR to standard output, for 'pactfs restore'.\n"
                 "It takes named transactions and rescued files along. Work goes on meanwhile.",
        .example = "pactfs backup data monday > monday.full\n"
                   "pactfs backup data tuesday --since monday > tuesday.inc",
        .options = options,
    };
    int count = cli_parse(&syntax, argc, argv);
    if (isatty(STDOUT_FILENO))
        cli_usage(&syntax, "a stream is not for a terminal; redirect it to a file or a pipe");
    const char *dir = count == 2 ? argv[0] : ".";
    const char *name = argv[count - 1];
    int fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return mount_error(dir, -errno);
    int err = start_stream(fd, name, since, snapshot_only);
    if (!err)
        warn_if_circular(fd, dir);
    int status = err ? explain(fd, dir, name, since, err) : copy_stream(fd, dir);
    close(fd);
    return status;
}
