/* Sets of paths, and maps from them, as JSON objects whose keys need not be UTF-8. */
#pragma once

#include "tools/cli/cli.h"

/* Paths may be added meanwhile, and are visited too. */
#define path_set_each(path, set)                                                   \
    for (const char *(path) = json_object_iter_key(json_object_iter(set)); (path); \
         (path) = json_object_iter_key(json_object_iter_next(set, json_object_key_to_iter(path))))

static inline bool path_set_has(const json_t *set, const char *path)
{
    return json_object_get(set, path) != NULL;
}

/* NULL if the path has no text. */
static inline const char *path_set_text(const json_t *map, const char *path)
{
    return json_string_value(json_object_get(map, path));
}

/* The first takes the value over. The last returns whether the path is new. */
void path_set_put(json_t *map, const char *path, json_t *value);
void path_set_put_text(json_t *map, const char *path, const char *text);
bool path_set_add(json_t *set, const char *path);

/* Whether it has the path, or a directory above that. */
bool path_set_covers(const json_t *set, const char *path);

void path_set_add_parents(json_t *set, const char *path);

/* In order, so that a directory comes before what it holds. Free only the list. */
struct cli_strings path_set_list(json_t *set);

/* A string to free. An empty `dir` is the root. */
char *path_join(const char *dir, const char *name);

/* Cuts the last name off. Returns false if there is only one. */
bool path_go_up(char *path);
