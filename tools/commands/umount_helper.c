/* The helper for umount(8), which by itself returns while the daemon still has the image. */
#include <poll.h>
#include <spawn.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/pactfs_ioctl.h"
#include "pager/base/bytes.h"
#include "tools/cli/cli.h"
#include "tools/commands/commands.h"
#include "tools/lib/pactfs.h"
#include "tools/mounts/daemon_process.h"
#include "tools/mounts/detach.h"
#include "tools/mounts/query.h"
#include "tools/mounts/unmount.h"

#define DAEMONS_MAX 64
/* How long the filesystem may outlast the mount before another copy is taken to be keeping it. */
#define COPY_PATIENCE_MS 2000

/* From umount(8). */
enum {
    HELPER_USAGE = 1,
    HELPER_FAILURE = 32,
};

/* It keeps records of its own, and knows the flags. -i keeps it from calling the helper again. */
static int detach_as_root(char **words)
{
    pid_t pid;
    int status;
    int err = posix_spawnp(&pid, words[0], NULL, NULL, words, environ);
    if (err == ENOENT)
        err = posix_spawn(&pid, "/bin/umount", NULL, NULL, words, environ);
    if (err || waitpid(pid, &status, 0) < 0) {
        cli_error("cannot run umount(8): %s", strerror(err ? err : errno));
        return HELPER_FAILURE;
    }
    return WIFEXITED(status) ? WEXITSTATUS(status) : HELPER_FAILURE;
}

/* The kernel lists each FUSE filesystem here for as long as it lasts. */
static bool is_listed(const struct mount_entry *entry)
{
    char path[64];
    snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u", major(entry->device),
             minor(entry->device));
    return !access(path, F_OK);
}

struct daemons {
    int fds[DAEMONS_MAX];
    size_t count;
    bool were_listed;
};

/* Returns whether the daemon has gone. */
static bool await_exit(const struct mount_entry *entry, const struct daemons *daemons)
{
    struct pollfd exited[DAEMONS_MAX];
    for (size_t i = 0; i < daemons->count; i++)
        exited[i] = (struct pollfd){daemons->fds[i], POLLIN};
    if (!daemons->count || poll(exited, daemons->count, COPY_PATIENCE_MS) > 0)
        return daemons->count;
    if (daemons->were_listed && !is_listed(entry))
        return TEMP_FAILURE_RETRY(poll(exited, daemons->count, -1)) > 0;
    cli_note("%s: still in use, through a copy of the mount in another mount namespace",
             entry->source);
    return false;
}

/* A read-only mount leaves an image as it found it, which may be as a crash left it. */
static bool is_writable(const struct mount_entry *entry)
{
    struct statvfs facts;
    return !statvfs(entry->point, &facts) && !(facts.f_flag & ST_RDONLY);
}

static bool is_in_peril(const struct mount_entry *entry)
{
    char *text;
    if (pactfs_report(entry->point, PACTFS_QUERY_STATUS, &text))
        return false;
    json_t *status = cli_json_parse(text);
    bool is = mount_check_peril(entry->point, status);
    json_decref(status);
    return is;
}

int command_umount_helper(int argc, char **argv)
{
    bool lazy = false;
    bool force = false;
    bool ignored = false;
    const char *type = NULL;
    const char *elsewhere = NULL;
    const struct cli_option options[] = {
        {NULL, 'l', NULL, "detach the mount now, and do not wait", .flag = &lazy},
        {NULL, 'f', NULL, "cut the daemon off first", .flag = &force},
        {NULL, 'n', .flag = &ignored},
        {NULL, 'r', .flag = &ignored},
        {NULL, 'v', .flag = &ignored},
        {NULL, 't', "TYPE", .value = &type},
        {NULL, 'N', "NAMESPACE", .value = &elsewhere},
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "umount",
        .operands = "DIR [-f] [-l]",
        .least = 1,
        .most = 1,
        .about = "This is umount.fuse.pactfs, which umount(8) runs. It returns when the image is\n"
                 "free.",
        .example = "umount data",
        .options = options,
        .usage_status = HELPER_USAGE,
    };
    char **words = cli_must(calloc((size_t)argc + 2, sizeof(*words)));
    words[0] = "umount";
    words[1] = "-i";
    memcpy(words + 2, argv + 1, ((size_t)argc - 1) * sizeof(*words));
    cli_parse(&syntax, argc, argv);

    struct mount_entry entry;
    struct mount_entry twin;
    struct daemons daemons = {0};
    bool found = !elsewhere && !mount_table_find(argv[0], &entry) && mount_entry_is_point(&entry);
    if (found && !lazy && !mount_table_find_twin(&entry, &twin)) {
        daemons.count = daemon_process_find(&entry, daemons.fds, COUNT_OF(daemons.fds));
        daemons.were_listed = is_listed(&entry);
    }
    if (daemons.count && !force && is_in_peril(&entry)) {
        free(words);
        return HELPER_FAILURE;
    }
    bool was_writable = daemons.count && is_writable(&entry);
    int status = 0;
    if (geteuid() == 0 || !found)
        status = detach_as_root(words);
    else if (mount_detach(argv[0], &entry, lazy))
        status = HELPER_FAILURE;
    free(words);
    if (!status && await_exit(&entry, &daemons) && was_writable &&
        unmount_check_closed(entry.source))
        return HELPER_FAILURE;
    return status;
}
