#include "fs/views/path.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/records/entry.h"
#include "fs/records/place.h"
#include "fs/views/session.h"

/* Built from its end, as the climb finds the names, and so kept backwards. */
typedef ARRAY(char) reversed_path;

static int prepend(reversed_path *path, const char *name)
{
    size_t length = strlen(name);
    if (array_reserve(path, length + 2))
        return -ENOMEM;
    if (path->count)
        path->at[path->count++] = '/';
    while (length)
        path->at[path->count++] = name[--length];
    path->at[path->count] = '\0';
    return 0;
}

static const struct onlooker all_seeing = {.sees_all = true};

struct climb {
    const struct fs *fs;
    const struct overlay *sees;
    const struct onlooker *who;
    struct path_landmark landmark;
    reversed_path path;
    bool whole;
};

/* A hidden name hides all below it. */
static int add_name(struct climb *climb, uint64_t dir, const char *name)
{
    if (visible_name(climb->fs, climb->sees, climb->who, dir, name))
        return prepend(&climb->path, name);
    climb->path.count = 0;
    climb->whole = false;
    return prepend(&climb->path, HIDDEN_NAME);
}

static char *climb_from(struct climb *climb, uint64_t ino, const char *name)
{
    reversed_path *path = &climb->path;
    *path = (reversed_path){0};
    climb->whole = true;
    struct ascent ascent = ascent_from(ino);
    int err = name && name[0] ? add_name(climb, ino, name) : 0;
    while (!err && ascent.ino != ROOT_INO) {
        if (climb->landmark.path && ascent.ino == climb->landmark.dir) {
            err = prepend(path, climb->landmark.path);
            break;
        }
        struct entry link;
        err = ascend(climb->sees, &ascent, &link);
        if (!err)
            err = add_name(climb, link.dir, link.name);
    }
    if (!err && !path->count)
        err = prepend(path, ".");
    if (err) {
        array_free(path);
        return NULL;
    }
    for (size_t i = 0, j = path->count - 1; i < j; i++, j--) {
        char c = path->at[i];
        path->at[i] = path->at[j];
        path->at[j] = c;
    }
    return path->at;
}

/* The first of the inode's names that can be shown whole, or NULL. */
static char *choose_name(struct climb *climb, uint64_t ino, bool only_used)
{
    struct entry link;
    for (uint64_t position = 0; !link_seek(climb->sees, ino, &position, &link);) {
        if (only_used && !visible_was_used(climb->fs, climb->who, link.dir, link.name))
            continue;
        char *path = climb_from(climb, link.dir, link.name);
        if (climb->whole)
            return path;
        free(path);
    }
    return NULL;
}

char *path_as_seen(const struct fs *fs, const struct overlay *sees, const struct onlooker *who,
                   uint64_t ino, const char *name, bool *whole)
{
    struct climb climb = {fs, sees, who};
    bool may_choose = !who->sees_all && !(name && name[0]);
    char *path = may_choose ? choose_name(&climb, ino, true) : NULL;
    if (!path && may_choose)
        path = choose_name(&climb, ino, false);
    if (!path)
        path = climb_from(&climb, ino, name);
    if (whole)
        *whole = climb.whole;
    return path;
}

char *path_by_landmark(const struct fs *fs, const struct overlay *sees, const struct onlooker *who,
                       const struct entry *link, struct path_landmark *landmark, bool *whole)
{
    struct climb climb = {fs, sees, who, *landmark};
    char *path = climb_from(&climb, link->dir, link->name);
    const char *slash = path && climb.whole ? strrchr(path, '/') : NULL;
    if (slash && link->dir != landmark->dir) {
        free(landmark->path);
        *landmark = (struct path_landmark){link->dir, strndup(path, (size_t)(slash - path))};
    }
    if (whole)
        *whole = climb.whole;
    return path;
}

char *path_for_onlooker(struct fs *fs, const struct txn *txn, const struct onlooker *who,
                        uint64_t ino, const char *name)
{
    const struct session *session = session_find(fs, ino);
    struct overlay committed = fs_committed(fs);
    char *path = txn ? path_as_seen(fs, &txn->sees, who, ino, name, NULL) : NULL;
    if (!path)
        path = path_as_seen(fs, session ? &session->txn->sees : &committed, who, ino, name, NULL);
    if (!path && asprintf(&path, "(deleted inode %" PRIu64 ")", ino) < 0)
        return NULL;
    return path;
}

char *path_for_report(struct fs *fs, const struct txn *txn, uint64_t ino, const char *name)
{
    return path_for_onlooker(fs, txn, &all_seeing, ino, name);
}

char *path_in_full(const struct fs *fs, const struct overlay *sees, uint64_t ino, const char *name)
{
    return path_as_seen(fs, sees, &all_seeing, ino, name, NULL);
}

char *path_committed(struct fs *fs, uint64_t ino)
{
    struct overlay committed = fs_committed(fs);
    return path_in_full(fs, &committed, ino, NULL);
}

bool path_is_within(const char *path, const char *top)
{
    size_t length = strlen(top);
    return !strcmp(top, ".") ||
           (!strncmp(path, top, length) && (path[length] == '\0' || path[length] == '/'));
}

bool path_is_in_git_dir(const char *path)
{
    return path_is_within(path, ".git") || strstr(path, "/.git/");
}

int path_take_name(const char **path, char name[NAME_MAX + 1])
{
    size_t length;
    do {
        *path += strspn(*path, "/");
        length = strcspn(*path, "/");
        *path += length;
    } while (length == 1 && (*path)[-1] == '.');
    if (length > NAME_MAX)
        return -ENAMETOOLONG;
    memcpy(name, *path - length, length);
    name[length] = '\0';
    return 0;
}

int path_follow(const struct fs *fs, const struct overlay *sees, const char *path,
                struct reach *reach)
{
    char name[NAME_MAX + 1];
    struct place place;
    int err;
    *reach = (struct reach){{.ino = ROOT_INO, .mode = S_IFDIR}, path};
    while (!(err = path_take_name(&path, name)) && *name &&
           !(err = place_find_in(sees, fs->seed, reach->inode.ino, name, &place)) && place.exists)
        *reach = (struct reach){place.inode, path};
    if (!err && !*name)
        reach->rest = "";
    return err == -EIO || err == -ENOMEM ? err : 0;
}
