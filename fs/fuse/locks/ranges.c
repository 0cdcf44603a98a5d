#include "fs/fuse/locks/ranges.h"

#include "fs/views/view.h"

struct ranges {
    struct table by_ino;
};

struct ranges *ranges_create(void)
{
    return calloc(1, sizeof(struct ranges));
}

void ranges_stop(struct server *server)
{
    ranges_each (lock, server, 0)
        ranges_drop(server, lock);
    table_clear(&server->ranges->by_ino);
}

bool view_is_within(const struct view *view, const struct view *outer)
{
    while (view && view != outer)
        view = view->outer;
    return view != NULL;
}

static bool is_in_dry_run(const struct view *view)
{
    while (view->outer && !view->is_dry)
        view = view->outer;
    return view->is_dry;
}

bool view_shares_locks(const struct view *view)
{
    if (is_in_dry_run(view))
        return false;
    return view->txn ? !view->txn->options.read_only : view->kind == VIEW_PLAIN || view->retained;
}

struct file_lock *ranges_next(const struct server *server, uint64_t ino,
                              const struct file_lock *after)
{
    const struct table *table = &server->ranges->by_ino;
    struct table_link *link;
    if (!ino)
        link = table_walk(table, after ? &after->link : NULL);
    else
        link = after ? table_find_next(&after->link) : table_find(table, hash_number(ino));
    return link ? container_of(link, struct file_lock, link) : NULL;
}

bool ranges_clash(const struct file_lock *a, const struct file_lock *b)
{
    return a->is_flock == b->is_flock && a->first <= b->last && b->first <= a->last &&
           (a->type == F_WRLCK || b->type == F_WRLCK);
}

static bool have_one_holder(const struct file_lock *a, const struct file_lock *b)
{
    return a->is_flock == b->is_flock && a->owner == b->owner && a->keeper == b->keeper &&
           file_lock_view(a) == file_lock_view(b);
}

/* A named transaction may stay open for weeks, so its own view shares locks only with its steps. */
static bool views_meet(const struct view *a, const struct view *b)
{
    if (!view_shares_locks(a) || !view_shares_locks(b))
        return false;
    return (!a->named || view_is_within(b, a)) && (!b->named || view_is_within(a, b));
}

/* An inner transaction that has committed keeps its locks until the outer one has taken them. */
static bool counts_in(const struct file_lock *lock, const struct view *view)
{
    const struct view *home = file_lock_view(lock);
    if (home == view || !views_meet(home, view))
        return home == view && lock->handle;
    if (!home->txn || home->txn->state == TXN_ACTIVE)
        return lock->handle || !view_is_within(view, home);
    return home->txn->state == TXN_COMMITTED && (lock->handle || home->outer);
}

const struct file_lock *ranges_next_blocker(const struct server *server,
                                            const struct file_lock *request,
                                            const struct file_lock *after)
{
    const struct file_lock *lock = after;
    while ((lock = ranges_next(server, request->ino, lock)))
        if (ranges_clash(lock, request) && !have_one_holder(lock, request) &&
            counts_in(lock, file_lock_view(request)))
            break;
    return lock;
}

static void insert(struct server *server, struct file_lock *lock)
{
    if (lock->keeper)
        view_hold(lock->keeper);
    table_insert(&server->ranges->by_ino, &lock->link, hash_number(lock->ino));
}

void ranges_drop(struct server *server, struct file_lock *lock)
{
    table_remove(&server->ranges->by_ino, &lock->link);
    view_release(lock->keeper);
    free(lock);
}

/* Takes `new` out of `old`. Returns whether that splits it, and then `rest` is the upper part. */
static bool cut(struct server *server, struct file_lock *old, const struct file_lock *new,
                struct file_lock *rest)
{
    bool has_lower = old->first < new->first;
    bool has_upper = old->last > new->last;
    if (has_lower && has_upper) {
        *rest = *old;
        rest->first = new->last + 1;
    }
    if (has_lower)
        old->last = MIN(old->last, new->first - 1);
    else if (has_upper)
        old->first = MAX(old->first, new->last + 1);
    else
        ranges_drop(server, old);
    return has_lower && has_upper;
}

int ranges_set(struct server *server, const struct file_lock *request)
{
    struct file_lock *new = malloc(sizeof(*new));
    struct file_lock *rest = new ? malloc(sizeof(*rest)) : NULL;
    if (!rest) {
        free(new);
        return -ENOLCK;
    }
    *new = *request;
    bool has_split = false;
    ranges_each (old, server, new->ino) {
        if (!have_one_holder(old, new) || old->last < new->first - 1 || old->first - 1 > new->last)
            continue;
        if (old->type == new->type) {
            new->first = MIN(new->first, old->first);
            new->last = MAX(new->last, old->last);
        }
        has_split |= cut(server, old, new, rest);
    }
    if (has_split)
        insert(server, rest);
    else
        free(rest);
    if (new->type != F_UNLCK)
        insert(server, new);
    else
        free(new);
    return 0;
}

int ranges_keep(struct server *server, const struct file_lock *lock, struct view *keeper)
{
    struct file_lock kept = *lock;
    kept.handle = NULL;
    kept.keeper = keeper;
    kept.owner = (uint64_t)lock->type;
    return ranges_set(server, &kept);
}
