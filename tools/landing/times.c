/*
 * The times that a landing leaves. Each side has built without the other's changes, so to make(1)
 * those must be newer. The transaction's files get the present time anyway, which leaves the files
 * that others have changed.
 */
#include <fcntl.h>

#include "pager/base/clock.h"
#include "tools/landing/state.h"

static int64_t nanoseconds_of(struct timespec time)
{
    return time.tv_sec * (int64_t)SECOND + time.tv_nsec;
}

/* Only a file's owner can, and then a build may be missed, as after a checkout by git. */
static void set_time(struct landing *l, const char *path, struct timespec mtime)
{
    if (S_ISREG(file_look(l, &l->result, path).st.st_mode))
        utimensat(l->result.fd, path, (struct timespec[]){{.tv_nsec = UTIME_OMIT}, mtime},
                  AT_SYMLINK_NOFOLLOW);
}

static bool is_source(struct landing *l, const char *path)
{
    return !path_is_in_git(path) && !landing_ignores(l, path);
}

/* INT64_MAX if others have written no source. */
static int64_t find_first_edit(struct landing *l)
{
    int64_t first = INT64_MAX;
    path_set_each (path, l->theirs.paths) {
        if (!json_is_true(json_object_get(l->theirs.paths, path)) || !is_source(l, path))
            continue;
        struct stat st = file_look(l, &l->theirs.root, path).st;
        if (S_ISREG(st.st_mode) && st.st_mtime >= (time_t)cli_json_number(l->reads, "since") &&
            st.st_mtime <= time(NULL) + 1 && nanoseconds_of(st.st_mtim) < first)
            first = nanoseconds_of(st.st_mtim);
    }
    return first;
}

/* What git ignores is taken to have been built. */
static void age_products(struct landing *l)
{
    int64_t first_edit = 0;
    path_set_each (path, l->landed) {
        if (path_is_in_git(path) || !landing_ignores(l, path))
            continue;
        first_edit = first_edit ? first_edit : find_first_edit(l);
        int64_t time = first_edit;
        if (json_is_true(json_object_get(l->landed, path))) {
            int64_t present = nanoseconds_of(file_look(l, &l->theirs.root, path).st.st_mtim);
            time = present > 0 && present < time ? present : time;
        }
        if (time-- != INT64_MAX)
            set_time(l, path, (struct timespec){time / (int64_t)SECOND, time % (int64_t)SECOND});
    }
}

/* Inside the transaction, the files of others can be made newer without anybody's seeing it. */
static void renew_inputs(struct landing *l)
{
    path_set_each (path, l->theirs.paths) {
        struct stat base = file_look(l, &l->base, path).st;
        struct stat present = file_look(l, &l->theirs.root, path).st;
        bool was_renewed = nanoseconds_of(base.st_ctim) == nanoseconds_of(present.st_mtim) &&
                           nanoseconds_of(base.st_mtim) > nanoseconds_of(base.st_ctim);
        if (was_renewed && !path_set_has(l->landed, path))
            set_time(l, path, (struct timespec){.tv_nsec = UTIME_NOW});
    }
    const json_t *files = json_object_get(l->reads, "files");
    for (size_t i = 0; i < json_array_size(files); i++) {
        char *path = cli_json_name(json_array_get(files, i), "path");
        if (json_is_true(json_object_get(json_array_get(files, i), "contents")) &&
            !path_set_has(l->landed, path) && is_source(l, path))
            set_time(l, path, (struct timespec){.tv_nsec = UTIME_NOW});
        free(path);
    }
}

void landing_date(struct landing *l)
{
    if (l->way != LANDING_FORCES && json_object_size(l->theirs.paths))
        age_products(l);
    if (l->way == LANDING_UPDATES)
        renew_inputs(l);
}
