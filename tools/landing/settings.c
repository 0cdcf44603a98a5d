/* Merging a repository's settings by key. Each side adds sections at the end, so lines clash. */
#include "tools/landing/git.h"

/* Each key, with an array of its values. */
static json_t *read_settings(struct landing *l, const struct file *file, bool *is_readable)
{
    json_t *settings = cli_must(json_object());
    char *path = path_join(file->root->path, file->path);
    size_t size;
    int status;
    struct git git = {.may_fail = true, .status = &status, .size = &size};
    char *text = GIT(l, git, "config", "--file", path, "--list", "-z");
    for (char *key = text, *next; key < text + size; key = next) {
        next = key + strlen(key) + 1;
        char *value = key;
        strsep(&value, "\n");
        if (!path_set_has(settings, key))
            path_set_put(settings, key, json_array());
        json_array_append_new(json_object_get(settings, key),
                              json_string_nocheck(value ? value : "true"));
    }
    *is_readable &= !status;
    free(text);
    free(path);
    return settings;
}

static bool agree(const json_t *a, const json_t *b, const char *key)
{
    const json_t *in_a = json_object_get(a, key);
    const json_t *in_b = json_object_get(b, key);
    return in_a == in_b || json_equal(in_a, in_b);
}

static void write_key(struct landing *l, const char *path, const char *key, const json_t *values,
                      bool is_there)
{
    if (is_there)
        free(GIT(l, (struct git){0}, "config", "--file", path, "--unset-all", "--", key));
    for (size_t i = 0; i < json_array_size(values); i++)
        free(GIT(l, (struct git){0}, "config", "--file", path, "--add", "--", key,
                 json_string_value(json_array_get(values, i))));
}

char *settings_merge(struct landing *l, const struct file *base, const struct file *mine,
                     const struct file *theirs)
{
    bool is_merged = true;
    json_t *old = read_settings(l, base, &is_merged);
    json_t *own = read_settings(l, mine, &is_merged);
    json_t *present = read_settings(l, theirs, &is_merged);
    json_t *keys = cli_must(json_copy(own));
    json_object_update_missing(keys, old);
    char *name = landing_scratch_name(l);
    char *path = path_join(l->scratch.path, name);
    is_merged = is_merged && file_place(l, &l->scratch, name, theirs);
    path_set_each (key, keys) {
        if (agree(own, old, key) || agree(own, present, key))
            continue;
        is_merged &= agree(old, present, key);
        if (is_merged)
            write_key(l, path, key, json_object_get(own, key), path_set_has(present, key));
    }
    free(path);
    json_decref(keys);
    json_decref(present);
    json_decref(own);
    json_decref(old);
    if (!is_merged)
        free(name);
    return is_merged ? name : NULL;
}
