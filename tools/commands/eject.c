/* pactfs eject */
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "fs/pactfs_ioctl.h"
#include "fs/transfer/host_tree.h"
#include "tools/adoption/copy.h"
#include "tools/adoption/occupants.h"
#include "tools/adoption/serve.h"
#include "tools/adoption/unit.h"
#include "tools/adoption/working_dir.h"
#include "tools/cli/command_line.h"
#include "tools/commands/commands.h"
#include "tools/mounts/query.h"
#include "tools/mounts/stub.h"
#include "tools/mounts/unmount.h"

#define RETIRED_MAX 10000

struct job {
    const struct cli_syntax *syntax;
    struct home home;
    bool json;
    bool was_served; /* until this command unmounted it */
    bool has_copied;
    struct export_totals totals;
    char *kept; /* where the home is in the end */
};

/* All that can be told while it is mounted, so that a refusal leaves it so. */
static int check_idle(const struct home *home)
{
    json_t *status = mount_report(home->mount.path, PACTFS_QUERY_STATUS);
    if (!status)
        return EXIT_FAILURE;
    int refused = occupants_refuse(home->typed, &home->mount, home->mount.path,
                                   (pid_t)cli_json_number(status, "pid"));
    if (!refused && json_array_size(json_object_get(status, "transactions")))
        refused = cli_error("%s: a transaction is open; 'pactfs status' lists them", home->typed);
    if (!refused && (json_array_size(json_object_get(status, "named")) ||
                     cli_json_number(json_object_get(status, "rescued"), "files")))
        refused = cli_error("%s: " COPY_UNCOMMITTED, home->typed);
    json_decref(status);
    return refused;
}

static int stop_serving(struct job *job)
{
    struct home *home = &job->home;
    bool is_served = !mount_entry_is_stale(&home->mount);
    if ((is_served && check_idle(home)) || unmount(home->mount.path, UNMOUNT_IF_CLOSED))
        return EXIT_FAILURE;
    job->was_served = is_served;
    if (home_check_stub(home))
        return EXIT_FAILURE;
    home->state = DIR_UNMOUNTED;
    return EXIT_SUCCESS;
}

static int remove_copy(const struct home *home)
{
    int err = host_tree_remove(home->fd, HOME_COPY);
    if (err)
        return cli_error("%s/" HOME_COPY ": cannot be removed: %s", home->path, strerror(-err));
    return EXIT_SUCCESS;
}

/* The image stays locked until the switch, so that nobody mounts it and works there in vain. */
static int copy_and_switch(struct job *job)
{
    struct home *home = &job->home;
    char *image = home_path_of(home, HOME_IMAGE);
    struct problem problem;
    struct device *device;
    int err = device_open(image, 0, &device, &problem);
    if (err)
        cli_error("%s: %s", image, problem.text);
    free(image);
    if (err)
        return EXIT_FAILURE;
    int status = home_write(home, HOME_EJECTING, "") || remove_copy(home) ||
                 copy_out(home, device, &job->totals) || home_exchange(home, HOME_COPY);
    device_close(device);
    job->has_copied = !status;
    return status;
}

static int roll_back(const struct job *job)
{
    const struct home *home = &job->home;
    if (home->state == DIR_ORDINARY)
        return cli_error("%s: run 'pactfs eject' on it again, to finish", home->typed);
    if (!remove_copy(home))
        home_remove(home, HOME_EJECTING);
    if (job->was_served && !serve_adopted(job->syntax, home, NULL, false))
        return cli_error("%s: not ejected; it is mounted again", home->typed);
    return cli_error("%s: not ejected; its image is as it was", home->typed);
}

/* The home takes another name, and thereby leaves the way free for a new adoption. */
static int retire(struct job *job)
{
    const struct home *home = &job->home;
    stub_remove(home->fd, HOME_COPY);
    unit_remove(home);
    int err = EEXIST;
    for (unsigned number = 1; err == EEXIST && number < RETIRED_MAX; number++) {
        free(job->kept);
        job->kept = number == 1 ? cli_format("%s-ejected", home->path)
                                : cli_format("%s-ejected-%u", home->path, number);
        err = renameat2(AT_FDCWD, home->path, AT_FDCWD, job->kept, RENAME_NOREPLACE) ? errno : 0;
    }
    if (err)
        return cli_error("%s: cannot be renamed: %s", home->path, strerror(err));
    device_sync_name(job->kept);
    unlinkat(home->fd, HOME_EJECTING, 0);
    return EXIT_SUCCESS;
}

static int refuse_unadopted(const struct home *home)
{
    if (home->state == DIR_ORDINARY)
        return cli_error("%s: is an ordinary directory", home->typed);
    if (!mount_entry_is_point(&home->mount))
        return cli_error("%s: not a mount point; the mount is at %s", home->typed,
                         home->mount.point);
    return cli_error("%s: was not adopted; unmount it, and copy its files out with 'pactfs export'",
                     home->typed);
}

static int eject(struct job *job)
{
    struct home *home = &job->home;
    char *marker = home_path_of(home, HOME_EJECTING);
    bool has_switched = home->state == DIR_ORDINARY && !access(marker, F_OK);
    free(marker);
    if (!has_switched && home->state != DIR_MOUNTED && home->state != DIR_UNMOUNTED)
        return refuse_unadopted(home);
    if (home_open(home, true) || home_check_finished(home))
        return EXIT_FAILURE;
    if (home->state == DIR_MOUNTED && stop_serving(job))
        return EXIT_FAILURE;
    return !has_switched && copy_and_switch(job) ? roll_back(job) : retire(job);
}

static int report(const struct job *job)
{
    const struct export_totals *totals = &job->totals;
    const char *dir = job->home.mount.path;
    if (totals->disowned)
        cli_note("%s: %" PRIu64 " files could not be given their owner or group, and are yours now",
                 job->home.typed, totals->disowned);
    if (job->json) {
        json_t *object = cli_must(json_object());
        cli_json_set_name(object, "directory", dir);
        cli_json_set_name(object, "kept", job->kept);
        cli_json_set_number_or_null(object, "files", totals->files, job->has_copied);
        cli_json_set_number_or_null(object, "bytes", totals->bytes, job->has_copied);
        cli_json_set_number_or_null(object, "owners_not_kept", totals->disowned, job->has_copied);
        return cli_json_print(object);
    }
    char *word = command_line_word(job->kept);
    cli_line(stdout, "%s is an ordinary directory again", dir);
    cli_line(stdout,
             "Its image is kept, with the history and snapshots. When you no longer want it, run: "
             "rm -rf %s",
             word);
    free(word);
    return EXIT_SUCCESS;
}

int command_eject(int argc, char **argv)
{
    struct job job = {0};
    const struct cli_option options[] = {CLI_JSON_OPTION(&job.json), {0}};
    const struct cli_syntax syntax = {
        .name = "eject",
        .operands = "DIR [--json]",
        .least = 1,
        .most = 1,
        .about =
            "Turn an adopted directory back into an ordinary one, with all that it holds now.\n"
            "The image is kept beside it. If this is cut off, run it again.",
        .example = "mkdir project\n"
                   "pactfs adopt project\n"
                   "pactfs eject project",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    job.syntax = &syntax;
    int err = home_find(argv[0], &job.home);
    if (err)
        return cli_error("%s: %s", argv[0], strerror(-err));
    bool was_inside = working_dir_leave(job.home.mount.path);
    int status = eject(&job) || report(&job);
    if (!fflush(stdout) && was_inside && (job.was_served || job.has_copied))
        working_dir_hint();
    home_close(&job.home);
    free(job.kept);
    return status;
}
