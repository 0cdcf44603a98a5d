/* pactfs eject */
#include <fcntl.h>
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
static int check_idle(const struct home *home, const json_t *status)
{
    if (occupants_refuse(home->typed, &home->mount, home->mount.path,
                         (pid_t)cli_json_number(status, "pid")))
        return EXIT_FAILURE;
    if (json_array_size(json_object_get(status, "transactions")))
        return cli_error("%s: a transaction is open; 'pactfs status' lists them", home->typed);
    if (json_array_size(json_object_get(status, "named")) ||
        cli_json_number(json_object_get(status, "rescued"), "files"))
        return cli_error("%s: " COPY_UNCOMMITTED, home->typed);
    return EXIT_SUCCESS;
}

/* The daemon tries to put its image back whenever it is asked. */
static bool is_in_peril(const struct home *home)
{
    json_t *status = mount_report(home->mount.path, PACTFS_QUERY_STATUS);
    bool is = *cli_json_text(status, "peril");
    json_decref(status);
    return is;
}

/* Whatever has taken the image's name is kept under another. */
static int make_way(const struct home *home)
{
    for (unsigned number = 1; home_has(home, HOME_IMAGE); number++) {
        char *aside = cli_format(HOME_INTRUDER "-%u", number);
        int err = renameat2(home->fd, HOME_IMAGE, home->fd, aside, RENAME_NOREPLACE) ? errno : 0;
        if (!err)
            cli_note("%s/" HOME_IMAGE ": was not the mounted image, and is now %s", home->path,
                     aside);
        free(aside);
        if (err != EEXIST)
            return err ? cli_error("%s: cannot be written: %s", home->path, strerror(err)) : 0;
    }
    return EXIT_SUCCESS;
}

/* An image with no name goes with its daemon, so the files are in a new one before that stops. */
static int save_files(const struct home *home)
{
    cli_note("%s: its image cannot be put back, so only its files are saved, without the history "
             "and snapshots",
             home->typed);
    int dir = open(home->mount.path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (dir < 0)
        return cli_error("%s: %s", home->typed, strerror(errno));
    struct survey survey;
    int status = survey_take(dir, home->typed, &survey) || copy_in(home, dir, &survey) ||
                 survey_confirm(dir, home->typed, &survey);
    survey_free(&survey);
    close(dir);
    return status;
}

static int prepare_to_stop(const struct home *home, enum unmount_mode *mode)
{
    json_t *status = mount_report(home->mount.path, PACTFS_QUERY_STATUS);
    bool is_lost = *cli_json_text(status, "peril");
    int refused = !status || check_idle(home, status) || (is_lost && make_way(home));
    json_decref(status);
    if (refused || !is_lost || !is_in_peril(home))
        return refused;
    *mode = UNMOUNT_IF_SAVED;
    return save_files(home);
}

static int stop_serving(struct job *job)
{
    struct home *home = &job->home;
    bool is_served = !mount_entry_is_stale(&home->mount);
    enum unmount_mode mode = UNMOUNT_IF_CLOSED;
    if ((is_served && prepare_to_stop(home, &mode)) || unmount(home->mount.path, mode))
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
    if (home_reclaim(home))
        return EXIT_FAILURE;
    char *marker = home_path_of(home, HOME_EJECTING);
    bool has_switched = home->state == DIR_ORDINARY && !access(marker, F_OK);
    free(marker);
    if (!has_switched && home->state != DIR_MOUNTED && home->state != DIR_UNMOUNTED)
        return refuse_unadopted(home);
    if (home->state == DIR_MOUNTED && mkdir(home->path, S_IRWXU) && errno != EEXIST)
        return cli_error("%s: is gone, and cannot be made again: %s; mend that, or copy the files "
                         "elsewhere while they are mounted",
                         home->path, strerror(errno));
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
            "The image is kept beside it. If this is cut off, run it again. To delete an\n"
            "adopted directory, eject it, and then remove both.",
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
