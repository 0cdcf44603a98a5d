#include "tools/landing/path_set.h"

void path_set_put(json_t *map, const char *path, json_t *value)
{
    if (json_object_set_new_nocheck(map, path, value))
        cli_out_of_memory();
}

void path_set_put_text(json_t *map, const char *path, const char *text)
{
    path_set_put(map, path, json_string_nocheck(text));
}

bool path_set_add(json_t *set, const char *path)
{
    bool is_new = !path_set_has(set, path);
    if (is_new)
        path_set_put(set, path, json_true());
    return is_new;
}

bool path_go_up(char *path)
{
    char *slash = strrchr(path, '/');
    if (slash)
        *slash = '\0';
    return slash != NULL;
}

bool path_set_covers(const json_t *set, const char *path)
{
    char *top = cli_format("%s", path);
    bool has;
    while (!(has = path_set_has(set, top)) && path_go_up(top))
        continue;
    free(top);
    return has;
}

void path_set_add_parents(json_t *set, const char *path)
{
    char *top = cli_format("%s", path);
    while (path_go_up(top) && path_set_add(set, top))
        continue;
    free(top);
}

static int by_text(const void *a, const void *b)
{
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

struct cli_strings path_set_list(json_t *set)
{
    struct cli_strings paths = {0};
    path_set_each (path, set)
        cli_strings_add(&paths, path);
    if (paths.list.count)
        qsort(paths.list.at, paths.list.count, sizeof(*paths.list.at), by_text);
    return paths;
}

char *path_join(const char *dir, const char *name)
{
    return cli_format("%s%s%s", dir, *dir ? "/" : "", name);
}
