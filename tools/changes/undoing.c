#include "tools/changes/undoing.h"

#include <fcntl.h>
#include <unistd.h>

#include "fs/views/path.h"
#include "tools/changes/comparison.h"
#include "tools/changes/folding.h"
#include "tools/changes/text_merge.h"
#include "tools/mounts/notices.h"

#define LISTED_MAX 10

static bool is_within_any(const char *path, const struct cli_strings *tops)
{
    for (size_t i = 0; i < tops->list.count; i++)
        if (path_is_within(path, tops->list.at[i]))
            return true;
    return false;
}

static void add_all(struct cli_strings *to, const struct cli_strings *from)
{
    for (size_t i = 0; i < from->list.count; i++)
        cli_strings_add(to, cli_format("%s", from->list.at[i]));
}

static json_t *changes_of(const struct undoing *undoing, const struct undoing_part *part)
{
    return history_ask(undoing->target,
                       (struct pactfs_history_request){PACTFS_HISTORY_SHOW, .entry = part->number});
}

/* The daemon takes the paths to change or those to leave, so with both, all the others are left. */
static void leave_the_others(const struct undoing *undoing, const struct undoing_part *part,
                             struct cli_strings *paths)
{
    json_t *report = changes_of(undoing, part);
    for (size_t i = 0; i < json_array_size(changes_in(report)); i++) {
        const json_t *change = json_array_get(changes_in(report), i);
        char *path = cli_json_name(change, "path");
        bool is_above = false;
        for (size_t j = 0; j < undoing->only.list.count; j++)
            is_above |= path_is_within(undoing->only.list.at[j], path);
        if (is_above || is_within_any(path, &undoing->only) ||
            changes_is_within(change, "from", &undoing->only))
            free(path);
        else
            cli_strings_add(paths, path);
    }
    json_decref(report);
}

static uint32_t flags_for(const struct undoing *undoing)
{
    bool leaves_none = !undoing->only.list.count && !undoing->except.list.count;
    switch (undoing->way) {
    case UNDOING_SKIPS:
        return PACTFS_REPLAY_PARTIAL;
    case UNDOING_MERGES:
        return leaves_none ? PACTFS_REPLAY_COMPLETED : 0;
    case UNDOING_FORCES:
        return PACTFS_REPLAY_FORCE | (undoing->left.list.count ? PACTFS_REPLAY_PARTIAL : 0) |
               (undoing->is_new_work ? PACTFS_REPLAY_AS_WORK : 0);
    default:
        return 0;
    }
}

/* With no part, the snapshot. */
static int replay(const struct undoing *undoing, const struct undoing_part *part,
                  struct pactfs_txn *txn)
{
    struct cli_strings strings = {0};
    bool excepts = undoing->except.list.count || undoing->left.list.count;
    if (!part)
        cli_strings_add(&strings, cli_format("%s", undoing->snapshot));
    add_all(&strings, excepts ? &undoing->except : &undoing->only);
    add_all(&strings, &undoing->left);
    if (part && excepts && undoing->only.list.count)
        leave_the_others(undoing, part, &strings);
    struct pactfs_history_request request = {
        part ? PACTFS_HISTORY_REPLAY : PACTFS_HISTORY_RESTORE,
        (excepts ? PACTFS_REPLAY_EXCEPT : 0) | (part && part->forward ? PACTFS_REPLAY_FORWARD : 0) |
            flags_for(undoing),
        part ? part->number : 0,
        pactfs_id(txn),
        strings.list.at,
        strings.list.count};
    int err = pactfs_history(undoing->target->root, &request, NULL);
    paths_free(&strings);
    return err;
}

/* A part that has nothing at the paths is no failure, if another has. */
static int replay_all(const struct undoing *undoing, struct pactfs_txn *txn)
{
    int result = undoing->snapshot ? replay(undoing, NULL, txn) : -ENODATA;
    for (size_t i = 0; i < undoing->parts.count && (!result || result == -ENODATA); i++) {
        int err = replay(undoing, &undoing->parts.at[i], txn);
        result = err == -ENODATA ? result : err;
    }
    return result == -ENODATA && undoing->left.list.count && undoing->way == UNDOING_MERGES
               ? 0
               : result;
}

/* Returns false after saying why it cannot tell. */
static bool merge_part(struct undoing *undoing, const struct undoing_part *part, int view)
{
    struct comparison entry;
    bool is_known =
        comparison_of_entry(&entry, undoing->target->root, part->number, changes_of(undoing, part));
    struct text_sides sides = {view, part->forward ? entry.before : entry.after,
                               part->forward ? entry.after : entry.before, "now", "then"};
    for (size_t i = 0; is_known && i < undoing->left.list.count; i++) {
        const char *path = undoing->left.list.at[i];
        struct cli_strings one = {{&path, 1}};
        bool is_changed = undoing->parts.count == 1;
        for (size_t j = 0; !is_changed && j < json_array_size(changes_in(entry.report)); j++)
            is_changed =
                changes_is_within(json_array_get(changes_in(entry.report), j), "path", &one);
        int merged;
        enum text_merge_outcome outcome =
            is_changed ? text_merge(&sides, path, &merged) : TEXT_MERGED;
        if (outcome == TEXT_CLASHES)
            close(merged);
        if (outcome == TEXT_CLASHES || outcome == TEXT_UNMERGEABLE)
            cli_strings_add(&undoing->unmerged, cli_format("%s", path));
        else if (is_changed)
            is_known = outcome == TEXT_MERGED && text_merge_store(view, path, merged);
    }
    comparison_end(&entry);
    return is_known;
}

static int merge_all(struct undoing *undoing, struct pactfs_txn *txn)
{
    int view = open(pactfs_view(txn), O_PATH | O_DIRECTORY | O_CLOEXEC);
    bool is_known = view >= 0 || !cli_error("%s: %s", pactfs_view(txn), strerror(errno));
    for (size_t i = 0; is_known && i < undoing->parts.count; i++)
        is_known = merge_part(undoing, &undoing->parts.at[i], view);
    if (view >= 0)
        close(view);
    if (!is_known)
        return -EIO;
    return undoing->unmerged.list.count ? -EDEADLK : 0;
}

static int error_of(enum outcome outcome)
{
    if (outcome == OUTCOME_OK)
        return 0;
    return outcome == OUTCOME_LOST ? -EAGAIN : -EIO;
}

/* What it overwrites stays in the history. */
static int conclude(struct undoing *undoing, struct pactfs_txn *txn)
{
    int err =
        undoing->way == UNDOING_MERGES && undoing->left.list.count ? merge_all(undoing, txn) : 0;
    bool is_listed = !undoing->snapshot || undoing->dry_run;
    if (err || (is_listed && !(undoing->changes = transaction_describe(txn, PACTFS_QUERY_CHANGES))))
        return err ? err : -EIO;
    if (undoing->dry_run || undoing->is_probe)
        return 0;
    if (undoing->snapshot || undoing->way == UNDOING_FORCES)
        transaction_record(undoing->target->root, txn, undoing->command);
    if (!(err = error_of(transaction_commit(txn))))
        pactfs_history(undoing->target->root,
                       &(struct pactfs_history_request){PACTFS_HISTORY_HEARD}, NULL);
    return err;
}

static int note_refusal(struct undoing *undoing, struct pactfs_txn *txn, int err)
{
    json_t *report = transaction_describe(txn, PACTFS_QUERY_TRANSACTION);
    undoing->reason =
        json_incref(json_object_get(report, err == -ENOTEMPTY ? "obstacle" : "reason"));
    json_decref(report);
    if (err == -EACCES || err == -ENOTEMPTY)
        return err;
    if (!strcmp(cli_json_text(undoing->reason, "cause"), "superseded"))
        return -EDEADLK;
    return undoing->is_probe || transaction_check(txn) == OUTCOME_LOST ? -EAGAIN : -EIO;
}

static int explain(struct undoing *undoing, struct pactfs_txn *txn, int err)
{
    if (transaction_has_lost(err) || err == -EACCES || err == -ENOTEMPTY)
        return note_refusal(undoing, txn, err);
    if (err == -ENODATA || err == -EALREADY || err == -ENOENT || err == -EPERM)
        return err;
    if (err == -EBUSY)
        cli_error("another undo or a commit of that transaction is under way; try again");
    else
        history_error(undoing->target, err);
    return -EIO;
}

static int attempt(struct undoing *undoing)
{
    const struct history_target *target = undoing->target;
    struct transaction_plan plan = {
        .dir = target->dir,
        .root = target->root,
        .options = {.flags = target->is_named ? PACTFS_NESTED : 0,
                    .isolation = PACTFS_REPEATABLE_READ,
                    .label = undoing->command},
    };
    struct pactfs_txn *txn;
    int err = error_of(transaction_begin(&plan, &txn));
    if (!err)
        err =
            (err = replay_all(undoing, txn)) ? explain(undoing, txn, err) : conclude(undoing, txn);
    pactfs_close(txn);
    return err;
}

/* Returns whether the conflict has named a path that was not left out yet. */
static bool leave_conflicts(struct undoing *undoing)
{
    const json_t *paths = json_object_get(undoing->reason, "paths");
    size_t before = undoing->left.list.count;
    for (size_t i = 0; i < json_array_size(paths); i++) {
        char *path = cli_json_name(json_array_get(paths, i), "path");
        if (is_within_any(path, &undoing->left))
            free(path);
        else
            cli_strings_add(&undoing->left, path);
    }
    return undoing->left.list.count > before;
}

int undoing_run(struct undoing *undoing)
{
    struct notices *notices = notices_start(undoing->target->mount.point, 0);
    int err;
    while ((err = attempt(undoing)) == -EDEADLK && undoing->way != UNDOING_REFUSES &&
           !undoing->unmerged.list.count && leave_conflicts(undoing)) {
        json_decref(undoing->reason);
        undoing->reason = NULL;
    }
    notices_stop(notices);
    return err;
}

void undoing_reset(struct undoing *undoing)
{
    json_decref(undoing->changes);
    json_decref(undoing->reason);
    undoing->changes = undoing->reason = NULL;
    paths_free(&undoing->left);
    paths_free(&undoing->unmerged);
}

void undoing_free(struct undoing *undoing)
{
    undoing_reset(undoing);
    paths_free(&undoing->only);
    paths_free(&undoing->except);
    array_free(&undoing->parts);
}

void undoing_print_changes(const struct undoing *undoing)
{
    struct folding folding =
        folding_begin(undoing->target->mount.point, changes_in(undoing->changes));
    json_t *unfolded = folding_select(&folding, undoing->changes, FOLD_NONE);
    const json_t *all = changes_in(unfolded);
    json_t *first = cli_must(json_pack("{s[]}", "changes"));
    for (int in_git = 0; in_git < 2 && !undoing->dry_run; in_git++)
        for (size_t i = 0;
             i < json_array_size(all) && json_array_size(changes_in(first)) < LISTED_MAX; i++)
            if (path_is_within(cli_json_text(json_array_get(all, i), "path"), ".git") == in_git)
                json_array_append(changes_in(first), json_array_get(all, i));
    changes_print_list(undoing->dry_run ? unfolded : first);
    if (!undoing->dry_run && json_array_size(all) > LISTED_MAX)
        printf("and %zu more\n", json_array_size(all) - LISTED_MAX);
    folding_print(&folding, undoing->changes);
    json_decref(first);
    json_decref(unfolded);
    folding_end(&folding);
}
