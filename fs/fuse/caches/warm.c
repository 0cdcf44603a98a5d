#include "fs/fuse/caches/warm.h"

#include "fs/fuse/caches/foresight.h"
#include "fs/fuse/caches/publish.h"
#include "fs/fuse/kernel/process.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/named/named.h"
#include "fs/ops/ending.h"
#include "fs/records/entry.h"
#include "fs/views/changes.h"
#include "fs/views/view.h"
#include "txn/borrowing.h"

#define VIEWS_MAX 8 /* that are kept; and as many that are open */
#define KEPT_FOR (600 * SECOND)
/* A smaller view gains a few milliseconds, and is better off with no reads but its own. */
#define NODES_MIN 256
#define ITEMS_MAX 1000000 /* nodes and claims, of all that are kept */
#define STALE_MAX 32768
/* Claims only pile up, so a view starts afresh once they have doubled, and grown by this many. */
#define CLAIMS_SLACK 1024

struct warm_views {
    struct list open, kept; /* the oldest first */
    uint64_t starts;
};

struct stale {
    struct table_link link;
    uint64_t ino;
    bool contents;
    char name[]; /* in that directory; empty for the inode itself */
};

struct warmth {
    struct list link;
    struct server *server;
    struct view *view;
    uint64_t job;
    struct table stale;
    uint64_t
        version; /* of a step: that of its named transaction, up to which `stale` is complete */
    struct foresight foresight;
    size_t items, cold_claims;
    uint64_t expires;
    bool is_vacated, is_spoiled, is_hidden;
};

struct warm_views *warm_create(void)
{
    struct warm_views *views = calloc(1, sizeof(*views));
    if (views) {
        list_init(&views->open);
        list_init(&views->kept);
    }
    return views;
}

uint64_t warm_starts(const struct server *server)
{
    return server->warm->starts;
}

/* NULL if the view is cold, or has been kept. */
static struct warmth *warmth_of(const struct server *server, const struct view *view)
{
    list_each (warmth, &server->warm->open, struct warmth, link)
        if (warmth->view == view)
            return warmth;
    return NULL;
}

struct foresight *warm_foresight(const struct call *call)
{
    struct warmth *warmth = warmth_of(call->server, call->op.view);
    return warmth ? &warmth->foresight : NULL;
}

/* Of a named transaction's view. 0 once that has ended, or while it has work that is in no step. */
static uint64_t version_of(const struct view *outer)
{
    const struct named *named = outer->named;
    return named && !txn_has_changes(outer->txn) ? MAX(named->head.seq, named->settled.seq) : 0;
}

static bool is_up_to_date(const struct warmth *warmth)
{
    const struct view *outer = warmth->view->outer;
    return !outer || (warmth->version && warmth->version == version_of(outer));
}

static void forget(struct warmth *warmth)
{
    table_each (link, &warmth->stale)
        free(link);
    table_clear(&warmth->stale);
    list_remove(&warmth->link);
    view_release(warmth->view);
    free(warmth);
}

static void retire(struct warmth *warmth)
{
    publish_retire_view(warmth->server, warmth->view, NULL, false);
    forget(warmth);
}

static int add_stale(struct warmth *warmth, uint64_t ino, const char *name, bool contents)
{
    size_t size = strlen(name) + 1;
    uint64_t hash = checksum_seeded(name, size, ino);
    for (struct table_link *link = table_find(&warmth->stale, hash); link;
         link = table_find_next(link)) {
        struct stale *stale = container_of(link, struct stale, link);
        if (stale->ino == ino && !strcmp(stale->name, name)) {
            stale->contents |= contents;
            return 0;
        }
    }
    struct stale *stale = warmth->stale.count < STALE_MAX ? malloc(sizeof(*stale) + size) : NULL;
    if (!stale)
        return -ENOMEM;
    *stale = (struct stale){.ino = ino, .contents = contents};
    memcpy(stale->name, name, size);
    table_insert(&warmth->stale, &stale->link, hash);
    return 0;
}

static int note_inode(void *warmth, uint64_t ino, bool contents)
{
    return add_stale(warmth, ino, "", contents);
}

static int note_name(void *warmth, const struct entry *entry, bool goes)
{
    (void)goes;
    return add_stale(warmth, entry->dir, entry->name, false);
}

/* One with a version of its own can still come to cache what is stale already. */
static bool may_be_cached(void *context, uint64_t ino)
{
    const struct warmth *warmth = context;
    return warmth->view->txn->pin || node_find(warmth->server, warmth->view, ino);
}

static void note_changes(struct warmth *warmth, const struct txn *txn)
{
    if (!warmth->is_spoiled)
        warmth->is_spoiled = changes_visit_stale(
            txn, &(struct stale_visitor){note_inode, note_name, may_be_cached, warmth});
}

/* For those of `list` that see what is committed into `outer`, or with NULL into the plain view. */
static void note_commit(struct list *list, const struct view *outer, const struct txn *txn)
{
    list_each (warmth, list, struct warmth, link) {
        if (warmth->view->outer != outer)
            continue;
        warmth->is_spoiled |= !is_up_to_date(warmth);
        note_changes(warmth, txn);
    }
}

void warm_note_commit(void *server, const struct txn *txn)
{
    struct warm_views *views = ((struct server *)server)->warm;
    note_commit(&views->open, NULL, txn);
    note_commit(&views->kept, NULL, txn);
}

static void catch_up(struct list *list, const struct view *outer)
{
    list_each (warmth, list, struct warmth, link)
        if (warmth->view->outer == outer)
            warmth->version = version_of(outer);
}

/* A step that replays may take reads from the named transaction, so no view catches up with it. */
int warm_commit_inner(struct server *server, struct view *view)
{
    struct warm_views *views = server->warm;
    bool replays = view->replayed.count || view->merging;
    note_commit(&views->open, view->outer, view->txn);
    note_commit(&views->kept, view->outer, view->txn);
    int err = view_commit(view);
    if (!err && !replays) {
        catch_up(&views->open, view->outer);
        catch_up(&views->kept, view->outer);
    }
    return err;
}

void warm_note_abort(struct server *server, struct view *view)
{
    struct warmth *warmth = warmth_of(server, view);
    if (!warmth)
        return;
    warmth->is_spoiled |=
        !warmth->is_vacated || view->txn->state != TXN_ACTIVE || view->txn->savepoints.count;
    note_changes(warmth, view->txn);
}

int warm_admit(const struct call *call, struct view *view)
{
    struct warmth *warmth = warmth_of(call->server, view);
    pid_t owner = view->txn->options.pid;
    if (warmth && !warmth->is_spoiled && (!owner || call->op.caller.pid != owner))
        warmth->is_spoiled = !process_is_or_is_child_of(call->op.caller.pid, owner);
    return warmth && warmth->is_hidden ? -ENOENT : 0;
}

void warm_vacate(struct server *server, struct view *view)
{
    struct warmth *warmth = warmth_of(server, view);
    if (!warmth)
        return;
    warmth->is_vacated = true;
    txn_offer_reads(view->txn);
}

static void make_room(struct warm_views *views, const struct warmth *newest)
{
    size_t items = newest->items;
    size_t count = 1;
    list_each (warmth, &views->kept, struct warmth, link) {
        items += warmth->items;
        count++;
    }
    list_each (warmth, &views->kept, struct warmth, link) {
        if (count-- <= VIEWS_MAX && items <= ITEMS_MAX)
            return;
        items -= warmth->items;
        retire(warmth);
    }
}

bool warm_keep(struct server *server, struct view *view)
{
    struct warmth *warmth = warmth_of(server, view);
    if (!warmth)
        return false;
    size_t claims = view->txn->past_reads.count;
    warmth->items = view->cached_count + claims;
    if (!warmth->cold_claims)
        warmth->cold_claims = claims;
    if (!warmth->is_vacated || warmth->is_spoiled || view->cached_count < NODES_MIN ||
        warmth->items > ITEMS_MAX || claims > 2 * warmth->cold_claims + CLAIMS_SLACK) {
        forget(warmth);
        return false;
    }
    make_room(warmth->server->warm, warmth);
    list_remove(&warmth->link);
    list_insert(&warmth->server->warm->kept, &warmth->link);
    alarm_set(warmth->server, warmth->expires = clock_now() + KEPT_FOR);
    return true;
}

uint64_t warm_expire(struct server *server, uint64_t now)
{
    list_each (warmth, &server->warm->kept, struct warmth, link) {
        if (warmth->expires > now)
            return warmth->expires;
        retire(warmth);
    }
    if (now == NEVER)
        list_each (warmth, &server->warm->open, struct warmth, link)
            forget(warmth);
    return NEVER;
}

static bool suits(const struct warmth *kept, const struct warmth *wanted)
{
    const struct txn *was = kept->view->txn;
    const struct txn *is = wanted->view->txn;
    bool claims = txn_needs_claim(is, ACCESS_READ);
    return was->options.uid == is->options.uid && kept->view->outer == wanted->view->outer &&
           kept->view->same_inodes == wanted->view->same_inodes &&
           txn_needs_claim(was, ACCESS_READ) == claims &&
           (!claims || (kept->job == wanted->job && was->scheduler == is->scheduler));
}

static bool is_usable(const struct warmth *warmth)
{
    list_each (node, &warmth->view->cached, struct node, in_view)
        if (node->opens)
            return false;
    return !warmth->is_spoiled && is_up_to_date(warmth) && !warmth->view->used_after_end;
}

/* NULL if out of memory. */
static struct publication *publication_of(const struct warmth *warmth)
{
    struct publication *publication = publish_begin_within(warmth->server, warmth->view);
    table_each (link, &warmth->stale) {
        const struct stale *stale = container_of(link, struct stale, link);
        if (!publication || publish_add(publication, stale->ino, stale->name, stale->contents)) {
            publish_cancel(publication);
            return NULL;
        }
    }
    return publication;
}

static bool take_over(struct worker *worker, struct warmth *warmth, struct warmth *kept)
{
    struct server *server = worker->server;
    struct view *view = warmth->view;
    struct publication *publication = publication_of(kept);
    if (!publication || !txn_borrow_reads(view->txn, kept->view->txn)) {
        publish_cancel(publication);
        return false;
    }
    list_each (node, &kept->view->cached, struct node, in_view)
        node_move(server, node, view);
    warmth->cold_claims = kept->cold_claims;
    forget(kept);
    server->warm->starts++;
    warmth->is_hidden = true;
    publish_within(worker, publication);
    if (warmth_of(server, view)) /* it may have been aborted meanwhile */
        warmth->is_hidden = false;
    return true;
}

void warm_begin(struct worker *worker, struct view *view, uint64_t job)
{
    struct warm_views *views = worker->server->warm;
    size_t open = 0;
    list_each (other, &views->open, struct warmth, link)
        open++;
    struct warmth *warmth =
        open < VIEWS_MAX && txn_may_borrow(view->txn) ? malloc(sizeof(*warmth)) : NULL;
    if (!warmth)
        return;
    *warmth = (struct warmth){.server = worker->server, .view = view_hold(view), .job = job};
    warmth->version = view->outer ? version_of(view->outer) : 0;
    list_insert(&views->open, &warmth->link);
    list_each (kept, &views->kept, struct warmth, link) {
        if (!suits(kept, warmth))
            continue;
        if (!is_usable(kept))
            retire(kept);
        else if (take_over(worker, warmth, kept))
            return;
    }
}
