#include "fs/views/selection.h"

#include "fs/records/entry.h"
#include "fs/records/version.h"

/* About what malloc and the array take for a path, beside its bytes. */
#define OVERHEAD 32

int selection_add(struct selection *selection, struct string_row paths)
{
    const char *path = paths.first;
    int err = array_reserve(&selection->paths, paths.count);
    selection->is_sorted = false;
    for (size_t i = 0; !err && i < paths.count; i++, path += strlen(path) + 1) {
        selection->bytes += strlen(path) + OVERHEAD;
        char *copy = selection->bytes > SELECTION_BYTES_MAX ? NULL : strdup(path);
        if (!copy)
            return selection->bytes > SELECTION_BYTES_MAX ? -E2BIG : -ENOMEM;
        selection->paths.at[selection->paths.count++] = copy;
    }
    return err;
}

void selection_clear(struct selection *selection)
{
    for (size_t i = 0; i < selection->paths.count; i++)
        free(selection->paths.at[i]);
    array_free(&selection->paths);
    *selection = (struct selection){0};
}

static int by_text(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

struct prefix {
    const char *text;
    size_t length;
};

static int compare_prefix(const void *wanted, const void *member)
{
    const struct prefix *prefix = wanted;
    const char *path = *(char *const *)member;
    int order = strncmp(prefix->text, path, prefix->length);
    return order || !path[prefix->length] ? order : -1;
}

static bool has(const struct selection *selection, struct prefix prefix)
{
    return bsearch(&prefix, selection->paths.at, selection->paths.count, sizeof(char *),
                   compare_prefix);
}

bool selection_lists(struct selection *selection, const char *path)
{
    if (!selection->paths.count)
        return false;
    if (!selection->is_sorted)
        qsort(selection->paths.at, selection->paths.count, sizeof(char *), by_text);
    selection->is_sorted = true;
    for (const char *slash = path; (slash = strchr(slash, '/')); slash++)
        if (has(selection, (struct prefix){path, (size_t)(slash - path)}))
            return true;
    return has(selection, (struct prefix){path, strlen(path)}) ||
           has(selection, (struct prefix){".", 1});
}

bool selection_reaches_below(const struct selection *selection, const char *path)
{
    for (size_t i = 0; i < selection->paths.count; i++)
        if (path_is_within(selection->paths.at[i], path))
            return true;
    return false;
}

int selection_lists_link(struct selection *selection, const struct fs *fs,
                         const struct overlay *sees, const struct entry *link)
{
    struct inode dir;
    int result = version_has(sees, link->dir, &dir);
    if (result <= 0)
        return result;
    char *path = path_in_full(fs, sees, link->dir, link->name);
    result = path ? selection_lists(selection, path) : -EIO;
    free(path);
    return result;
}

int selection_lists_inode(struct selection *selection, const struct fs *fs,
                          const struct overlay *sees, uint64_t ino)
{
    struct entry link;
    int result;
    if (ino == ROOT_INO || !selection->paths.count)
        return selection_lists(selection, ".");
    for (uint64_t position = 0; !(result = link_seek(sees, ino, &position, &link)) &&
                                !(result = selection_lists_link(selection, fs, sees, &link));)
        continue;
    return result == -ENOENT ? 0 : result;
}
