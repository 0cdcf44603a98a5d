#include "tools/mounts/outside.h"

#include <fcntl.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tools/mounts/database.h"
#include "tools/mounts/paths.h"

static void add(struct outside *outside, const char *below, bool is_mount)
{
    if (array_push(&outside->paths, (struct outside_path){cli_format("%s", below), is_mount}))
        cli_out_of_memory();
}

struct finding {
    const struct mount_entry *mount;
    struct outside *outside;
};

static void add_mount(void *context, const struct mount_entry *inner)
{
    const struct finding *finding = context;
    const char *below = mount_entry_below(finding->mount, inner->point);
    if (below && *below && !path_below("/" PACTFS_CONTROL_DIR, below))
        add(finding->outside, below, true);
}

/* A file that is being created is in no view, so there would be nothing to bind it onto. */
static void commit_if_new(const struct mount_entry *mount, const char *path, const char *below)
{
    struct pactfs_options options = {PACTFS_READ_ONLY, PACTFS_SNAPSHOT, .label = "run --outside"};
    struct pactfs_txn *txn;
    int view = pactfs_begin(mount->point, &options, &txn);
    bool is_new = view >= 0 && faccessat(view, below + 1, F_OK, 0) && errno == ENOENT;
    pactfs_close(txn);
    int fd = is_new ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    if (fd >= 0) {
        fsync(fd);
        close(fd);
    }
}

/* As for --lock, a relative path that does not lead into the mount from here is taken from DIR. */
static char *resolve(const struct mount_entry *mount, const char *typed)
{
    char *path = realpath(typed, NULL);
    if ((path && mount_entry_below(mount, path)) || *typed == '/')
        return path;
    char *from_dir = cli_format("%s/%s", mount->path, typed);
    char *other = realpath(from_dir, NULL);
    free(from_dir);
    free(other ? path : NULL);
    return other ? other : path;
}

static bool add_typed(const struct mount_entry *mount, const char *typed, struct outside *outside)
{
    char *path = resolve(mount, typed);
    if (!path)
        return !cli_error("%s: cannot be left outside: %s; make it first, with mkdir or touch",
                          typed, strerror(errno));
    const char *below = mount_entry_below(mount, path);
    bool refused = below && (!*below || path_below("/" PACTFS_CONTROL_DIR, below));
    if (refused) {
        cli_error("%s: cannot be left outside; name a file or a directory within the mount", typed);
    } else if (below && !outside_has(outside, below)) {
        commit_if_new(mount, path, below);
        add(outside, below, false);
    }
    cli_strings_add(&outside->allowed, path);
    return !refused;
}

static bool add_allowed(const struct mount_entry *mount, const char *typed, struct outside *outside)
{
    char *path = realpath(typed, NULL);
    if (!path)
        return !cli_error("%s: cannot be allowed: %s; make it first, or allow its directory", typed,
                          strerror(errno));
    cli_strings_add(&outside->allowed, path);
    const char *below = mount_entry_below(mount, path);
    if (below && !outside_has(outside, below))
        return !cli_error("%s: is in the transaction, where the command may write anyway; "
                          "--outside leaves it out",
                          typed);
    return true;
}

/* The list serves every run, so what does not exist just now is passed over. */
static bool add_listed(const struct mount_entry *mount, struct outside *outside)
{
    struct cli_strings listed = {0};
    bool is_added = image_place_read_allowed(&outside->image, mount, &listed);
    for (size_t i = 0; is_added && i < listed.list.count; i++)
        if (!access(listed.list.at[i], F_OK) && !add_typed(mount, listed.list.at[i], outside))
            is_added = !cli_error("the file 'allow' in %s lists that path", outside->image.path);
    paths_free(&listed);
    return is_added;
}

/* Only the directory will do for a database, since its journal comes and goes beside it. */
static char *advise_for_database(const struct mount_entry *mount, const char *path)
{
    int length = (int)(strrchr(path, '/') - path);
    if ((size_t)length <= strlen(mount->point))
        return cli_format("move the database into a directory of its own, and leave that out with "
                          "--outside");
    return cli_format("leave the database's directory out with --outside '%.*s'", length, path);
}

char *outside_advise(const struct mount_entry *mount, const char *path)
{
    char *whole = cli_format("%s/%s", mount->point, path);
    char *advice = NULL;
    if (database_has_file(whole))
        advice = advise_for_database(mount, whole);
    else if (*path && strcmp(path, ".") != 0 && !access(whole, F_OK))
        advice = cli_format("leave it out of the transaction with --outside '%s'", whole);
    free(whole);
    return advice;
}

/* With its journal inside a run that aborts, a database would be left half written. */
static bool parts_database(const struct mount_entry *mount, const struct outside *outside,
                           const char *below)
{
    char *dir = cli_format("%.*s", (int)(strrchr(below, '/') - below), below);
    char *path = cli_format("%s%s", mount->point, below);
    bool parts = !outside_has(outside, dir) && database_has_file(path);
    char *advice = parts ? advise_for_database(mount, path) : NULL;
    if (parts)
        cli_error("%s: cannot be left outside alone, since a database and its journals must stay "
                  "together; %s",
                  path, advice);
    free(advice);
    free(path);
    free(dir);
    return parts;
}

bool outside_prepare(const struct mount_entry *mount, const struct outside_options *options,
                     struct outside *outside)
{
    outside->image = image_place_find(mount);
    if (!mount->is_alone &&
        mount_table_each_inside(mount, add_mount, &(struct finding){mount, outside}))
        return false;
    size_t mounts = outside->paths.count;
    if (!add_listed(mount, outside))
        return false;
    for (size_t i = 0; i < options->left_out.list.count; i++)
        if (!add_typed(mount, options->left_out.list.at[i], outside))
            return false;
    for (size_t i = 0; i < options->allowed.list.count; i++)
        if (!add_allowed(mount, options->allowed.list.at[i], outside))
            return false;
    for (size_t i = mounts; i < outside->paths.count; i++)
        if (parts_database(mount, outside, outside->paths.at[i].below))
            return false;
    return true;
}

void outside_free(struct outside *outside)
{
    for (size_t i = 0; i < outside->paths.count; i++)
        free(outside->paths.at[i].below);
    array_free(&outside->paths);
    paths_free(&outside->allowed);
    free(outside->image.path);
}

/* A mount that this user cannot reach outside is not missed inside. */
int outside_bind(const struct outside *outside, const struct mount_entry *entry, const char *view,
                 const char **failed)
{
    for (size_t i = 0; i < outside->paths.count; i++) {
        const struct outside_path *path = &outside->paths.at[i];
        char *from = cli_format("%s%s", entry->point, path->below);
        char *onto = cli_format("%s%s", view, path->below);
        int err = mount(from, onto, NULL, MS_BIND | MS_REC, NULL) ? errno : 0;
        free(onto);
        free(from);
        *failed = path->below;
        if (err && !(path->is_mount && (err == EACCES || err == ENOENT)))
            return err;
    }
    *failed = NULL;
    return 0;
}

bool outside_has(const struct outside *outside, const char *below)
{
    for (size_t i = 0; i < outside->paths.count; i++)
        if (path_below(outside->paths.at[i].below, below))
            return true;
    return false;
}

bool outside_allows(const struct outside *outside, const char *path)
{
    for (size_t i = 0; i < outside->allowed.list.count; i++)
        if (path_below(outside->allowed.list.at[i], path))
            return true;
    return false;
}
