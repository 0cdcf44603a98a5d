/* pactfs adopt */
#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#include "fs/transfer/host.h"
#include "pager/device.h"
#include "tools/adoption/copy.h"
#include "tools/adoption/losses.h"
#include "tools/adoption/occupants.h"
#include "tools/adoption/original.h"
#include "tools/adoption/serve.h"
#include "tools/adoption/unit.h"
#include "tools/adoption/working_dir.h"
#include "tools/cli/command_line.h"
#include "tools/commands/commands.h"
#include "tools/mounts/mount_image.h"
#include "tools/mounts/stub.h"

#define OWN_OPTIONS "history=all"

struct job {
    const struct cli_syntax *syntax;
    struct home home;
    char *options;
    bool has_options, at_login, json;
    bool keeps_options; /* those that it found in the home, as a restore leaves them */
    bool is_new;        /* this command has made the image */
    struct survey survey;
};

/* Root's mount must let in those whom the directory did. */
static char *join_options(const struct cli_strings *lists)
{
    char *text = cli_format(OWN_OPTIONS "%s", geteuid() == 0 ? ",allow_other" : "");
    for (size_t i = 0; i < lists->list.count; i++) {
        char *longer = cli_format("%s,%s", text, lists->list.at[i]);
        free(text);
        text = longer;
    }
    return text;
}

static int check_options(const struct job *job)
{
    struct cli_strings lists = {0};
    struct daemon_options options = {0};
    cli_strings_add(&lists, job->options);
    daemon_parse_options(job->syntax, &lists, false, &options);
    array_free(&lists.list);
    if (options.remount || strpbrk(job->options, "\n#") || strlen(job->options) >= PATH_MAX / 2)
        cli_usage(job->syntax, "these options cannot be kept for every mount");
    return mount_check_fuse(&options);
}

static int make_home(const struct home *home)
{
    if (home->state == DIR_OTHER_MOUNT)
        return cli_error("%s: is on a pactfs mount already, at %s", home->typed, home->mount.point);
    if (home->state != DIR_ORDINARY)
        return EXIT_SUCCESS;
    if (!strcmp(home->mount.path, home->mount.point))
        return cli_error(
            "%s: is a mount point, and so cannot be moved aside; adopt a directory in it",
            home->typed);
    if (home_check_outside_git(home))
        return EXIT_FAILURE;
    int err = mkdir(home->path, S_IRWXU) && errno != EEXIST ? -errno : device_sync_name(home->path);
    if (err)
        return cli_error("%s: cannot be made: %s; the image must lie beside the directory",
                         home->path, strerror(-err));
    return EXIT_SUCCESS;
}

/* Of an adoption that is under way. Leaves nothing in the home but the options. */
static int roll_back(struct home *home)
{
    if (home->state == DIR_UNMOUNTED && home_exchange(home, HOME_ORIGINAL))
        return EXIT_FAILURE;
    int err = stub_remove(home->fd, HOME_ORIGINAL);
    if (err)
        return cli_error("%s/" HOME_ORIGINAL ": cannot be removed: %s; see what is in there, and "
                         "move it away",
                         home->path, strerror(-err));
    host_names names;
    err = host_list(home->fd, &names);
    for (size_t i = 0; i < names.count; i++) /* see new_image.c */
        if (!strncmp(names.at[i], ".pactfs-partial-", strlen(".pactfs-partial-")))
            unlinkat(home->fd, names.at[i], 0);
    host_names_free(&names);
    return err || home_remove(home, HOME_IMAGE) || home_remove(home, HOME_PROBE) ||
           home_remove(home, HOME_ADOPTING);
}

static int check_vacant(struct job *job)
{
    const struct home *home = &job->home;
    host_names names;
    int err = host_list(home->fd, &names);
    bool is_vacant = !err && names.count == home_has(home, HOME_OPTIONS);
    host_names_free(&names);
    if (!is_vacant)
        return cli_error("%s: is left from another directory of that name, and may hold its only "
                         "copy; move it away, or have 'pactfs mount' mount it on an empty one",
                         home->path);
    struct stat st;
    job->keeps_options =
        !job->has_options && !fstatat(home->fd, HOME_OPTIONS, &st, 0) && st.st_size > 0;
    char *text = job->keeps_options ? home_read_options(home) : NULL;
    if (text)
        free(home_join_options(home, job->syntax, text));
    free(text);
    return job->keeps_options && !text;
}

/* What the user gave comes last, and prevails. */
static int write_options(const struct job *job, const struct privileges *needed)
{
    char *line = cli_format("%s%s%s\n", needed->setuid ? "setuid=yes," : "",
                            needed->devices ? "devices=yes," : "", job->options);
    int status = !job->keeps_options && home_write(&job->home, HOME_OPTIONS, line);
    free(line);
    return status;
}

static int refuse_if_used(const struct job *job, int dir, const char *path)
{
    return occupants_refuse(job->home.typed, &job->home.mount, path, 0) ||
           survey_confirm(dir, job->home.typed, &job->survey);
}

/* Only once the directory is out of the way can nobody find it and change it, so it looks twice. */
static int copy_and_switch(struct job *job, int dir)
{
    struct home *home = &job->home;
    struct privileges needed = {0};
    if (home_write(home, HOME_ADOPTING, "") || home_check_exchange(home) ||
        occupants_refuse(home->typed, &home->mount, home->mount.path, 0) ||
        survey_take(dir, home->typed, &job->survey) || losses_of_adopting(home, dir, &needed) ||
        home_check_room(home, job->survey.room) || write_options(job, &needed))
        return EXIT_FAILURE;
    if (copy_in(home, dir, &job->survey)) {
        survey_confirm(dir, home->typed, &job->survey); /* that may be why */
        return EXIT_FAILURE;
    }
    int err = stub_make(home->fd, HOME_ORIGINAL);
    if (err)
        return cli_error("%s: cannot be written: %s", home->path, strerror(-err));
    char *original = home_path_of(home, HOME_ORIGINAL);
    int status = refuse_if_used(job, dir, home->mount.path) || home_exchange(home, HOME_ORIGINAL) ||
                 refuse_if_used(job, dir, original) || home_remove(home, HOME_ADOPTING);
    free(original);
    return status;
}

static int start(struct job *job)
{
    const struct home *home = &job->home;
    if (job->at_login && unit_install(home))
        return EXIT_FAILURE;
    bool is_served = home->state == DIR_MOUNTED && !mount_entry_is_stale(&home->mount);
    return is_served ? EXIT_SUCCESS : serve_adopted(job->syntax, home, NULL, false);
}

/* A program of this job could write to the original while the mount was starting. */
static int finish(const struct job *job, int dir)
{
    const struct home *home = &job->home;
    bool has_changed = job->is_new && survey_confirm(dir, home->typed, &job->survey);
    original_cut_loose(home);
    if (has_changed)
        return cli_error("%s: adopted, but that change is only in %s/" HOME_ORIGINAL
                         "; copy it over",
                         home->typed, home->path);
    return EXIT_SUCCESS;
}

/* Once the image has been mounted, it may have what the original lacks. */
static bool may_roll_back(const struct home *home)
{
    struct home now;
    return !home_find(home->mount.path, &now) && now.state == home->state &&
           !home_write(home, HOME_ADOPTING, "");
}

static int adopt_open(struct job *job, int dir)
{
    struct home *home = &job->home;
    int status =
        dir < 0 ? cli_error("%s: %s", home->typed, strerror(errno)) : copy_and_switch(job, dir);
    job->is_new = !status;
    if (!status && !start(job))
        return finish(job, dir);
    if (job->is_new && job->at_login)
        unit_remove(home);
    if ((job->is_new && !may_roll_back(home)) || roll_back(home))
        return cli_error("%s: run 'pactfs adopt' on it again, to finish", home->typed);
    if (!job->keeps_options)
        home_remove(home, HOME_OPTIONS);
    rmdir(home->path);
    return cli_error("%s: not adopted; it is as it was", home->typed);
}

static int adopt_anew(struct job *job)
{
    if (check_vacant(job))
        return EXIT_FAILURE;
    int dir = open(job->home.mount.path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    int status = adopt_open(job, dir);
    if (dir >= 0)
        close(dir);
    return status;
}

static int adopt(struct job *job)
{
    struct home *home = &job->home;
    if (check_options(job) || (job->at_login && unit_check(home)) || make_home(home) ||
        home_open(home, true))
        return EXIT_FAILURE;
    if (home->state == DIR_ORDINARY && home_has(home, HOME_EJECTING))
        return cli_error("%s: its ejection is not finished; run 'pactfs eject' on it again",
                         home->typed);
    if (home_has(home, HOME_ADOPTING) &&
        (home->state == DIR_MOUNTED ? home_remove(home, HOME_ADOPTING) : roll_back(home)))
        return EXIT_FAILURE;
    if (home->state == DIR_ORDINARY)
        return adopt_anew(job);
    if (job->has_options)
        cli_note("%s: adopted already, so it keeps the options in %s/" HOME_OPTIONS, home->typed,
                 home->path);
    return start(job) || finish(job, -1);
}

static void print_report(const struct job *job, const char *image, const char *original,
                         const char *unit)
{
    const char *dir = job->home.mount.path;
    if (job->is_new)
        cli_line(stdout, "Adopted %s: %" PRIu64 " %s, %s", dir, job->survey.files,
                 job->survey.files == 1 ? "file" : "files",
                 cli_format_size(job->survey.bytes).text);
    else
        cli_line(stdout, "%s is adopted and mounted", dir);
    cli_line(stdout, "Its image is %s", image);
    char *word = command_line_word(unit ? unit : dir);
    if (unit)
        cli_line(stdout, "systemd mounts it from now on, by %s", word);
    else
        cli_line(stdout, "After a reboot, run: pactfs mount %s (or adopt it --at-login)", word);
    free(word);
    cli_line(stdout, "To make it an ordinary directory again, or to delete it, use 'pactfs eject'");
    if (!original)
        return;
    word = command_line_word(original);
    cli_line(stdout, "The original is kept. When you no longer want it, run: rm -rf %s", word);
    free(word);
}

static int report(const struct job *job)
{
    const struct home *home = &job->home;
    char *image = home_path_of(home, HOME_IMAGE);
    char *original = home_has(home, HOME_ORIGINAL) ? home_path_of(home, HOME_ORIGINAL) : NULL;
    char *unit = unit_path(home);
    const char *installed = unit && !access(unit, F_OK) ? unit : NULL;
    int status = EXIT_SUCCESS;
    if (job->json) {
        json_t *object = cli_must(json_object());
        cli_json_set_name(object, "directory", home->mount.path);
        cli_json_set_name(object, "image", image);
        cli_json_set_name_or_null(object, "original", original);
        cli_json_set_name_or_null(object, "unit", installed);
        cli_json_set_number_or_null(object, "files", job->survey.files, job->is_new);
        cli_json_set_number_or_null(object, "bytes", job->survey.bytes, job->is_new);
        status = cli_json_print(object);
    } else {
        print_report(job, image, original, installed);
    }
    free(image);
    free(original);
    free(unit);
    return status;
}

int command_adopt(int argc, char **argv)
{
    struct job job = {0};
    struct cli_strings lists = {0};
    const struct cli_option options[] = {
        {"at-login", 0, NULL, "have systemd mount it at each login; for root, at boot",
         .flag = &job.at_login},
        {"options", 'o', "LIST", "mount options to keep, after " OWN_OPTIONS, .values = &lists},
        CLI_JSON_OPTION(&job.json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "adopt",
        .operands = "DIR [--at-login] [-o OPTION,...] [--json]",
        .least = 1,
        .most = 1,
        .about =
            "Turn a directory into a pactfs mount, at the same path and with the same contents.\n"
            "The image and the original are kept beside it, in .NAME.pactfs. If this is cut\n"
            "off, run it again. 'pactfs eject' is the way back.",
        .example = "mkdir project\n"
                   "pactfs adopt project",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    job.syntax = &syntax;
    job.has_options = lists.list.count > 0;
    job.options = join_options(&lists);
    array_free(&lists.list);
    int err = home_find(argv[0], &job.home);
    int status = err ? cli_error("%s: %s", argv[0], strerror(-err)) : EXIT_SUCCESS;
    bool is_left_behind =
        !err && job.home.state != DIR_MOUNTED && working_dir_leave(job.home.mount.path);
    if (!status && !(status = adopt(&job) || report(&job)) && !fflush(stdout) && is_left_behind)
        working_dir_hint();
    home_close(&job.home);
    survey_free(&job.survey);
    free(job.options);
    return status;
}
