/* pactfs umount */
#include "tools/commands/commands.h"
#include "tools/mounts/mount_table.h"
#include "tools/mounts/query.h"
#include "tools/mounts/unmount.h"

int command_umount(int argc, char **argv)
{
    bool force = false;
    const struct cli_option options[] = {
        {"force", 0, NULL, "abort open transactions, and cut off programs that are writing",
         .flag = &force},
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "umount",
        .operands = "[DIR] [--force]",
        .most = 1,
        .about = "Unmount, and return when the image is durable and free.",
        .example = "pactfs umount data",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    enum unmount_mode mode = force ? UNMOUNT_BY_FORCE : UNMOUNT_IF_IDLE;
    if (argv[0])
        return unmount(argv[0], mode);
    struct mount_entry here;
    int err = mount_table_find(".", &here);
    if (err || !here.is_pactfs)
        return mount_error(".", err ? err : -ENOTTY);
    return unmount(here.point, mode);
}
