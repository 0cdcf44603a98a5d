/* Which of the transaction's changes the daemon cannot just replay. */
#include "pager/base/bytes.h"
#include "tools/changes/changes.h"
#include "tools/landing/state.h"

static bool is_of_dir(const json_t *change)
{
    return !strcmp(cli_json_text(change, "type"), "directory");
}

/* A rename counts as a removal and an addition, and that of a directory as many. */
void side_read_report(struct landing *l, struct side *side)
{
    const json_t *changes = changes_in(side->report);
    for (size_t i = 0; i < json_array_size(changes); i++) {
        const json_t *change = json_array_get(changes, i);
        char *path = cli_json_name(change, "path");
        char *from = cli_json_name(change, "from");
        bool exists = *cli_json_text(change, "status") != 'D';
        if (exists || !path_set_has(side->paths, path))
            path_set_put(side->paths, path, json_boolean(exists));
        if (*from && !path_set_has(side->paths, from))
            path_set_put(side->paths, from, json_false());
        if (*from && is_of_dir(change)) {
            bool is_whole = file_list_below(&l->base, from, side->paths, false);
            is_whole &= file_list_below(&side->root, path, side->paths, true);
            if (!is_whole && side == &l->mine && l->way != LANDING_FORCES) {
                errno = EACCES;
                landing_fail(l, path);
            }
        }
        free(from);
        free(path);
    }
    path_set_each (path, side->paths)
        path_set_add_parents(side->parents, path);
}

bool side_has_changed_database(const struct side *side, const char *path)
{
    static const char *const suffixes[] = {"", "-wal", "-journal"};
    const char *dash = strrchr(path, '-');
    bool has_suffix = dash && !strcmp(dash, "-shm"); /* which is rebuilt by whoever opens it */
    for (size_t i = 0; dash && i < COUNT_OF(suffixes); i++)
        has_suffix |= !strcmp(dash, suffixes[i]);
    int stem = (int)(has_suffix ? (size_t)(dash - path) : strlen(path));
    bool has_changed = false;
    for (size_t i = 0; i < COUNT_OF(suffixes); i++) {
        char *other = cli_format("%.*s%s", stem, path, suffixes[i]);
        has_changed |= strcmp(other, path) != 0 && path_set_has(side->paths, other);
        free(other);
    }
    return has_changed;
}

static bool has_reached(const struct side *side, const char *path)
{
    return path_set_has(side->paths, path) || path_set_has(side->parents, path);
}

static bool is_only_a_dir(struct landing *l, const struct side *side, const char *path)
{
    mode_t old = file_look(l, &l->base, path).st.st_mode;
    return S_ISDIR(file_look(l, &side->root, path).st.st_mode) && (!old || S_ISDIR(old));
}

/* A directory that both sides have takes what each puts into it. */
static void contest_overlaps(struct landing *l, const struct side *side, const struct side *other)
{
    path_set_each (path, side->paths)
        if ((has_reached(other, path) || side_has_changed_database(other, path)) &&
            !path_set_covers(l->spared, path) && !is_only_a_dir(l, side, path))
            path_set_add(l->contested, path);
}

static void contest_all(struct landing *l, json_t *paths)
{
    path_set_each (path, paths)
        path_set_add(l->contested, path);
}

/* The daemon replays a rename whole or not at all. Returns whether it has added a path. */
static bool contest_both_ends(struct landing *l)
{
    json_t *parents = cli_must(json_object());
    path_set_each (path, l->contested)
        path_set_add_parents(parents, path);
    path_set_each (path, l->spared)
        path_set_add_parents(parents, path);
    const json_t *changes = changes_in(l->mine.report);
    bool has_added = false;
    for (size_t i = 0; i < json_array_size(changes); i++) {
        char *ends[] = {cli_json_name(json_array_get(changes, i), "from"),
                        cli_json_name(json_array_get(changes, i), "path")};
        bool is_held = false;
        for (size_t j = 0; *ends[0] && j < 2; j++)
            is_held |= path_set_covers(l->contested, ends[j]) ||
                       path_set_covers(l->spared, ends[j]) || path_set_has(parents, ends[j]) ||
                       (l->way != LANDING_FORCES && has_reached(&l->theirs, ends[j]));
        for (size_t j = 0; j < 2; j++) {
            has_added |= is_held && path_set_add(l->contested, ends[j]);
            free(ends[j]);
        }
    }
    json_decref(parents);
    return has_added;
}

void landing_contest(struct landing *l)
{
    if (l->way != LANDING_FORCES) {
        contest_overlaps(l, &l->mine, &l->theirs);
        contest_overlaps(l, &l->theirs, &l->mine);
        landing_find_renames(l);
        contest_all(l, l->mine.origins);
        contest_all(l, l->theirs.origins);
    }
    path_set_each (path, l->refused) {
        char *own = cli_format("%s", path);
        while (!path_set_has(l->mine.paths, own) && path_go_up(own))
            continue;
        path_set_add(l->contested, own);
        free(own);
    }
    while (contest_both_ends(l))
        continue;
}

void landing_contest_the_missing(struct landing *l)
{
    const json_t *changes = changes_in(l->mine.report);
    for (size_t i = 0; l->way != LANDING_FORCES && i < json_array_size(changes); i++) {
        const json_t *change = json_array_get(changes, i);
        char *path = cli_json_name(change, "path");
        char *from = cli_json_name(change, "from");
        if (!path_set_has(l->landed, path) && (*from || !is_of_dir(change))) {
            path_set_add(l->contested, path);
            path_set_add(l->contested, *from ? from : path);
        }
        free(from);
        free(path);
    }
}
