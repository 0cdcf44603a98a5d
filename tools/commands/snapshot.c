/* pactfs snapshot */
#include "fs/records/schema.h"
#include "tools/changes/undoing.h"
#include "tools/commands/commands.h"
#include "tools/commands/snapshot_prune.h"
#include "tools/lib/pactfs.h"
#include "tools/mounts/mount_table.h"
#include "tools/mounts/query.h"
#include "tools/mounts/transaction.h"

#define ACTION_LIST 0
#define ACTION_PRUNE (PACTFS_SNAPSHOT_RESTORE + 1)

static void print_snapshot(const json_t *snapshot)
{
    char *name = cli_json_name(snapshot, "name");
    cli_line(stdout, "%-19s  %10s  %s", cli_format_time(cli_json_number(snapshot, "time")).text,
             cli_format_size(cli_json_number(snapshot, "own_bytes")).text, name);
    free(name);
}

static void print_snapshots(const json_t *report)
{
    const json_t *snapshots = json_object_get(report, "snapshots");
    if (json_array_size(snapshots))
        printf("%-19s  %10s  %s\n", "TIME", "OWN SPACE", "NAME");
    for (size_t i = 0; i < json_array_size(snapshots); i++)
        print_snapshot(json_array_get(snapshots, i));
}

static int explain(const char *dir, const char *name, int err)
{
    switch (-err) {
    case EEXIST:
        return cli_error("%s: a snapshot of that name exists; delete it, or choose another", name);
    case ENOENT:
        return cli_error("%s: no such snapshot; 'pactfs snapshot list' shows them", name);
    case EINVAL:
    case ENAMETOOLONG:
        return cli_error("'%s': a snapshot's name is a file name: 1 to 255 bytes, with no slash, "
                         "and not . or ..",
                         name);
    case EPERM:
        return cli_error("%s: only root and the user who mounted it may manage snapshots", dir);
    case EBUSY:
    case EDEADLK:
    case ECANCELED:
        cli_error("%s: nothing was changed, because other work holds locks on it; see 'pactfs "
                  "locks', and try again",
                  dir);
        return EXIT_CONFLICT;
    default:
        return mount_error(dir, err);
    }
}

static int explain_restore(const struct undoing *undoing, int err)
{
    if (err == -EAGAIN)
        cli_note("nothing was restored; leave a file that is in use out with --except PATH");
    if (err == -EAGAIN || err == -EIO)
        return err == -EAGAIN ? EXIT_CONFLICT : EXIT_FAILURE;
    if (err == -ENODATA)
        return cli_error("those paths are as they are in '%s'", undoing->snapshot);
    if (err != -ENOTEMPTY && err != -EDEADLK)
        return explain(undoing->target->dir, undoing->snapshot, err);
    cli_error("nothing was restored: %s",
              err == -EDEADLK ? "other work is in the way" : "those paths need others too");
    transaction_list_paths(undoing->reason, err == -EDEADLK ? "conflict" : "needs");
    return err == -EDEADLK ? EXIT_CONFLICT : EXIT_FAILURE;
}

static int restore(const char *dir, const char *name, struct undoing *undoing)
{
    struct history_target target = {dir};
    if (!name_is_valid(name))
        return explain(dir, name, -EINVAL);
    if (!history_find(&target))
        return EXIT_FAILURE;
    if (target.is_named)
        return mount_error(dir, -EALREADY);
    char *command = cli_format("snapshot restore %s", name);
    int status = EXIT_FAILURE;
    undoing->target = &target;
    undoing->snapshot = name;
    undoing->command = command;
    if (paths_resolve(&target.mount, &undoing->only) +
            paths_resolve(&target.mount, &undoing->except) ==
        2) {
        int err = undoing_run(undoing);
        status = err ? explain_restore(undoing, err) : EXIT_SUCCESS;
    }
    if (!status && undoing->dry_run)
        undoing_print_changes(undoing);
    undoing_free(undoing);
    undoing->target = NULL;
    free(command);
    return status;
}

static int act(const char *dir, unsigned action, const char *name, struct undoing *undoing)
{
    struct mount_entry entry;
    int err = mount_table_find(dir, &entry);
    if (err || !entry.is_pactfs)
        return mount_error(dir, err ? err : -ENOTTY);
    /* Whoever names a subdirectory may expect the rest to be left alone. */
    if (action == PACTFS_SNAPSHOT_RESTORE && strcmp(entry.root, "/") != 0)
        return mount_error(dir, transaction_is_bound(&entry) ? -EALREADY : -EXDEV);
    if (action == PACTFS_SNAPSHOT_RESTORE && !mount_entry_is_point(&entry) &&
        !undoing->only.list.count)
        return cli_error("%s: a restore replaces the whole tree, so name the mount point, %s; or "
                         "choose a part with --only PATH",
                         dir, entry.point);
    if (action == PACTFS_SNAPSHOT_RESTORE)
        return restore(dir, name, undoing);
    err = pactfs_snapshot(dir, action, name);
    return err ? explain(dir, name, err) : EXIT_SUCCESS;
}

static int delete_one(const char *dir, const char *name)
{
    return act(dir, PACTFS_SNAPSHOT_DELETE, name, NULL);
}

int command_snapshot(int argc, char **argv)
{
    static const char *const actions[] = {
        [ACTION_LIST] = "list",
        [PACTFS_SNAPSHOT_CREATE] = "create",
        [PACTFS_SNAPSHOT_DELETE] = "delete",
        [PACTFS_SNAPSHOT_RESTORE] = "restore",
        [ACTION_PRUNE] = "prune",
        NULL,
    };
    bool json = false;
    struct prune_request prune = {0};
    struct undoing undoing = {0};
    const struct cli_option options[] = {
        {"only", 0, "PATH", "restore only PATH and what is in it; may be repeated",
         .values = &undoing.only},
        {"except", 0, "PATH", "restore all but that; may be repeated", .values = &undoing.except},
        {"keep-last", 0, "N", "prune keeps the newest N", .value = &prune.counts[PRUNE_LAST]},
        {"keep-hourly", 0, "N", "and the newest of each of the last N hours that have one",
         .value = &prune.counts[PRUNE_HOURLY]},
        {"keep-daily", 0, "N", "likewise for days", .value = &prune.counts[PRUNE_DAILY]},
        {"keep-weekly", 0, "N", "likewise for weeks", .value = &prune.counts[PRUNE_WEEKLY]},
        {"dry-run", 0, NULL, "only list what restore would change, or prune delete",
         .flag = &undoing.dry_run},
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "snapshot",
        .operands = "create|delete|restore [DIR] NAME\n"
                    "       pactfs snapshot prune [DIR] PREFIX --keep-PERIOD N...\n"
                    "       pactfs snapshot list [DIR] [--json]",
        .least = 1,
        .most = 3,
        .about = "A snapshot holds all that is committed, and is read at MOUNT/" PACTFS_SNAP_DIR
                 "/NAME.\n"
                 "restore makes the whole tree equal to one, as a single transaction. list shows\n"
                 "each one's time, and the space that deleting it would free. prune thins out\n"
                 "those whose names begin with PREFIX.",
        .example = "pactfs snapshot create data before-upgrade\n"
                   "pactfs snapshot restore data before-upgrade",
        .options = options,
    };
    int count = cli_parse(&syntax, argc, argv);
    unsigned action = cli_choice(&syntax, "the action", argv[0], actions);
    prune.dry_run = undoing.dry_run && action != PACTFS_SNAPSHOT_RESTORE;
    if (action != ACTION_PRUNE && prune_is_asked(&prune))
        cli_usage(&syntax, "--keep-PERIOD goes with prune, and --dry-run with prune or restore");
    if (action != PACTFS_SNAPSHOT_RESTORE && (undoing.only.list.count || undoing.except.list.count))
        cli_usage(&syntax, "--only and --except go with restore");
    if (undoing.only.list.count && undoing.except.list.count)
        cli_usage(&syntax, "give only one of --only and --except");
    if (action == ACTION_LIST && count == 3)
        cli_usage(&syntax, "unexpected argument '%s'", argv[2]);
    if (action == ACTION_LIST)
        return mount_show_report(cli_dir(argv + 1), PACTFS_QUERY_SNAPSHOTS,
                                 json ? NULL : print_snapshots);
    struct mount_entry here;
    if (count == 1 || (count == 2 && (mount_table_find(".", &here) || !here.is_pactfs)))
        cli_usage(&syntax, "the snapshot's %s is missing%s",
                  action == ACTION_PRUNE ? "prefix" : "name", count == 2 ? ", or the mount's" : "");
    if (json)
        cli_usage(&syntax, "--json goes with list");
    const char *dir = count == 3 ? argv[1] : ".";
    if (action == ACTION_PRUNE)
        return prune_snapshots(&syntax, &prune, dir, argv[count - 1], delete_one);
    int status = act(dir, action, argv[count - 1], &undoing);
    array_free(&undoing.only.list);
    array_free(&undoing.except.list);
    return status;
}
