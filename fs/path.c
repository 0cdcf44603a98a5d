#include "fs/path.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/entry.h"
#include "fs/session.h"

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

char *path_of(const struct overlay *sees, uint64_t ino, const char *name)
{
    reversed_path path = {0};
    struct ascent ascent = ascent_from(ino);
    int err = name && name[0] ? prepend(&path, name) : 0;
    while (!err && ascent.ino != ROOT_INO) {
        struct entry link;
        err = ascend(sees, &ascent, &link);
        if (!err)
            err = prepend(&path, link.name);
    }
    if (!err && !path.count)
        err = prepend(&path, ".");
    if (err) {
        array_free(&path);
        return NULL;
    }
    for (size_t i = 0, j = path.count - 1; i < j; i++, j--) {
        char c = path.at[i];
        path.at[i] = path.at[j];
        path.at[j] = c;
    }
    return path.at;
}

char *path_for_report(struct fs *fs, const struct txn *txn, uint64_t ino, const char *name)
{
    const struct session *session = session_find(fs, ino);
    struct overlay committed = fs_committed(fs);
    char *path = txn ? path_of(&txn->sees, ino, name) : NULL;
    if (!path)
        path = path_of(session ? &session->txn->sees : &committed, ino, name);
    if (!path && asprintf(&path, "(deleted inode %" PRIu64 ")", ino) < 0)
        return NULL;
    return path;
}
