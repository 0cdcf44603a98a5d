/* pactfs mount */
#include "tools/commands/commands.h"
#include "tools/mounts/mount_image.h"

int command_mount(int argc, char **argv)
{
    struct mount_request request = {0};
    struct cli_strings lists = {0};
    const struct cli_option options[] = {
        {"create", 0, NULL, "make IMAGE and DIR if they are not there", .flag = &request.create},
        {"foreground", 'f', NULL, "stay in the foreground, and log to standard error",
         .flag = &request.daemon.foreground},
        {"options", 'o', "LIST", "mount options, separated by commas", .values = &lists},
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "mount",
        .operands = "IMAGE DIR [--create] [-f] [-o OPTION,...]",
        .least = 2,
        .most = 2,
        .about = "Mount an image, and return when the mount is usable. The daemon logs to syslog.\n"
                 "\n"
                 "Mount options, with the default first:\n"
                 "  sessions=shared|strict    strict locks a file from open to close\n"
                 "  scheduler=2pl|to|mvto     how transactions are kept apart\n"
                 "  deadlock=detect|wait-die|wound-wait\n"
                 "  read_locks=yield|firm     whether a run's reads give way to other programs\n"
                 "  lock_timeout=30           seconds to wait for a lock\n"
                 "  stop_timeout=10           seconds to wait for writers after SIGTERM\n"
                 "  commit_interval=1         seconds until a commit is durable\n"
                 "  max_session=0             commit files held open this many seconds (0: never)\n"
                 "  max_append=0              the same, for files that are only appended to\n"
                 "  save_interval=5           seconds until uncommitted work is saved (0: never)\n"
                 "  keep_rescued=7d           how long it is kept after a crash (0: for ever)\n"
                 "  history=runs|all|off      what can be undone; all adds plain work\n"
                 "  history_age=7d            how long it is kept (0: for ever)\n"
                 "  history_size=SIZE         the space it may keep (a quarter of the filesystem)\n"
                 "  cache_size=128M           the daemon's page cache\n"
                 "  max_size=SIZE             raise the image's limit\n"
                 "  poll=100                  microseconds to poll for a request (0: never)\n"
                 "  notify=yes|no             whether file watchers hear of commits\n"
                 "  ro, noatime, noexec, suid, dev, sync, allow_other, and those of fstab",
        .example = "pactfs mount --create new.img new -o lock_timeout=5",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    daemon_parse_options(&syntax, &lists, false, &request.daemon);
    array_free(&lists.list);
    request.image = argv[0];
    request.dir = argv[1];
    return mount_image(&request);
}
