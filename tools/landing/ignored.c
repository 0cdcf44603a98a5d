/* Asking git which of the changed files it ignores. */
#include "tools/landing/git.h"

/* Cuts the path down to the top of the nearest checkout above it. Returns false if there is none.
 */
static bool find_checkout(struct landing *l, const struct side *side, json_t *tops, char *path)
{
    for (bool has_parent = true; has_parent;) {
        if (!(has_parent = path_go_up(path)))
            *path = '\0';
        if (!path_set_has(tops, path)) {
            char *head = path_join(path, ".git/HEAD");
            char *link = path_join(path, ".git");
            path_set_put(tops, path,
                         json_boolean(file_look(l, &side->root, head).st.st_mode ||
                                      S_ISREG(file_look(l, &side->root, link).st.st_mode)));
            free(link);
            free(head);
        }
        if (json_is_true(json_object_get(tops, path)))
            return true;
    }
    return false;
}

/* A checkout in which git fails, as one whose repository has gone, ignores nothing. */
static void ask(struct landing *l, struct side *side, const char *top, json_t *paths)
{
    struct git git = {0};
    char *input;
    FILE *stream = cli_must(open_memstream(&input, &git.input_size));
    path_set_each (path, paths)
        fprintf(stream, "./%s%c", path + strlen(top) + (*top != '\0'), '\0');
    fclose(stream);
    char *tree = path_join(side->root.path, top);
    char *dir = path_join(tree, ".git");
    size_t size;
    git = (struct git){dir, tree, .input = input, git.input_size, .may_fail = true, .size = &size};
    char *output = GIT(l, git, "check-ignore", "-z", "--stdin");
    for (const char *name = output; name < output + size; name += strlen(name) + 1) {
        char *path = path_join(top, name + strlen("./"));
        path_set_add(side->ignored, path);
        free(path);
    }
    free(output);
    free(dir);
    free(tree);
    free(input);
}

static void find_ignored(struct landing *l, struct side *side)
{
    json_t *tops = cli_must(json_object());
    json_t *by_checkout = cli_must(json_object());
    side->ignored = cli_must(json_object());
    path_set_each (path, side->paths) {
        char *top = cli_format("%s", path);
        if (json_is_true(json_object_get(side->paths, path)) && !path_is_in_git(path) &&
            find_checkout(l, side, tops, top)) {
            if (!path_set_has(by_checkout, top))
                path_set_put(by_checkout, top, json_object());
            path_set_add(json_object_get(by_checkout, top), path);
        }
        free(top);
    }
    path_set_each (top, by_checkout)
        ask(l, side, top, json_object_get(by_checkout, top));
    json_decref(by_checkout);
    json_decref(tops);
}

bool landing_ignores(struct landing *l, const char *path)
{
    struct side *sides[] = {&l->mine, &l->theirs};
    bool is_ignored = false;
    for (size_t i = 0; i < 2; i++) {
        if (!json_is_true(json_object_get(sides[i]->paths, path)))
            continue;
        if (!sides[i]->ignored)
            find_ignored(l, sides[i]);
        if (!(is_ignored = path_set_has(sides[i]->ignored, path)))
            break;
    }
    return is_ignored;
}
