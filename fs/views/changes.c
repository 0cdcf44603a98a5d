#include "fs/views/changes.h"

#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/version.h"
#include "fs/views/path.h"

#define SAMPLE_PATHS 8

static int visit_entry(const struct txn *txn, const struct edit *edit, name_visitor *visit,
                       void *context)
{
    struct item item;
    struct entry old = {0};
    struct entry new;
    struct overlay before = txn->is_inner || txn->savepoints.count ? overlay_beneath(&txn->sees)
                                                                   : fs_committed(fs_of_txn(txn));
    int err = overlay_get(&before, edit->item.key, &item);
    if (!err && !(err = entry_decode(&item, &old)))
        err = visit(context, &old, true);
    if ((err && err != -ENOENT) || edit->kind != EDIT_PUT)
        return err == -ENOENT ? 0 : err;
    err = entry_decode(&edit->item, &new);
    return err ? err : visit(context, &new, false);
}

int changes_each_inode(const struct txn *txn, int (*visit)(const struct txn *, uint64_t, void *),
                       void *context)
{
    struct edit edit;
    int err;
    for (struct key at = item_key(ROOT_INO, 0, 0);
         !(err = workspace_seek(&txn->workspace, at, KEY_LAST, &edit));
         at = item_key(key_ino(edit.item.key) + 1, 0, 0)) {
        err = visit(txn, key_ino(edit.item.key), context);
        if (err)
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

int changes_touch(const struct txn *txn, uint64_t ino, unsigned first, unsigned last)
{
    struct edit edit;
    int err = workspace_seek(&txn->workspace, item_key(ino, first, 0), item_last(ino, last), &edit);
    if (err)
        return err == -ENOENT ? 0 : err;
    return 1;
}

int changes_each_name(const struct txn *txn, uint64_t dir, name_visitor *visit, void *context)
{
    struct edit edit;
    int err = 0;
    for (struct key at = item_key(dir, ITEM_ENTRY, 0);
         !err && !(err = workspace_seek(&txn->workspace, at, item_last(dir, ITEM_ENTRY), &edit));
         at = key_next(edit.item.key))
        err = visit_entry(txn, &edit, visit, context);
    return err == -ENOENT ? 0 : err;
}

static int visit_stale(const struct txn *txn, uint64_t ino, void *context)
{
    const struct stale_visitor *visitor = context;
    if (!visitor->is_cached(visitor->context, ino))
        return 0;
    /* A directory that has moved has another "..". */
    int contents = changes_touch(txn, ino, ITEM_LINK, ITEM_MAP);
    int err = contents < 0 ? contents : visitor->inode(visitor->context, ino, contents);
    return err || !visitor->name ? err
                                 : changes_each_name(txn, ino, visitor->name, visitor->context);
}

int changes_visit_stale(const struct txn *txn, const struct stale_visitor *visitor)
{
    return changes_each_inode(txn, visit_stale, (void *)visitor);
}

struct listing {
    const struct fs *fs;
    struct overlay before, after;
    const struct onlooker *who;
    path_changes *changes;
    struct path_landmark landmarks[2]; /* before and after */
};

static char *path_in(struct listing *listing, const struct overlay *sees, const struct entry *link,
                     bool *whole)
{
    return path_by_landmark(listing->fs, sees, listing->who, link,
                            &listing->landmarks[sees == &listing->after], whole);
}

/* Takes over the strings. */
static int add(path_changes *changes, char status, uint32_t mode, char *path, char *from)
{
    struct path_change change = {status, mode & S_IFMT, path, from};
    int err = !path || (status == 'R' && !from) ? -EIO : array_push(changes, change);
    if (err) {
        free(path);
        free(from);
    }
    return err;
}

/* Under each name that can be shown whole; with none, under what can be shown of one. */
static int list_names(struct listing *listing, const struct inode *inode)
{
    size_t earlier = listing->changes->count;
    struct entry link;
    int err;
    for (uint64_t position = 0;
         !(err = link_seek(&listing->after, inode->ino, &position, &link));) {
        bool whole;
        char *path = path_in(listing, &listing->after, &link, &whole);
        if (!whole)
            free(path);
        else if ((err = add(listing->changes, 'M', inode->mode, path, NULL)))
            return err;
    }
    if (err != -ENOENT || !inode->nlink || listing->changes->count > earlier)
        return err == -ENOENT ? 0 : err;
    return add(listing->changes, 'M', inode->mode,
               path_as_seen(listing->fs, &listing->after, listing->who, inode->ino, NULL, NULL),
               NULL);
}

/* A file that passes from a directory to the one that replaces it keeps its path. */
static bool stays_in_place(const struct listing *listing, const struct inode_change *change,
                           const char *from, const char *path)
{
    struct inode dir;
    return from && path && !strcmp(from, path) &&
           !version_has(&listing->after, change->lost->dir, &dir);
}

static int list_change(void *context, const struct inode_change *change)
{
    struct listing *listing = context;
    uint32_t mode = change->inode->mode;
    if (change->aspects)
        return list_names(listing, change->inode);
    char *from = change->lost ? path_in(listing, &listing->before, change->lost, NULL) : NULL;
    if (!change->gained)
        return add(listing->changes, 'D', mode, from, NULL);
    char *path = path_in(listing, &listing->after, change->gained, NULL);
    if (!stays_in_place(listing, change, from, path))
        return add(listing->changes, change->lost ? 'R' : 'A', mode, path, from);
    free(path);
    free(from);
    return 0;
}

/* For one path: deleted, added, renamed, modified. */
static int compare(const void *left, const void *right, void *store)
{
    breath_offer(store);
    static const char order[] = "DARM";
    const struct path_change *a = left;
    const struct path_change *b = right;
    int by_path = strcmp(a->path, b->path);
    return by_path ? by_path : (int)(strchr(order, a->status) - strchr(order, b->status));
}

/* A name that was deleted and added again is modified; one that was added is not modified too. */
static void fold(path_changes *changes)
{
    size_t kept = 0;
    for (size_t i = 0; i < changes->count; i++) {
        struct path_change *last = kept ? &changes->at[kept - 1] : NULL;
        struct path_change *change = &changes->at[i];
        bool same_path = last && !strcmp(last->path, change->path);
        if (same_path && last->status == 'D' && change->status == 'A') {
            last->status = 'M';
            last->type = change->type;
        } else if (!same_path || change->status != 'M' || last->status == 'R') {
            changes->at[kept++] = *change;
            continue;
        }
        free(change->path);
    }
    changes->count = kept;
}

static int finish(struct store *store, path_changes *changes, int err)
{
    if (err) {
        changes_free(changes);
    } else if (changes->count) {
        qsort_r(changes->at, changes->count, sizeof(*changes->at), compare, store);
        fold(changes);
    }
    return err;
}

int changes_list_between(const struct fs *fs, const struct overlay *before,
                         const struct overlay *after, const struct onlooker *who,
                         path_changes *changes)
{
    struct listing listing = {fs, *before, *after, who, changes};
    int err;
    *changes = (path_changes){0};
    for (uint64_t ino = ROOT_INO;
         !(err = version_seek_changed(before, after, &ino)) &&
         !(err = version_each_change(fs->seed, before, after, ino, list_change, &listing));)
        ino++;
    free(listing.landmarks[0].path);
    free(listing.landmarks[1].path);
    return finish(fs->store, changes, err == -ENOENT ? 0 : err);
}

/* One of those that lie under the same name in the root, or under the same two. */
static bool is_typical(const path_changes *changes, size_t index, unsigned names)
{
    const char *path = changes->at[index].path;
    size_t length = strcspn(path, "/");
    if (names == 2 && path[length])
        length += 1 + strcspn(path + length + 1, "/");
    const char *earlier = index ? changes->at[index - 1].path : "";
    return strncmp(earlier, path, length) != 0 || (earlier[length] && earlier[length] != '/');
}

/* Spread over the tree, and with what is in .git last. */
static void take_sample(const path_changes *changes, char sample[HISTORY_SAMPLE_BYTES])
{
    size_t used = 0;
    unsigned taken = 0;
    memset(sample, 0, HISTORY_SAMPLE_BYTES);
    for (unsigned round = 0; round < 4; round++) {
        for (size_t i = 0; i < changes->count && taken < SAMPLE_PATHS; i++) {
            const char *path = changes->at[i].path;
            unsigned rank = is_typical(changes, i, 1) ? 0 : (is_typical(changes, i, 2) ? 1 : 2);
            size_t size = strlen(path) + 1;
            if ((path_is_in_git_dir(path) ? 3 : rank) != round ||
                used + size > HISTORY_SAMPLE_BYTES - 2)
                continue;
            memcpy(sample + used, path, size);
            used += size;
            taken++;
        }
    }
}

void changes_describe(const struct fs *fs, const struct overlay *before,
                      const struct overlay *after, struct history_entry *entry)
{
    path_changes changes;
    struct change_counts *counts = &entry->counts;
    int err =
        changes_list_between(fs, before, after, &(struct onlooker){.sees_all = true}, &changes);
    *counts = (struct change_counts){.modified = err != 0};
    for (size_t i = 0; i < changes.count; i++) {
        char status = changes.at[i].status;
        counts->added += status == 'A';
        counts->modified += status == 'M';
        counts->deleted += status == 'D';
        counts->renamed += status == 'R';
    }
    take_sample(&changes, entry->sample);
    changes_free(&changes);
}

void changes_free(path_changes *changes)
{
    for (size_t i = 0; i < changes->count; i++) {
        free(changes->at[i].path);
        free(changes->at[i].from);
    }
    array_free(changes);
}
