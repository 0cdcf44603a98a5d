/*
 * Finding where one side has moved the files that the other has changed. Git does that by their
 * contents, since an editor that saves a renamed file makes a new inode of it.
 */
#include "pager/base/bytes.h"
#include "tools/landing/git.h"

#define COMPARED_BYTES_MAX ((off_t)(64 * MIB))
/* Other removed files, which may have the better claim to a new one. */
#define BYSTANDERS_MAX 1000

static bool is_file(mode_t mode)
{
    return S_ISREG(mode) || S_ISLNK(mode);
}

/* Copies it below `dir`, if only the first of the two trees has a file there. */
static bool offer(struct landing *l, const char *dir, const char *path, const struct tree_root *in,
                  const struct tree_root *other)
{
    if (path_is_in_git(path) || landing_ignores(l, path))
        return false;
    struct file file = file_look(l, in, path);
    if (!is_file(file.st.st_mode) || !file.st.st_size || file.st.st_size > COMPARED_BYTES_MAX ||
        is_file(file_look(l, other, path).st.st_mode))
        return false;
    char *copy = path_join(dir, path);
    bool is_placed = file_place(l, &l->scratch, copy, &file);
    free(copy);
    return is_placed;
}

static void compare(struct landing *l, struct side *side, const struct side *other, const char *old,
                    const char *new)
{
    size_t size;
    char *output = GIT(l, ((struct git){.may_fail = true, .size = &size}), "diff", "--no-index",
                       "--find-renames", "--diff-filter=R", "--name-status", "-z", old, new);
    for (const char *at = output; at < output + size;) {
        const char *from = at + strlen(at) + 1 + strlen(old) + 1;
        const char *to = from + strlen(from) + 1 + strlen(new) + 1;
        if (path_set_has(other->paths, from)) {
            path_set_put_text(side->renames, from, to);
            path_set_put_text(side->origins, to, from);
        }
        at = to + strlen(to) + 1;
    }
    free(output);
}

static void find_renames(struct landing *l, struct side *side, const struct side *other)
{
    char *old = landing_scratch_name(l);
    char *new = landing_scratch_name(l);
    size_t sources = 0;
    size_t targets = 0;
    size_t bystanders = 0;
    path_set_each (path, l->contested)
        if (path_set_has(other->paths, path) && path_set_has(side->paths, path) &&
            !is_file(file_look(l, &side->root, path).st.st_mode))
            sources += offer(l, old, path, &l->base, &side->root);
    path_set_each (path, side->paths) {
        if (sources && json_is_true(json_object_get(side->paths, path)))
            targets += offer(l, new, path, &side->root, &l->base);
        else if (sources && !path_set_has(other->paths, path) && bystanders < BYSTANDERS_MAX)
            bystanders += offer(l, old, path, &l->base, &side->root);
    }
    if (targets)
        compare(l, side, other, old, new);
    free(new);
    free(old);
}

void landing_find_renames(struct landing *l)
{
    find_renames(l, &l->mine, &l->theirs);
    find_renames(l, &l->theirs, &l->mine);
}
