/* The attempts at a landing, and what the user is told. */
#include <fcntl.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/changes/comparison.h"
#include "tools/changes/merge.h"
#include "tools/landing/state.h"
#include "tools/mounts/notices.h"
#include "tools/mounts/paths.h"

/* An attempt loses to each landing that overtakes it, and many agents may finish together. */
#define ATTEMPTS 64
#define PAUSE_MICROSECONDS 50000
#define LISTED_MAX 20

static void open_root(struct landing *l, struct tree_root *root, char *path)
{
    *root = (struct tree_root){path, open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC)};
    if (root->fd < 0)
        landing_fail(l, path);
}

static void close_root(struct tree_root *root)
{
    if (root->path && root->fd >= 0)
        close(root->fd);
    free(root->path);
}

static void compare(struct landing *l, struct side *side)
{
    json_t **sets[] = {&side->paths, &side->parents, &side->renames, &side->origins};
    for (size_t i = 0; i < COUNT_OF(sets); i++)
        *sets[i] = cli_must(json_object());
    char *text;
    int err = l->has_failed ? 0 : pactfs_compare(l->base.fd, side->root.fd, &text);
    if (err)
        named_error(l->named, err == -ESTALE ? -EBUSY : err);
    side->report = l->has_failed || err ? NULL : cli_json_parse(text);
    l->has_failed |= !side->report;
    side_read_report(l, side);
}

/* The carrier's own view is not looked at until the daemon has replayed into it. */
static void begin(struct landing *l, const char *command)
{
    const char *point = l->named->mount.point;
    json_t **sets[] = {&l->contested, &l->spared, &l->landed, &l->clashes, &l->kept};
    for (size_t i = 0; i < COUNT_OF(sets); i++)
        *sets[i] = cli_must(json_object());
    l->scratch.fd = -1;
    struct transaction_plan plan = {.dir = point, .root = point};
    plan.options = (struct pactfs_options){PACTFS_OPTIMISTIC | PACTFS_YIELDING | PACTFS_RECORDED,
                                           PACTFS_SNAPSHOT, .label = command};
    if ((l->has_failed = transaction_begin(&plan, &l->carrier) != OUTCOME_OK))
        return;
    plan.options = (struct pactfs_options){PACTFS_READ_ONLY | PACTFS_BENEATH,
                                           .age = pactfs_id(l->carrier), .label = command};
    if ((l->has_failed = transaction_begin(&plan, &l->beneath) != OUTCOME_OK))
        return;
    open_root(l, &l->mine.root, cli_format("%s/" PACTFS_HISTORY_DIR "/0/after", l->named->view));
    open_root(l, &l->base, cli_format("%s/" PACTFS_HISTORY_DIR "/0/before", l->named->view));
    open_root(l, &l->theirs.root, cli_format("%s", pactfs_view(l->beneath)));
    compare(l, &l->mine);
    compare(l, &l->theirs);
}

static void end(struct landing *l)
{
    struct side *sides[] = {&l->mine, &l->theirs};
    for (size_t i = 0; i < COUNT_OF(sides); i++) {
        json_t *parts[] = {sides[i]->report,  sides[i]->paths,   sides[i]->parents,
                           sides[i]->renames, sides[i]->origins, sides[i]->ignored};
        for (size_t j = 0; j < COUNT_OF(parts); j++)
            json_decref(parts[j]);
        close_root(&sides[i]->root);
    }
    json_t *parts[] = {l->contested, l->spared, l->landed, l->clashes, l->kept, l->reads};
    for (size_t i = 0; i < COUNT_OF(parts); i++)
        json_decref(parts[i]);
    landing_free_git(l);
    if (l->scratch.fd >= 0) {
        file_remove(l, &l->scratch, "", true);
        rmdir(l->scratch.path);
    }
    close_root(&l->scratch);
    close_root(&l->result);
    close_root(&l->base);
    paths_free(&l->notes);
    free(l->obstacle);
    pactfs_close(l->beneath);
    pactfs_close(l->carrier);
}

static int ask_to_merge(const struct landing *l, struct pactfs_txn *into, json_t *excepted)
{
    struct cli_strings paths = path_set_list(excepted);
    struct pactfs_named_request request = {
        PACTFS_NAMED_MERGE,   PACTFS_NAMED_EXCEPT | PACTFS_NAMED_FORCE,
        named_name(l->named), pactfs_id(into),
        paths.list.at,        paths.list.count};
    int err = pactfs_named(l->named->mount.point, &request);
    array_free(&paths.list);
    return err;
}

/* Returns whether the daemon has named a path that it had not before. */
static bool note_refusal(struct landing *l, int err)
{
    json_t *report = transaction_describe(l->carrier, PACTFS_QUERY_TRANSACTION);
    const json_t *paths =
        json_object_get(json_object_get(report, err == -EDEADLK ? "reason" : "obstacle"), "paths");
    size_t before = json_object_size(l->refused);
    for (size_t i = 0; i < json_array_size(paths); i++) {
        char *path = cli_json_name(json_array_get(paths, i), "path");
        path_set_put(l->refused, path, json_boolean(err == -EDEADLK));
        free(path);
    }
    json_decref(report);
    return json_object_size(l->refused) > before;
}

static int carry(struct landing *l)
{
    json_t *excepted = cli_must(json_copy(l->contested));
    path_set_each (path, l->spared)
        path_set_add(excepted, path);
    int err = ask_to_merge(l, l->carrier, excepted);
    json_decref(excepted);
    if (err)
        return err;
    json_t *report = transaction_describe(l->carrier, PACTFS_QUERY_CHANGES);
    for (size_t i = 0; i < json_array_size(changes_in(report)); i++) {
        char *path = cli_json_name(json_array_get(changes_in(report), i), "path");
        path_set_put(l->landed, path, json_false());
        free(path);
    }
    l->reads = json_incref(json_object_get(report, "reads"));
    l->has_failed |= !report;
    json_decref(report);
    open_root(l, &l->result, cli_format("%s", pactfs_view(l->carrier)));
    return 0;
}

static enum outcome update(struct landing *l, const char *command)
{
    struct transaction_plan plan = {.dir = l->named->view,
                                    .root = l->named->view,
                                    .options = {PACTFS_NESTED, .label = command}};
    struct pactfs_txn *step;
    enum outcome outcome = transaction_begin(&plan, &step);
    int err = outcome == OUTCOME_OK ? ask_to_merge(l, step, NULL) : 0;
    if (outcome == OUTCOME_OK && !err) {
        transaction_record(l->named->view, step, command);
        err = transaction_try_commit(step);
    }
    if (err)
        outcome = merge_explain(&(struct merge_plan){l->named}, step, err);
    pactfs_close(step);
    return outcome;
}

static bool has_lost_a_race(struct landing *l, int err)
{
    json_t *reason = transaction_has_lost(err) ? transaction_reason(l->carrier) : json_null();
    bool has_lost = json_is_object(reason) &&
                    strcmp(cli_json_text(reason, "cause"), "error") != 0 &&
                    strcmp(cli_json_text(reason, "cause"), "timeout") != 0;
    json_decref(reason);
    return has_lost;
}

/* Telling. */

static json_t *list(json_t *set, const char *title, size_t most)
{
    struct cli_strings paths = path_set_list(set);
    json_t *array = cli_must(json_array());
    for (size_t i = 0; i < paths.list.count; i++) {
        json_t *object = cli_must(json_object());
        cli_json_set_name(object, "path", paths.list.at[i]);
        json_array_append_new(array, object);
        if (i < most)
            cli_note("  %s: %s", title, paths.list.at[i]);
    }
    if (most && paths.list.count > most)
        cli_note("  and %zu more", paths.list.count - most);
    array_free(&paths.list);
    return array;
}

static size_t count_stale_reads(const struct landing *l)
{
    const json_t *files = json_object_get(l->reads, "files");
    size_t count = 0;
    for (size_t i = 0; i < json_array_size(files); i++) {
        char *path = cli_json_name(json_array_get(files, i), "path");
        count += !path_is_in_git(path) && !path_set_has(l->mine.paths, path);
        free(path);
    }
    return json_is_true(json_object_get(l->reads, "noted")) ? count : 0;
}

static void tell(struct landing *l, bool is_done, json_t *report)
{
    const char *name = named_name(l->named);
    size_t stale = count_stale_reads(l);
    if (!is_done)
        cli_error("'%s' clashes with what others have changed since, and nothing was changed",
                  name);
    else if (json_object_size(l->clashes))
        cli_note("'%s' is updated, but cannot be committed until these are resolved: edit the "
                 "marked lines, or see PATH.conflict",
                 name);
    json_t *clashes = list(l->clashes, "conflict", SIZE_MAX);
    if (!is_done && !l->cannot_mark && l->way == LANDING_MERGES)
        cli_note(
            "it keeps its work: 'pactfs update %s' marks the clashes in it, for you to resolve",
            name);
    if (is_done && json_object_size(l->kept))
        cli_note("both sides have changed these ignored files, and the present ones stay:");
    json_t *kept = list(is_done ? l->kept : NULL, "kept", LISTED_MAX);
    for (size_t i = 0; (is_done || l->cannot_mark) && i < l->notes.list.count; i++)
        cli_note("%s", l->notes.list.at[i]);
    if (is_done && stale && l->way == LANDING_MERGES)
        cli_note("%zu file%s that '%s' had only read ha%s changed since", stale,
                 stale == 1 ? "" : "s", name, stale == 1 ? "s" : "ve");
    json_t *members = cli_must(json_pack("{so so sI}", "conflicts", clashes, "kept", kept,
                                         "stale_reads", (json_int_t)stale));
    json_object_update(report, members);
    json_decref(members);
}

/* Returns false if another attempt is due. */
static bool attempt(struct landing *l, const char *command, bool is_last, json_t *report,
                    enum outcome *outcome)
{
    *outcome = OUTCOME_FAILED;
    if (l->has_failed || !transaction_guard(l->mine.root.fd, l->carrier, PACTFS_GUARD_REVIEWED))
        return true;
    landing_plan_git(l);
    if (l->obstacle && is_last)
        cli_error("%s: git is at work in the repository, or has left this behind; nothing was "
                  "changed",
                  l->obstacle);
    if (l->obstacle)
        return is_last || usleep(PAUSE_MICROSECONDS);
    landing_contest(l);
    int err = l->has_failed ? 0 : carry(l);
    if ((err == -EDEADLK || err == -ENOTEMPTY) && !is_last && l->way != LANDING_FORCES &&
        note_refusal(l, err))
        return false;
    if (err && l->way != LANDING_PROBES)
        *outcome = merge_explain(&(struct merge_plan){l->named, .force = true}, l->carrier,
                                 err == -ESTALE ? -EBUSY : err);
    if (err || l->has_failed)
        return true;
    landing_contest_the_missing(l);
    landing_resolve(l);
    bool clashes = json_object_size(l->clashes) && (l->way != LANDING_UPDATES || l->cannot_mark);
    if (!clashes && l->way != LANDING_PROBES) {
        landing_apply_git(l);
        landing_date(l);
    }
    if (l->has_failed)
        return true;
    *outcome = clashes ? OUTCOME_LOST : OUTCOME_OK;
    if (l->way == LANDING_PROBES)
        return true;
    if (!clashes && l->way == LANDING_UPDATES) {
        *outcome = json_object_size(l->theirs.paths) ? update(l, command) : OUTCOME_OK;
    } else if (!clashes) {
        transaction_record(l->named->mount.point, l->carrier, command);
        err = transaction_try_commit(l->carrier);
        if (!is_last && has_lost_a_race(l, err))
            return false;
        *outcome = err == -EBUSY ? (named_error(l->named, err), OUTCOME_FAILED)
                                 : transaction_explain_commit(l->carrier, err);
    }
    if (clashes || *outcome == OUTCOME_OK)
        tell(l, !clashes, report);
    return true;
}

enum outcome landing_run(const struct named_place *named, enum landing_way way, const char *command,
                         json_t *report)
{
    struct notices *notices = notices_start(named->mount.point, 0);
    json_t *refused = cli_must(json_object());
    enum outcome outcome;
    bool is_settled = false;
    for (unsigned number = 1; !is_settled; number++) {
        struct landing l = {named, way, .refused = refused};
        begin(&l, command);
        is_settled = attempt(&l, command, number == ATTEMPTS, report, &outcome);
        end(&l);
    }
    json_decref(refused);
    notices_stop(notices);
    return outcome;
}

json_t *landing_list_git_files(const struct named_place *named)
{
    struct landing l = {named, LANDING_FORCES};
    begin(&l, "pactfs commit");
    json_t *files = l.has_failed ? NULL : landing_find_git_files(&l);
    end(&l);
    return files;
}
