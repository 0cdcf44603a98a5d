#include "tools/mounts/scratch.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/mounts/subtree.h"

/* Each takes a mount. A directory with more stays read-only. */
#define ENTRIES_MAX 2000

struct place {
    const char *variable; /* names the directory, if it is set; or NULL */
    const char *usual;    /* otherwise; from the home directory, unless it is absolute; or NULL */
    bool is_cache;
    bool is_needed; /* programs fail without it, so the variable is set if need be */
};

static const struct place places[] = {
    {NULL, "/tmp"},
    {NULL, "/var/tmp"},
    {NULL, "/dev/shm"},
    {"XDG_RUNTIME_DIR", NULL},
    {"TMPDIR", "/tmp", .is_needed = true},
    {"XDG_CACHE_HOME", ".cache", .is_cache = true, .is_needed = true},
    {"npm_config_cache", ".npm", .is_cache = true, .is_needed = true},
    {"PIP_CACHE_DIR", NULL, .is_cache = true},
    {"CCACHE_DIR", ".ccache", .is_cache = true},
    {"GOCACHE", NULL, .is_cache = true},
    {"GOMODCACHE", "go/pkg/mod", .is_cache = true},
    {NULL, ".cargo/registry", .is_cache = true},
    {NULL, ".cargo/git", .is_cache = true},
    {NULL, ".m2/repository", .is_cache = true},
};

struct scratch {
    const struct child_plan *plan;
    char spare[PATH_MAX]; /* the first directory that got a tmpfs; or "" */
};

static bool is_entry(const struct dirent *entry)
{
    return strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0;
}

static bool is_crowded(DIR *dir)
{
    size_t count = 0;
    for (const struct dirent *entry; count <= ENTRIES_MAX && (entry = readdir(dir));)
        count += is_entry(entry);
    rewinddir(dir);
    return count > ENTRIES_MAX;
}

/* stat() is the last resort, since it would wait for a hung mount. */
static unsigned type_of(int dir, const struct dirent *entry)
{
    struct stat st;
    if (entry->d_type != DT_UNKNOWN || fstatat(dir, entry->d_name, &st, AT_SYMLINK_NOFOLLOW))
        return entry->d_type;
    return IFTODT(st.st_mode);
}

static int show_entry(int old, int top, const struct dirent *entry)
{
    const char *name = entry->d_name;
    unsigned type = type_of(old, entry);
    if (type == DT_LNK) {
        char target[PATH_MAX] = "";
        return readlinkat(old, name, target, sizeof(target) - 1) < 0 || symlinkat(target, top, name)
                   ? -errno
                   : 0;
    }
    if (type == DT_DIR ? mkdirat(top, name, 0) : mknodat(top, name, S_IFREG, 0))
        return -errno;
    int err = subtree_attach(subtree_copy(old, name), top, name);
    if (err)
        unlinkat(top, name, type == DT_DIR ? AT_REMOVEDIR : 0);
    return err;
}

/* An entry that is gone or replaced meanwhile, or that this user cannot reach, is not missed. */
static int show_entries(DIR *old, int top)
{
    for (const struct dirent *entry; (entry = readdir(old));) {
        int err = is_entry(entry) ? show_entry(dirfd(old), top, entry) : 0;
        if (err == -ENOSPC || err == -ENOMEM || err == -EMFILE)
            return err;
    }
    return 0;
}

/* Its layers lie in `top`, the tmpfs that it covers. */
static bool lay_overlay(const char *path, int old, int top, mode_t mode)
{
    char *options = cli_format("userxattr,lowerdir=/proc/self/fd/%d,upperdir=/proc/self/fd/%d/"
                               ".upper,workdir=/proc/self/fd/%d/.work",
                               old, top, top);
    bool is_laid = !mkdirat(top, ".upper", 0) && !fchmodat(top, ".upper", mode, 0) &&
                   !mkdirat(top, ".work", S_IRWXU) &&
                   !mount("scratch", path, "overlay", MS_NOSUID | MS_NODEV, options);
    free(options);
    return is_laid;
}

static int cover_with_tmpfs(const char *path, DIR *old, bool is_cache)
{
    struct stat st;
    if (fstat(dirfd(old), &st) || mount("scratch", path, "tmpfs", MS_NOSUID | MS_NODEV, NULL))
        return -errno;
    int top = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (top < 0)
        return -errno;
    mode_t mode = (st.st_mode & ALLPERMS) | S_IRWXU;
    int err = fchmod(top, mode) ? -errno : 0;
    if (!err && !(is_cache && lay_overlay(path, dirfd(old), top, mode)))
        err = show_entries(old, top);
    close(top);
    return err;
}

/* One that is writable lies in scratch space already. */
static int cover(struct scratch *scratch, const char *path, bool is_cache)
{
    DIR *old = strcmp(path, "/") != 0 && access(path, W_OK) ? opendir(path) : NULL;
    if (!old)
        return 0;
    bool is_left = !is_cache && is_crowded(old);
    int err = is_left ? 0 : cover_with_tmpfs(path, old, is_cache);
    if (!is_left && !*scratch->spare)
        snprintf(scratch->spare, sizeof(scratch->spare), "%s", path);
    closedir(old);
    return err;
}

/* Open to all, as /tmp is, since root's command may change its user. */
static int redirect(const struct scratch *scratch, const char *variable)
{
    if (!*scratch->spare)
        return 0;
    char *path = cli_format("%s/run.XXXXXX", scratch->spare);
    bool is_set =
        mkdtemp(path) && !chmod(path, S_ISVTX | ACCESSPERMS) && !setenv(variable, path, 1);
    int err = is_set ? 0 : -errno;
    free(path);
    return err;
}

static const char *absolute_value(const char *variable)
{
    const char *value = variable ? getenv(variable) : NULL;
    return value && *value == '/' ? value : NULL;
}

/* Resolved if it exists. To free; or NULL. */
static char *locate(const struct place *place)
{
    const char *given = absolute_value(place->variable);
    const char *path = given ? given : place->usual;
    const char *home = absolute_value("HOME");
    if (!path || (*path != '/' && !home))
        return NULL;
    char *whole = *path == '/' ? cli_format("%s", path) : cli_format("%s/%s", home, path);
    char *real = realpath(whole, NULL);
    free(real ? whole : NULL);
    return real ? real : whole;
}

static bool provide(struct scratch *scratch, const struct place *place)
{
    const struct child_plan *plan = scratch->plan;
    char *path = locate(place);
    int err = 0;
    if (path && !mount_entry_below(plan->mount, path) && !outside_allows(plan->outside, path)) {
        /* An overlay would hide the tree's mount. */
        err = cover(scratch, path, place->is_cache && !path_below(path, plan->mount->point));
        /* Programs come back to their own directories in /tmp, which are read-only now. */
        bool is_shared = !place->is_cache && !absolute_value(place->variable);
        if (!err && place->is_needed && (is_shared || access(path, W_OK)))
            err = redirect(scratch, place->variable);
    }
    if (err)
        cli_error("%s: cannot be given scratch space: %s; --allow opens it as it is", path,
                  strerror(-err));
    free(path);
    return !err;
}

bool scratch_provide(const struct child_plan *plan)
{
    struct scratch scratch = {plan};
    for (size_t i = 0; i < COUNT_OF(places); i++)
        if (!provide(&scratch, &places[i]))
            return false;
    return true;
}
