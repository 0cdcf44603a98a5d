/* pactfs sync */
#include "fs/pactfs_ioctl.h"
#include "tools/commands/commands.h"
#include "tools/mounts/query.h"

int command_sync(int argc, char **argv)
{
    const struct cli_syntax syntax = {
        .name = "sync",
        .operands = "[DIR]",
        .most = 1,
        .about = "Make every commit so far durable. sync(1) does not reach a FUSE filesystem.\n"
                 "Logs commit; other open files, and named transactions, are saved.",
        .example = "pactfs sync data",
    };
    cli_parse(&syntax, argc, argv);
    const char *dir = cli_dir(argv);
    json_t *status = mount_sync(dir) ? NULL : mount_report(dir, PACTFS_QUERY_STATUS);
    int failed = !status || mount_check_peril(dir, status);
    json_decref(status);
    return failed;
}
