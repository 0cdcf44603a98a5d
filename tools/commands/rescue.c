/* pactfs rescue: listing, applying and discarding the uncommitted work that a crash left. */
#include <fcntl.h>
#include <inttypes.h>
#include <time.h>
#include <unistd.h>

#include "tools/commands/commands.h"
#include "tools/lib/mount_point.h"
#include "tools/mounts/query.h"
#include "tools/mounts/transaction.h"

/* One name of a rescued file. */
struct item {
    json_t *json;
    char *path, *copy;
    bool chosen;
    bool by_copy; /* chosen as this very version */
};

struct job {
    struct mount_entry mount;
    const char *dir;
    bool force;
    ARRAY(struct item) items; /* oldest first */
};

/* What follows `top` in `path`, or NULL. Neither has a slash at an end, and "" is the root. */
static const char *below(const char *top, const char *path)
{
    size_t length = strlen(top);
    if (strncmp(path, top, length) != 0 || (length && path[length] && path[length] != '/'))
        return NULL;
    return path + length + (length && path[length]);
}

/* As realpath(), except that what does not exist is taken as it is written. To free. */
static char *resolve(const char *dir, const char *typed)
{
    char *path = cli_format("%s/%s/", *typed == '/' ? "" : dir, typed);
    char *resolved = cli_format("%s", "");
    for (char *rest = path, *name; (name = strsep(&rest, "/"));) {
        if (!*name || !strcmp(name, "."))
            continue;
        char *longer = cli_format("%s/%s", resolved, name);
        /* Whatever has the last name today, it is the name that is meant. */
        char *real = *rest || !strcmp(name, "..") ? realpath(longer, NULL) : NULL;
        free(resolved);
        resolved = cli_format("%s", real ? real + !real[1] : longer);
        free(real);
        free(longer);
    }
    free(path);
    return resolved;
}

static bool choose_under(struct job *job, const char *absolute)
{
    const char *path = mount_entry_below(&job->mount, absolute);
    if (!path)
        return false;
    path += *path == '/';
    const char *copy = below(PACTFS_RESCUED_DIR, path);
    bool any = false;
    for (size_t i = 0; i < job->items.count; i++) {
        struct item *item = &job->items.at[i];
        bool by_path = !copy && below(path, item->path);
        if (!by_path && !below(copy ? copy : path, item->copy))
            continue;
        item->by_copy |= !strcmp(copy ? copy : path, item->copy) && !by_path;
        item->chosen = any = true;
    }
    return any;
}

/* A relative path is tried from here, then from DIR, and then as the list shows it. */
static bool choose(struct job *job, const char *typed)
{
    char *here = realpath(".", NULL);
    const char *starts[] = {here ? here : job->mount.path, job->mount.path, job->mount.point};
    bool any = false;
    for (size_t i = 0; *typed && !any && i < sizeof(starts) / sizeof(*starts); i++) {
        char *absolute = resolve(starts[i], typed);
        any = choose_under(job, absolute);
        free(absolute);
    }
    free(here);
    if (!any)
        cli_error("%s: nothing is rescued there; 'pactfs rescue %s' lists what is", typed,
                  job->dir);
    return any;
}

struct date {
    char text[32];
};

static struct date date_of(const json_t *object, const char *key)
{
    struct date date = {"never"};
    time_t when = (time_t)cli_json_number(object, key);
    struct tm local;
    if (when && localtime_r(&when, &local))
        strftime(date.text, sizeof(date.text), "%F %T", &local);
    return date;
}

static int list(const struct job *job, bool json)
{
    json_t *array = cli_must(json_array());
    for (size_t i = 0; i < job->items.count; i++) {
        const struct item *item = &job->items.at[i];
        if (!item->chosen)
            continue;
        if (json_array_append(array, item->json))
            cli_out_of_memory();
        if (json)
            continue;
        if (json_array_size(array) == 1)
            printf("%-19s  %-19s  %10s  %-7s  %s\n", "SAVED", "EXPIRES", "SIZE", "STATE", "PATH");
        cli_print(stdout, "%-19s  %-19s  %10s  %-7s  %s", date_of(item->json, "saved").text,
                  date_of(item->json, "expires").text,
                  cli_format_size(cli_json_number(item->json, "size")).text,
                  cli_json_text(item->json, "state"), item->path);
        if (strcmp(item->path, item->copy) != 0)
            cli_print(stdout, " (kept as %s)", item->copy);
        putchar('\n');
    }
    if (json)
        return cli_json_print(cli_must(json_pack("{so}", "rescued", array)));
    json_decref(array);
    return EXIT_SUCCESS;
}

static int request(int fd, const struct item *item, struct pactfs_ioc_rescue request)
{
    request.version = PACTFS_IOCTL_VERSION;
    request.file = cli_json_number(item->json, "id");
    request.link = (uint32_t)cli_json_number(item->json, "link");
    int err = mount_point_check_writable(fd);
    return err || !ioctl(fd, PACTFS_IOC_RESCUE, &request) ? err : -errno;
}

static int explain(const struct job *job, const struct item *item, int err)
{
    const char *point = job->mount.point;
    switch (-err) {
    case EEXIST:
        return cli_error("%s: has changed since the crash; take what you need from "
                         "%s/" PACTFS_RESCUED_DIR "/%s, or add --force to replace it",
                         item->path, point, item->copy);
    case ETXTBSY:
        return cli_error("%s: is open for writing; stop the program that 'pactfs status' names, or "
                         "take what you need from %s/" PACTFS_RESCUED_DIR "/%s",
                         item->path, point, item->copy);
    case EISDIR:
    case ENOTDIR:
        return cli_error("%s: something of another kind is in the way; move that, or copy the file "
                         "from %s/" PACTFS_RESCUED_DIR "/%s",
                         item->path, point, item->copy);
    case EACCES:
        return cli_error("%s: permission denied; it is for those who could write the file, and "
                         "applying takes permission to write it now",
                         item->path);
    case EBUSY:
        return cli_error("%s: another command is applying it; see 'pactfs status'", item->path);
    case ENOENT:
        return cli_error("%s: has just been applied or discarded", item->path);
    default:
        return mount_error(job->dir, err);
    }
}

/* The names of one file follow each other, and it is dealt with under the first that is chosen. */
static void drop_other_names(struct job *job)
{
    uint64_t last = 0;
    for (size_t i = 0; i < job->items.count; i++) {
        struct item *item = &job->items.at[i];
        item->chosen &= cli_json_number(item->json, "id") != last;
        last = item->chosen ? cli_json_number(item->json, "id") : last;
    }
}

/* Of several versions of one path, that which was named as a copy wins, and else the newest. */
static void drop_other_versions(struct job *job)
{
    for (size_t i = job->items.count; i-- > 0;) {
        struct item *older = &job->items.at[i];
        bool stepped_aside = strcmp(older->path, older->copy) != 0;
        for (size_t j = i + 1; stepped_aside && older->chosen && j < job->items.count; j++) {
            struct item *newer = &job->items.at[j];
            if (!newer->chosen || strcmp(older->path, newer->path) != 0)
                continue;
            struct item *left = older->by_copy && !newer->by_copy ? newer : older;
            left->chosen = false;
            cli_note("%s: another version stays in " PACTFS_RESCUED_DIR "/%s", left->path,
                     left->copy);
        }
    }
}

static int discard(const struct job *job, int fd)
{
    int status = EXIT_SUCCESS;
    for (size_t i = 0; i < job->items.count; i++) {
        const struct item *item = &job->items.at[i];
        struct pactfs_ioc_rescue what = {.action = PACTFS_RESCUE_DISCARD};
        int err = item->chosen ? request(fd, item, what) : 0;
        if (err)
            status = explain(job, item, err);
    }
    int err = pactfs_sync(job->mount.point);
    return err ? mount_error(job->dir, err) : status;
}

/* Goes on after a refusal, so as to report all of them. */
static enum outcome apply_each(const struct job *job, int fd, struct pactfs_txn *txn)
{
    struct pactfs_ioc_rescue what = {
        .action = PACTFS_RESCUE_APPLY,
        .flags = job->force ? PACTFS_RESCUE_FORCE : 0,
        .id = pactfs_id(txn),
    };
    enum outcome outcome = OUTCOME_OK;
    for (size_t i = 0; i < job->items.count; i++) {
        const struct item *item = &job->items.at[i];
        int err = item->chosen ? request(fd, item, what) : 0;
        if (err == -EDEADLK || err == -ECANCELED)
            return transaction_check(txn) == OUTCOME_LOST ? OUTCOME_LOST : OUTCOME_FAILED;
        if (err) {
            explain(job, item, err);
            outcome = OUTCOME_FAILED;
        }
        if (err == -ENOSPC || err == -EIO)
            break;
    }
    if (outcome != OUTCOME_OK)
        cli_note("nothing was applied");
    return outcome;
}

static int apply(struct job *job, int fd)
{
    struct transaction_plan plan = {
        .dir = job->dir,
        .mount = job->mount,
        .root = job->mount.point,
        .options = {.isolation = PACTFS_REPEATABLE_READ, .label = "rescue --apply"},
    };
    struct pactfs_txn *txn;
    drop_other_versions(job);
    enum outcome outcome = transaction_begin(&plan, &txn);
    if (outcome == OUTCOME_OK)
        outcome = apply_each(job, fd, txn);
    if (outcome == OUTCOME_OK) {
        transaction_record(job->mount.point, txn,
                           job->force ? "pactfs rescue --apply --force" : "pactfs rescue --apply");
        outcome = transaction_commit(txn);
    }
    pactfs_close(txn);
    if (outcome == OUTCOME_OK)
        return EXIT_SUCCESS;
    return outcome == OUTCOME_LOST ? EXIT_CONFLICT : EXIT_FAILURE;
}

static int change(struct job *job, bool applying)
{
    int fd = open(job->mount.point, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return mount_error(job->dir, -errno);
    drop_other_names(job);
    int status = applying ? apply(job, fd) : discard(job, fd);
    close(fd);
    return status;
}

/* Returns the report that the items point into, or NULL after saying why not. */
static json_t *load(struct job *job)
{
    int err = mount_table_find(job->dir, &job->mount);
    if (!err && job->mount.is_pactfs && strcmp(job->mount.root, "/") != 0)
        err = below("/" PACTFS_CONTROL_DIR, job->mount.root) ? -EALREADY : -EXDEV;
    if (err) {
        mount_error(job->dir, err);
        return NULL;
    }
    json_t *report = mount_report(job->dir, PACTFS_QUERY_RESCUED);
    const json_t *array = json_object_get(report, "rescued");
    for (size_t i = 0; i < json_array_size(array); i++) {
        json_t *json = json_array_get(array, i);
        struct item item = {json, cli_json_name(json, "path"), cli_json_name(json, "copy")};
        if (array_push(&job->items, item))
            cli_out_of_memory();
    }
    return report;
}

static bool choose_all(struct job *job, char **paths)
{
    bool found = true;
    if (!*paths)
        choose_under(job, job->mount.path);
    for (; *paths; paths++)
        found &= choose(job, *paths);
    return found;
}

int command_rescue(int argc, char **argv)
{
    struct job job = {0};
    bool applying = false;
    bool discarding = false;
    bool json = false;
    const struct cli_option options[] = {
        {"apply", 0, NULL, "put the files in their places, all or none", .flag = &applying},
        {"force", 0, NULL, "even over what has changed since the crash", .flag = &job.force},
        {"discard", 0, NULL, "delete the rescued files", .flag = &discarding},
        CLI_JSON_OPTION(&json),
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "rescue",
        .operands = "[DIR [PATH...]] [--apply [--force] | --discard | --json]",
        .most = -1,
        .about = "List what files that were open for writing had not committed at a crash. Each\n"
                 "can be read at MOUNT/" PACTFS_RESCUED_DIR "/PATH. With no PATH, all below DIR "
                 "are meant.",
        .example = "pactfs rescue data\n"
                   "pactfs rescue data --apply",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    if (applying + discarding + json > 1)
        cli_usage(&syntax, "--apply, --discard and --json exclude each other");
    if (job.force && !applying)
        cli_usage(&syntax, "--force goes with --apply");
    job.dir = cli_dir(argv);
    json_t *report = load(&job);
    int status = EXIT_FAILURE;
    if (report && choose_all(&job, argv[0] ? argv + 1 : argv))
        status = applying || discarding ? change(&job, applying) : list(&job, json);
    if (!(argv[0] && argv[1]) && json_is_true(json_object_get(report, "incomplete")))
        status =
            cli_error("%s: there is more uncommitted work, which cannot be listed; the daemon's "
                      "log says whether to make room and mount again, or to run 'pactfs fsck'",
                      job.dir);
    for (size_t i = 0; i < job.items.count; i++) {
        free(job.items.at[i].path);
        free(job.items.at[i].copy);
    }
    array_free(&job.items);
    json_decref(report);
    return status;
}
