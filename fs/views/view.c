#include "fs/views/view.h"

#include <stdio.h>

#include "fs/views/session.h"
#include "pager/snapshot.h"
#include "txn/nesting.h"

static struct view *create(struct fs *fs, enum view_kind kind)
{
    struct view *view = calloc(1, sizeof(*view));
    if (!view)
        return NULL;
    view->fs = fs;
    view->kind = kind;
    view->refs = 2; /* the caller's, and the list's */
    view->began = time(NULL);
    list_init(&view->cached);
    list_insert(&fs->views, &view->link);
    return view;
}

int view_of_txn(struct txn *txn, struct list *list, struct view **view)
{
    *view = create(fs_of_txn(txn), VIEW_TXN);
    if (!*view) {
        txn_free(txn);
        return -ENOMEM;
    }
    list_remove(&(*view)->link);
    list_insert(list, &(*view)->link);
    (*view)->txn = txn;
    (*view)->owner.uid = txn->options.uid;
    txn->owner = *view;
    return 0;
}

int view_begin(struct fs *fs, const struct txn_options *options, struct view **view)
{
    struct txn *txn;
    struct txn_options allowed = *options;
    allowed.yields &= !fs->firm_reads;
    int err = txn_begin(&fs->txns, &allowed, &txn);
    if (err)
        return err;
    struct overlay committed = fs_committed(fs);
    if (fs->txns.contenders == 1 && !options->read_only)
        err = session_claim_all(fs, &committed);
    if (err)
        txn_free(txn);
    else if (!(err = view_of_txn(txn, &fs->views, view)))
        (*view)->renews = options->yields;
    return err;
}

int view_begin_inner(struct view *outer, const struct txn_options *options, struct view **view)
{
    struct txn *txn;
    int err = txn_begin_inner(outer->txn, options, &txn);
    if (!err && !(err = view_of_txn(txn, &outer->fs->views, view)))
        (*view)->outer = view_hold(outer);
    return err;
}

struct overlay view_sees(const struct view *view)
{
    if (view->txn)
        return view->txn->sees;
    return view->kind == VIEW_SNAPSHOT ? (struct overlay){.base = &view->pin.tree}
                                       : fs_committed(view->fs);
}

static bool has_group(void *context, gid_t gid)
{
    const struct view *view = context;
    for (size_t i = 0; i < view->groups.count; i++)
        if (view->groups.at[i] == gid)
            return true;
    return false;
}

void view_set_groups(struct view *view, gid_t gid, const gid_t *groups, size_t count)
{
    view->owner = (struct caller){view->owner.uid, gid, .in_group = has_group, .context = view};
    for (size_t i = 0; i < count && !array_push(&view->groups, groups[i]); i++)
        continue;
}

void view_end(struct view *view)
{
    if (!view_is_open(view))
        return;
    if (view->txn)
        txn_abort(view->txn);
    else
        pin_release(&view->pin);
    list_remove(&view->link);
    if (!view->of_entry)
        view_release(view);
}

struct view *view_find(struct fs *fs, uint64_t id)
{
    list_each (view, &fs->views, struct view, link)
        if (view->txn && view->txn->id == id)
            return view;
    return NULL;
}

struct view *view_find_snapshot(struct fs *fs, uint64_t seq)
{
    list_each (view, &fs->views, struct view, link)
        if (view->kind == VIEW_SNAPSHOT && view->pin.seq == seq)
            return view;
    return NULL;
}

static int view_of_version(struct fs *fs, struct page_ref root, uint64_t seq, bool of_entry,
                           struct view **view)
{
    *view = view_find_snapshot(fs, seq);
    if (*view) {
        view_hold(*view);
        return 0;
    }
    *view = create(fs, VIEW_SNAPSHOT);
    if (!*view)
        return -ENOMEM;
    (*view)->of_entry = of_entry;
    (*view)->refs -= of_entry;
    pin_version(fs->store, &(*view)->pin, root, seq);
    return 0;
}

int view_of_snapshot(struct fs *fs, const char *name, struct view **view)
{
    struct snapshot snapshot;
    int err = snapshot_find(fs->store, name, &snapshot);
    return err ? err : view_of_version(fs, snapshot.root, snapshot.seq, false, view);
}

int view_of_entry(struct fs *fs, struct book book, uint64_t seq, struct view **view)
{
    struct tree version;
    int err = history_entry_version(book, seq, &version);
    if (!err && !(err = view_of_version(fs, version.root, seq, true, view)))
        (*view)->pin.tree.kind = version.kind;
    return err;
}

void view_end_of_entry(struct fs *fs, uint64_t seq)
{
    struct view *view = seq ? view_find_snapshot(fs, seq) : NULL;
    if (view && view->of_entry)
        view_end(view);
}

int view_retain_newest(struct fs *fs, struct view **view)
{
    *view = create(fs, VIEW_SNAPSHOT);
    if (!*view)
        return -ENOMEM;
    list_remove(&(*view)->link);
    (*view)->refs = 1;
    int err = pin_newest(fs->store, &(*view)->pin);
    (*view)->retained = (*view)->same_inodes = !err;
    return err;
}

int view_delete_snapshot(struct fs *fs, const char *name)
{
    struct snapshot snapshot;
    int err = snapshot_find(fs->store, name, &snapshot);
    if (!err)
        err = snapshot_delete(fs->store, name);
    struct view *view = err ? NULL : view_find_snapshot(fs, snapshot.seq);
    if (view)
        view_end(view);
    return err;
}

struct view *view_hold(struct view *view)
{
    view->refs++;
    return view;
}

void view_release(struct view *view)
{
    if (!view || --view->refs)
        return;
    if (view->of_entry)
        view_end(view);
    if (view->retained)
        pin_release(&view->pin);
    txn_free(view->txn);
    array_free(&view->groups);
    view_clear_obstacle(view);
    array_free(&view->replayed);
    free(view->command);
    view_release(view->outer);
    free(view);
}

void view_explain(const struct view *view, char *text, size_t size)
{
    view_explain_by(view, &view->txn->doom.full, text, size);
}

void view_explain_by(const struct view *view, const struct account *account, char *text,
                     size_t size)
{
    static const char *const how[] = {
        [DOOM_DEADLOCK] = "gave way, to end or avoid a deadlock, to",
        [DOOM_TIMEOUT] = "waited too long for",
        [DOOM_VALIDATION] = "used what has since been changed by",
        [DOOM_TOO_LATE] = "came too late, after the younger",
        [DOOM_SEEN] = "missed a change, and then wrote what has since been read by",
        [DOOM_DISPLACED] = "locked what its user may not write, and gave way to",
        [DOOM_REVOKED] = "relied on permissions that have since been changed by",
        [DOOM_SUPERSEDED] = "would have taken back",
    };
    const struct doom *doom = &view->txn->doom;
    char self[TXN_PARTY_BYTES];
    txn_describe(view->txn, self);
    if (doom->cause == DOOM_OUTER)
        snprintf(text, size, "%s was aborted: the transaction that it was inside has ended", self);
    else if (doom->cause == DOOM_ERROR)
        snprintf(text, size, "%s was aborted: a change could not be completed (%s)", self,
                 strerror(-doom->error));
    else
        snprintf(text, size, "%s was aborted: it %s %s on '%s'%s", self, how[doom->cause],
                 account->other, account->paths.count ? account->paths.at[0] : "?",
                 account->paths.count > 1 ? " and others" : "");
}

int view_note_obstacle(struct view *view, char *path, pid_t pid)
{
    bool is_wanted = path && view->obstacle.paths.count < TXN_CONFLICTS_MAX;
    for (size_t i = 0; is_wanted && i < view->obstacle.paths.count; i++)
        is_wanted = strcmp(path, view->obstacle.paths.at[i]) != 0;
    int err = is_wanted ? array_push(&view->obstacle.paths, path) : (path ? 0 : -ENOMEM);
    if (err || !is_wanted)
        free(path);
    view->obstacle.pid = view->obstacle.pid ? view->obstacle.pid : pid;
    return err;
}

void view_clear_obstacle(struct view *view)
{
    for (size_t i = 0; i < view->obstacle.paths.count; i++)
        free(view->obstacle.paths.at[i]);
    array_free(&view->obstacle.paths);
    view->obstacle.pid = 0;
}
