#include "fs/named/named.h"

#include "fs/records/inode.h"
#include "fs/views/view.h"
#include "pager/commit.h"
#include "pager/retention.h"
#include "txn/nesting.h"

static int add_up(struct named *named)
{
    struct version version = {0};
    int err;
    named->pages = named->settled.pages;
    while (!(err = catalogue_next(named->fs->store, named->header.id, CATALOGUE_STEP, version.seq,
                                  &version)))
        named->pages += version.pages;
    return err == -ENOENT ? 0 : err;
}

static void enlist(struct named *named)
{
    list_insert(&named->fs->named, &named->link);
    named->fs->named_count++;
}

int named_load(struct fs *fs)
{
    struct named_header header = {0};
    int err;
    while (!(err = named_header_next(fs->store, header.id, &header))) {
        struct named *named = malloc(sizeof(*named));
        if (!named)
            return -ENOMEM;
        *named = (struct named){.fs = fs, .header = header};
        enlist(named);
        if ((err = named_version_last(fs->store, &header, CATALOGUE_STEP, &named->head)) ||
            (err = named_version_last(fs->store, &header, CATALOGUE_SETTLED, &named->settled)) ||
            (err = add_up(named)) || (err = named_load_reads(named)))
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

static void close_view(struct named *named)
{
    if (!named->view)
        return;
    named_promise(named, 0);
    named->view->named = NULL;
    view_end(named->view);
    named->view = NULL;
}

static void unload(struct named *named)
{
    close_view(named);
    list_remove(&named->link);
    named->fs->named_count--;
    free(named);
}

void named_unload(struct fs *fs)
{
    list_each (named, &fs->named, struct named, link)
        unload(named);
}

struct named *named_find(struct fs *fs, const char *name)
{
    list_each (named, &fs->named, struct named, link)
        if (!strcmp(named->header.name, name))
            return named;
    return NULL;
}

static bool is_over_limit(const struct fs *fs, uid_t uid, bool is_guest)
{
    size_t own = 0;
    list_each (named, &fs->named, struct named, link)
        own += named->header.uid == uid;
    return is_guest ? fs->named_count >= NAMED_GUESTS_MAX || own >= NAMED_PER_GUEST_MAX
                    : fs->named_count >= NAMED_MAX;
}

int named_create(struct fs *fs, const struct named_header *header, bool is_guest)
{
    if (!named_name_is_valid(header->name))
        return -EINVAL;
    if (named_find(fs, header->name))
        return -EEXIST;
    if (is_over_limit(fs, header->uid, is_guest))
        return -EMFILE;
    struct named *named = malloc(sizeof(*named));
    if (!named)
        return -ENOMEM;
    struct version base;
    *named = (struct named){.fs = fs, .header = *header};
    named->header.began = MAX(time(NULL), 0);
    named_header_encode(&named->header, &base);
    int err = retention_keep_newest(fs->store, &base);
    if (err) {
        free(named);
        return err;
    }
    named->header.id = base.seq;
    named->header.base = base.tree.root;
    base.tree.kind = TREE_BRANCH;
    named->head = (struct version){CATALOGUE_STEP, base.seq, base.seq, base.tree};
    named->settled = (struct version){CATALOGUE_SETTLED, base.seq, base.seq, base.tree};
    enlist(named);
    return 0;
}

/* Reads all of the catalogue that erasing it will. */
static int rehearse_erasing(const struct named *named, struct version *base, uint64_t *room)
{
    struct store *store = named->fs->store;
    uint64_t id = named->header.id;
    *room = NAMED_LIST_PAGES;
    int err = catalogue_rehearse(store, catalogue_key(id, CATALOGUE_STEP, 0),
                                 catalogue_key(id, CATALOGUE_READ_NAME, UINT64_MAX));
    if (!err)
        err = catalogue_find(store, 0, CATALOGUE_BASE, id, base);
    return err ? err : retention_rehearse_end(base, 0, room);
}

static void free_versions(const struct named *named, enum catalogue_kind kind)
{
    struct store *store = named->fs->store;
    uint64_t id = named->header.id;
    struct version version;
    for (uint64_t since = id; !catalogue_next(store, id, kind, since, &version);
         since = version.seq) {
        view_end_of_entry(named->fs, version.seq);
        branch_free(&version.tree, since, NULL);
    }
}

static int erase(const struct named *named, const struct version *base)
{
    uint64_t id = named->header.id;
    free_versions(named, CATALOGUE_STEP);
    free_versions(named, CATALOGUE_SETTLED);
    view_end_of_entry(named->fs, id);
    int err = catalogue_delete_range(named->fs->store, catalogue_key(id, CATALOGUE_STEP, 0),
                                     catalogue_key(id, CATALOGUE_READ_NAME, UINT64_MAX));
    return err ? err : retention_end(base);
}

int named_delete(struct named *named)
{
    struct store *store = named->fs->store;
    struct version base;
    uint64_t room;
    int err = named->user ? -EBUSY : rehearse_erasing(named, &base, &room);
    if (err || (err = store_room(store, room, ROOM_TO_FINISH)))
        return err;
    close_view(named);
    commit_begin(store);
    commit_bypass_log(store);
    err = commit_end(store, erase(named, &base));
    unload(named);
    return err;
}

/* A view that a failed change has ruined is replaced. */
int named_open(struct named *named, struct view **view)
{
    struct fs *fs = named->fs;
    if (named->view && named->view->txn->state != TXN_ACTIVE)
        close_view(named);
    if (!named->head.tree.nodes)
        tree_count_nodes(&named->head.tree);
    if (!named->view) {
        struct txn_options options = {
            .read_only = fs->store->options.read_only,
            .optimistic = true,
            .isolation = named->header.skips_reads ? ISOLATION_SNAPSHOT : ISOLATION_SERIALIZABLE,
            .uid = named->header.uid,
        };
        struct txn *txn = txn_begin_on_branch(&fs->txns, &options, &named->head.tree);
        int err = txn ? view_of_txn(txn, &fs->named_views, &named->view) : -ENOMEM;
        if (err)
            return err;
        named->view->named = named;
        view_release(named->view);
    }
    *view = named->view;
    return 0;
}

bool named_has_step_under_way(const struct named *named)
{
    if (named->view)
        list_each (inner, &named->view->txn->inners, struct txn, link)
            if (!((const struct view *)inner->owner)->is_dry)
                return true;
    return false;
}

bool named_has_made(const struct view *view, uint64_t ino)
{
    struct inode inode;
    const struct named *named = named_around(view);
    return named &&
           inode_read(&(struct overlay){.base = &named->settled.tree}, ino, &inode) == -ESTALE;
}

int named_start_merging(struct named *named, struct view *view)
{
    if (named->user || view->merging)
        return -EBUSY;
    view->merging = calloc(1, sizeof(*view->merging));
    if (!view->merging)
        return -ENOMEM;
    view->merging->named = named;
    named->user = view;
    return 0;
}

void named_stop_merging(struct view *view)
{
    struct merging *merging = view->merging;
    if (!merging)
        return;
    view->merging = NULL;
    merging->named->user = NULL;
    if (merging->settling)
        view_end(merging->settling);
    free(merging);
}

/* The transaction's own commit comes between, so this asks for more room than it takes. */
int named_before_commit(const struct view *view)
{
    const struct merging *merging = view->merging;
    struct named *named = merging->named;
    struct version base;
    uint64_t room = NAMED_LIST_PAGES;
    if (view->txn->state != TXN_ACTIVE)
        return 0;
    if (!merging->head)
        return -EINVAL;
    if (merging->settling)
        return txn_rehearse(merging->settling->txn, &named->settled.tree,
                            room + named->fs->store->promised);
    if (named->head.seq != merging->head || named_has_step_under_way(named) ||
        (named->view && txn_has_changes(named->view->txn)))
        return -EBUSY;
    int err = rehearse_erasing(named, &base, &room);
    return err ? err : store_room(named->fs->store, room, ROOM_TO_SHRINK);
}

static int settle(struct named *named, struct txn *txn)
{
    struct store *store = named->fs->store;
    uint64_t id = named->header.id;
    struct version old = named->settled;
    int err = txn_move_to(txn, &named->settled.tree);
    if (err)
        return err;
    named->settled.seq = store->seq;
    named->settled.pages = branch_count(&named->settled.tree, id);
    named->pages += named->settled.pages - old.pages;
    if (old.seq != id) {
        view_end_of_entry(named->fs, old.seq);
        branch_free(&old.tree, id, &named->settled.tree);
        err = catalogue_delete(store, catalogue_key_of(&old));
    }
    return err ? err : catalogue_put_version(store, &named->settled);
}

int named_settle(struct named *named, struct txn *txn)
{
    struct store *store = named->fs->store;
    commit_begin(store);
    commit_bypass_log(store);
    return commit_end(store, settle(named, txn));
}

/* The disk must not get one of the two commits without the other, so a failure stops the store. */
int named_after_commit(struct view *view)
{
    struct named *named = view->merging->named;
    struct store *store = named->fs->store;
    if (!store_is_writable(store))
        return -EIO;
    if (view->merging->settling)
        return named_settle(named, view->merging->settling->txn);
    named_stop_merging(view);
    int err = named_delete(named);
    return err ? store_fail(store, err, "ending a named transaction") : 0;
}

void named_end_view(struct view *view)
{
    if (!view_is_open(view))
        return;
    view_end(view_hold(view));
    named_stop_merging(view);
    if (view->outer && named_around(view))
        named_secure_room(named_around(view), ROOM_TO_GROW);
    view_release(view);
}
