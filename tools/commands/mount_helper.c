/* mount.pactfs, the helper for mount(8). */
#include <fcntl.h>
#include <sched.h>
#include <unistd.h>

#include "tools/commands/commands.h"
#include "tools/mounts/mount_image.h"
#include "tools/mounts/mount_table.h"
#include "tools/mounts/remount.h"

/* From mount(8). */
enum {
    HELPER_USAGE = 1,
    HELPER_FAILURE = 32,
};

/* `mount -a` misses this when fstab spells a path differently, and is meant to be repeatable. */
static bool is_mounted_already(const struct mount_request *request)
{
    struct mount_entry entry;
    char image[PATH_MAX];
    return realpath(request->image, image) && !mount_table_find(request->dir, &entry) &&
           mount_entry_is_point(&entry) && !strcmp(entry.source, image) &&
           !mount_entry_is_stale(&entry);
}

static int enter_namespace(const char *name)
{
    char *path = cli_format(name[strspn(name, "0123456789")] ? "%s" : "/proc/%s/ns/mnt", name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    int status = fd < 0 || setns(fd, CLONE_NEWNS)
                     ? cli_error("%s: cannot enter that mount namespace: %s", name, strerror(errno))
                     : EXIT_SUCCESS;
    if (fd >= 0)
        close(fd);
    free(path);
    return status;
}

int command_mount_helper(int argc, char **argv)
{
    struct mount_request request = {0};
    struct cli_strings lists = {0};
    bool sloppy = false;
    bool fake = false;
    bool ignored = false;
    const char *type = NULL;
    const char *elsewhere = NULL;
    const struct cli_option options[] = {
        {NULL, 'o', "LIST", "mount options, as for 'pactfs mount'", .values = &lists},
        {NULL, 's', NULL, "ignore unknown mount options", .flag = &sloppy},
        {NULL, 'f', NULL, "check the arguments, and mount nothing", .flag = &fake},
        {NULL, 'N', "NAMESPACE", "mount in the namespace of this file or process",
         .value = &elsewhere},
        {NULL, 'n', .flag = &ignored},
        {NULL, 'v', .flag = &ignored},
        {NULL, 't', "TYPE", .value = &type},
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "mount",
        .operands = "IMAGE DIR [-o OPTION,...]",
        .least = 2,
        .most = 2,
        .about = "This is mount.pactfs, which mount(8) runs for the type pactfs.",
        .example = "mount -t pactfs data.img data -o noatime",
        .options = options,
        .usage_status = HELPER_USAGE,
    };
    cli_parse(&syntax, argc, argv);
    daemon_parse_options(&syntax, &lists, sloppy, &request.daemon);
    array_free(&lists.list);
    if (elsewhere && enter_namespace(elsewhere))
        return HELPER_FAILURE;
    request.image = argv[0];
    request.dir = argv[1];
    if (request.daemon.remount && !fake)
        return remount(request.dir, &request.daemon) ? HELPER_FAILURE : EXIT_SUCCESS;
    if (fake || is_mounted_already(&request))
        return EXIT_SUCCESS;
    return mount_image(&request) ? HELPER_FAILURE : EXIT_SUCCESS;
}
