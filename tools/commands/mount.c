/* pactfs mount */
#include "tools/adoption/serve.h"
#include "tools/adoption/working_dir.h"
#include "tools/commands/commands.h"
#include "tools/mounts/mount_image.h"

static int mount_adopted(const struct cli_syntax *syntax, const char *dir,
                         const struct cli_strings *lists, bool foreground)
{
    struct home home;
    int err = home_find(dir, &home);
    if (!err && home_reclaim(&home))
        return EXIT_FAILURE;
    if (err || home.state == DIR_ORDINARY || home.state == DIR_OTHER_MOUNT)
        cli_usage(syntax, "'%s' is no adopted directory, so both IMAGE and DIR are needed", dir);
    if (home.state == DIR_MOUNTED && !mount_entry_is_stale(&home.mount)) {
        cli_note("%s: already mounted%s", dir,
                 lists->list.count ? ", with the options it has" : "");
        return foreground || lists->list.count ? EXIT_FAILURE : EXIT_SUCCESS;
    }
    bool was_inside = working_dir_leave(home.mount.path);
    int status = home_open(&home, false) || serve_adopted(syntax, &home, lists, foreground);
    home_close(&home);
    if (!status && was_inside && !foreground)
        working_dir_hint();
    return status;
}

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
        .operands = "[IMAGE] DIR [--create] [-f] [-o OPTION,...]",
        .least = 1,
        .most = 2,
        .about = "Mount an image, and return when the mount is usable. The daemon logs to syslog.\n"
                 "An adopted directory needs no IMAGE, and has its own options.\n"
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
                 "  max_append=5              the same, for files that are only appended to\n"
                 "  save_interval=5           seconds until uncommitted work is saved (0: never)\n"
                 "  keep_rescued=0            how long it is kept after a crash (0: for ever)\n"
                 "  history=runs|all|off      what can be undone; all adds plain work\n"
                 "  history_age=7d            how long it is kept (0: for ever)\n"
                 "  history_size=SIZE         the space it may keep (a quarter of the filesystem)\n"
                 "  cache_size=128M           the daemon's page cache\n"
                 "  max_size=SIZE             raise the image's limit\n"
                 "  poll=100                  microseconds to poll for a request (0: never)\n"
                 "  notify=yes|no             whether file watchers hear of commits\n"
                 "  setuid=no|yes             as suid, which mount(8) does not pass on\n"
                 "  devices=no|yes            as dev, likewise\n"
                 "  ro, noatime, noexec, suid, dev, sync, allow_other, and those of fstab",
        .example = "pactfs mount --create new.img new -o lock_timeout=5",
        .options = options,
    };
    int operands = cli_parse(&syntax, argc, argv);
    daemon_parse_options(&syntax, &lists, false, &request.daemon);
    if (request.daemon.remount)
        cli_usage(&syntax, "remount is for mount(8), and changes only ro and its like; for other "
                           "options, unmount it and mount it again");
    request.image = argv[0];
    request.dir = argv[1];
    int status = operands == 2 ? mount_image(&request)
                               : mount_adopted(&syntax, argv[0], &lists, request.daemon.foreground);
    array_free(&lists.list);
    return status;
}
