#include "fs/control/report.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/named/named.h"
#include "fs/replay/merge.h"
#include "fs/rescue/saving.h"
#include "fs/views/access.h"
#include "fs/views/changes.h"
#include "fs/views/path.h"
#include "fs/views/view.h"
#include "pager/deaths.h"
#include "pager/snapshot.h"
#include "txn/overtaking.h"

#define REPLACEMENT_CHARACTER "\xef\xbf\xbd"

static json_t *with(json_t *object, const char *member, json_t *value)
{
    if (!json_object_set_new(object, member, value))
        return object;
    json_decref(object);
    return NULL;
}

static json_t *and_item(json_t *array, json_t *item)
{
    if (!json_array_append_new(array, item))
        return array;
    json_decref(array);
    return NULL;
}

json_t *report_with_text(json_t *object, const char *member, const char *text)
{
    size_t length = text ? strlen(text) : 0;
    char *buffer = text ? calloc(3 * length + 1, 1) : NULL;
    if (!buffer)
        return with(object, member, NULL);
    char *out = buffer;
    bool lossy = false;
    for (const char *in = text; *in;) {
        size_t size = text_character(in);
        out = size ? mempcpy(out, in, size) : stpcpy(out, REPLACEMENT_CHARACTER);
        in += MAX(size, 1);
        lossy |= !size;
    }
    object = with(object, member, json_stringn(buffer, (size_t)(out - buffer)));
    if (lossy) {
        char hex_member[32];
        snprintf(hex_member, sizeof(hex_member), "%s_hex", member);
        for (size_t i = 0; i < length; i++)
            snprintf(buffer + 2 * i, 3, "%02x", (uint8_t)text[i]);
        object = with(object, hex_member, json_string(buffer));
    }
    free(buffer);
    return object;
}

static json_int_t number(uint64_t n)
{
    return (json_int_t)n;
}

static json_int_t bytes_of(uint64_t pages)
{
    return number(pages * PAGE_BYTES);
}

static json_t *id_or_null(uint64_t id)
{
    return id ? json_integer(number(id)) : json_null();
}

static bool may_see(const struct audience *audience, const struct txn *txn)
{
    return audience->sees_all || (txn && txn->options.uid == audience->uid);
}

static struct onlooker onlooker_in(const struct audience *audience, const struct txn *txn)
{
    return (struct onlooker){audience->uid, audience->sees_all, txn, audience->caller};
}

static json_t *with_path(json_t *object, const struct audience *audience, const struct txn *txn,
                         uint64_t ino, const char *name)
{
    struct onlooker who = onlooker_in(audience, txn);
    char *path = path_for_onlooker(audience->fs, txn, &who, ino, name);
    object = report_with_text(object, "path", path);
    free(path);
    return object;
}

static json_t *list_paths(char *const *paths, size_t count)
{
    json_t *array = json_array();
    for (size_t i = 0; i < count; i++)
        array = and_item(array, report_with_text(json_object(), "path", paths[i]));
    return array;
}

static json_t *reason(const struct audience *audience, const struct view *view)
{
    static const char *const causes[] = {
        [DOOM_DEADLOCK] = "deadlock",     [DOOM_TIMEOUT] = "timeout",
        [DOOM_VALIDATION] = "validation", [DOOM_TOO_LATE] = "too-late",
        [DOOM_REVOKED] = "validation",    [DOOM_SEEN] = "validation",
        [DOOM_DISPLACED] = "deadlock",    [DOOM_SUPERSEDED] = "superseded",
        [DOOM_OUTER] = "outer",           [DOOM_ERROR] = "error",
    };
    const struct doom *doom = &view->txn->doom;
    const struct account *account = txn_account(view->txn, audience->sees_all);
    json_t *paths = list_paths(account->paths.at, account->paths.count);
    char message[2 * PATH_MAX];
    view_explain_by(view, account, message, sizeof(message));
    json_t *object = json_pack("{ss so so so}", "cause", causes[doom->cause], "other_pid",
                               id_or_null((uint64_t)doom->other_pid), "other_transaction",
                               id_or_null(doom->other_id), "paths", paths);
    return report_with_text(object, "message", message);
}

json_t *report_transaction(const struct audience *audience, const struct view *view)
{
    const struct txn *txn = view->txn;
    uint64_t written = txn->workspace.pages * PAGE_BYTES + txn->workspace.bytes;
    for (size_t i = 0; i < txn->savepoints.count; i++)
        written += txn->savepoints.at[i].pages * PAGE_BYTES + txn->savepoints.at[i].bytes;
    bool doomed = txn->state == TXN_DOOMED;
    bool visible = may_see(audience, txn);
    json_t *object = json_pack(
        "{sI sI sI ss ss ss sb sI si sI sI sI so}", "id", number(txn->id), "age",
        number(txn->locker.age), "began", (json_int_t)view->began, "state",
        doomed ? "doomed" : "active", "scheduler", txn_scheduler_name(txn), "isolation",
        txn_isolation_names[txn->options.isolation], "detached", view->detached, "uid",
        number(txn->options.uid), "pid", txn->options.pid, "written", number(written), "held_back",
        bytes_of(txn->pin ? pin_held_pages(txn->pin) : 0), "claims", number(txn->claims.count),
        "reason", doomed && visible ? reason(audience, view) : json_null());
    if (visible && view->obstacle.paths.count)
        object = with(object, "obstacle",
                      json_pack("{so so}", "paths",
                                list_paths(view->obstacle.paths.at, view->obstacle.paths.count),
                                "pid", id_or_null((uint64_t)view->obstacle.pid)));
    object = with(object, "yields", json_boolean(txn->options.yields));
    object = with(object, "overtaken", json_boolean(txn_is_overtaken(txn)));
    object = with(object, "savepoints", json_integer(number(txn->savepoints.count)));
    object = with(object, "inner", json_boolean(txn->is_inner));
    object =
        with(object, "outer", id_or_null(txn->outer && !txn->outer->branch ? txn->outer->id : 0));
    return report_with_text(object, "label", visible ? txn->options.label : "");
}

/* NULL for the locks of sessions=strict. */
static const struct txn *txn_behind(const struct lock_request *request)
{
    return key_type(request->lock->key) == RESOURCE_OPEN ? NULL : txn_of_locker(request->locker);
}

static json_t *party(const struct audience *audience, const struct lock_request *request)
{
    assert(request->locker);
    const struct txn *txn = txn_behind(request);
    json_t *object = json_pack("{so sI}", "transaction", id_or_null(txn ? txn->id : 0), "pid",
                               txn ? txn->options.pid : number(request->locker->age));
    return report_with_text(object, "label",
                            txn && may_see(audience, txn) ? txn->options.label : "");
}

/* Adds what the lock is on, as one of its parties sees it. */
static json_t *with_resource(json_t *object, const struct audience *audience,
                             const struct lock *lock)
{
    static const char *const kinds[] = {"tree", "attributes", "page", "names",
                                        "name", "times",      "open"};
    const struct lock_request *known = NULL;
    list_each (request, &lock->requests, struct lock_request, in_lock)
        if (!known && may_see(audience, txn_behind(request)))
            known = request;
    object = with(object, "resource", json_string(kinds[key_type(lock->key)]));
    if (key_type(lock->key) == RESOURCE_PAGE)
        object = with(object, "page", json_integer(number(lock->key.minor)));
    if (!known)
        return report_with_text(object, "path", HIDDEN_NAME);
    return with_path(object, audience, txn_behind(known), key_ino(lock->key), lock->label);
}

static json_t *with_mode(json_t *object, enum lock_mode mode)
{
    return with(object, "mode", json_string(lock_mode_name(mode)));
}

static json_t *describe_lock(const struct audience *audience, const struct lock *lock)
{
    json_t *holders = json_array();
    json_t *waiters = json_array();
    list_each (request, &lock->requests, struct lock_request, in_lock) {
        if (request->held)
            holders = and_item(holders, with_mode(party(audience, request), request->held));
        if (request->wanted)
            waiters = and_item(waiters, with_mode(party(audience, request), request->wanted));
    }
    return with_resource(json_pack("{so so}", "holders", holders, "waiters", waiters), audience,
                         lock);
}

static json_t *and_edges(json_t *edges, const struct audience *audience, const struct lock *lock)
{
    list_each (wait, &lock->requests, struct lock_request, in_lock) {
        for (struct lock_request *blocker = NULL;
             wait->wanted && (blocker = lock_next_blocker(wait, blocker));) {
            json_t *edge =
                json_pack("{so so sb}", "waiter", party(audience, wait), "holder",
                          party(audience, blocker), "gives_way", lock_would_give(wait, blocker));
            edges = and_item(edges, with_resource(with_mode(edge, wait->wanted), audience, lock));
        }
    }
    return edges;
}

/* With `edges`, the waits-for graph; without, the locks. */
static json_t *list_locks(const struct audience *audience, bool edges)
{
    const struct lock_manager *managers[] = {&audience->fs->txns.locks, audience->opens};
    json_t *array = json_array();
    for (size_t i = 0; i < COUNT_OF(managers) && managers[i]; i++) {
        table_each (link, &managers[i]->locks) {
            const struct lock *lock = container_of(link, struct lock, link);
            if (!edges)
                array = and_item(array, describe_lock(audience, lock));
            else if (lock->waiters)
                array = and_edges(array, audience, lock);
        }
    }
    return array;
}

json_t *report_locks(const struct audience *audience)
{
    return json_pack("{so so}", "locks", list_locks(audience, false), "waits_for",
                     list_locks(audience, true));
}

json_t *report_wait(const struct audience *audience, const struct txn *txn,
                    struct resource resource, const struct txn *holder, pid_t pid)
{
    if (holder)
        resource = access_narrow(holder, resource);
    json_t *other = json_pack("{so si}", "transaction", id_or_null(holder ? holder->id : 0), "pid",
                              holder ? holder->options.pid : pid);
    other = report_with_text(other, "label",
                             may_see(audience, holder) && holder ? holder->options.label : "");
    json_t *object = json_pack("{sI si so}", "transaction", number(txn->id), "pid",
                               txn->options.pid, "holder", other);
    return with_path(object, audience, txn, key_ino(resource.key), resource.label);
}

static json_t *describe_session(const struct audience *audience, const struct session *session)
{
    uint64_t age = session->dirty_since ? clock_now() - session->dirty_since : 0;
    json_t *object = json_pack("{sI si si sb sf sb}", "inode", number(session->ino), "pid",
                               session->txn->options.pid, "writers", session->writers,
                               "uncommitted", txn_has_changes(session->txn), "seconds",
                               (double)age / SECOND, "saved", session_save_id(session) != 0);
    return may_see(audience, session->txn) ? with_path(object, audience, NULL, session->ino, NULL)
                                           : report_with_text(object, "path", HIDDEN_NAME);
}

static json_t *counters(const struct fs *fs)
{
    const struct txn_manager *txns = &fs->txns;
    const struct store *store = fs->store;
    const struct {
        const char *name;
        uint64_t value;
    } all[] = {
        {"commits", txns->counters.commits},
        {"aborts", txns->counters.aborts},
        {"conflicts", txns->counters.conflicts},
        {"lock_waits", txns->locks.waits},
        {"locks", txns->locks.locks.count},
        {"stamps", txns->versions.table.count + txns->times.table.count + txns->reads.table.count},
        {"rollbacks", fs->rollbacks},
        {"syncs", store->counters.syncs},
        {"log_records", store->counters.records},
        {"checkpoints", store->counters.checkpoints},
        {"cache_hits", store->cache.hits},
        {"cache_misses", store->cache.misses},
        {"pages_written", store->cache.written},
        {"damaged_reads", store->counters.damaged_reads},
    };
    json_t *object = json_object();
    for (size_t i = 0; i < COUNT_OF(all); i++)
        object = with(object, all[i].name, json_integer(number(all[i].value)));
    return object;
}

static json_t *space(struct store *store)
{
    struct store_usage usage = store_usage(store);
    return json_pack("{sI sI sI sI sI}", "total", bytes_of(usage.total), "used",
                     bytes_of(usage.used), "available", bytes_of(usage.available), "max_size",
                     bytes_of(store->space.capacity), "held_back", bytes_of(usage.pinned));
}

static json_t *list_running_steps(const struct named *named)
{
    json_t *ids = json_array();
    list_each (view, &named->fs->views, struct view, link)
        if (named_of_step(view) == named && !view->is_dry)
            ids = and_item(ids, json_integer(number(view->txn->id)));
    return ids;
}

static json_t *describe_named(const struct audience *audience, const struct named *named)
{
    const struct named_header *header = &named->header;
    uint64_t unsaved = named->view ? named->view->txn->workspace.pages : 0;
    enum isolation isolation = header->skips_reads ? ISOLATION_SNAPSHOT : ISOLATION_SERIALIZABLE;
    json_t *object = json_pack(
        "{sI sI ss sI sI sb}", "uid", number(header->uid), "began", (json_int_t)header->began,
        "isolation", txn_isolation_names[isolation], "steps", number(header->steps), "bytes",
        bytes_of(named->pages + unsaved), "running", named_has_step_under_way(named));
    bool is_visible = audience->sees_all || header->uid == audience->uid;
    object = with(object, "running_ids", list_running_steps(named));
    object = with(object, "own", json_boolean(header->uid == audience->uid));
    return report_with_text(object, "name", is_visible ? header->name : "");
}

json_t *report_status(const struct audience *audience)
{
    struct fs *fs = audience->fs;
    struct store *store = fs->store;
    json_t *transactions = json_array();
    list_each (view, &fs->views, struct view, link)
        if (view->txn)
            transactions = and_item(transactions, report_transaction(audience, view));
    json_t *sessions = json_array();
    table_each (link, &fs->sessions)
        sessions = and_item(sessions, describe_session(audience, session_of(link)));
    json_t *all_named = json_array();
    list_each (named, &fs->named, struct named, link)
        all_named = and_item(all_named, describe_named(audience, named));
    return json_pack("{si sb ss? sb so s{sI sI} so so so so so}", "format", store->root.version,
                     "read_only", !store_is_writable(store), "failure",
                     store->failure ? store->failure_text : NULL, "host_full",
                     device_is_out_of_room(store->failure), "space", space(store), "commits",
                     "last", number(store->seq), "durable", number(store->durable_seq),
                     "transactions", transactions, "named", all_named, "sessions", sessions,
                     "waits_for", list_locks(audience, true), "counters", counters(fs));
}

int report_differences(const struct audience *audience, const struct overlay *before,
                       const struct overlay *after, const struct txn *txn, struct report *report)
{
    struct onlooker who = onlooker_in(audience, txn);
    breath_allow(audience->fs->store);
    int err = changes_list_between(audience->fs, before, after, &who, &report->changes);
    report->has_changes = true;
    report->object = err ? NULL : json_object();
    breath_forbid(audience->fs->store);
    return err;
}

static json_t *describe_stale_reads(const struct view *landing)
{
    const struct named *named = landing->merging->named;
    struct overlay settled = {.base = &named->settled.tree};
    struct onlooker owner = onlooker_of(landing->txn);
    json_t *files = json_array();
    int reads;
    for (uint64_t ino = ROOT_INO; (reads = merge_seek_stale_read(landing, &ino)) > 0; ino++) {
        char *path = path_as_seen(landing->fs, &settled, &owner, ino, NULL, NULL);
        json_t *file = json_pack("{sb}", "contents", reads & READ_DATA);
        files = and_item(files, report_with_text(file, "path", path));
        free(path);
    }
    json_t *object = json_pack("{sb sI}", "noted", reads == -ENOENT && named_notes_reads(named),
                               "since", (json_int_t)named->header.began);
    return with(object, "files", files);
}

int report_changes(const struct audience *audience, const struct view *view, struct report *report)
{
    const struct txn *txn = view->txn;
    struct overlay before = txn_beneath(txn);
    int err = txn->state == TXN_ACTIVE
                  ? report_differences(audience, &before, &txn->sees, txn, report)
                  : -ECANCELED;
    if (!err && merge_is_landing(view))
        report->object = with(report->object, "reads", describe_stale_reads(view));
    return err;
}

int report_snapshots(struct fs *fs, json_t **report)
{
    json_t *array = json_array();
    struct snapshot snapshot;
    int err;
    for (uint64_t previous = 0; !(err = snapshot_next(fs->store, previous, &snapshot));
         previous = snapshot.seq) {
        uint64_t pages;
        err = deaths_count_own(fs->store, snapshot.seq, &pages);
        if (err)
            break;
        char id[17];
        snprintf(id, sizeof(id), "%016" PRIx64, snapshot.id);
        json_t *object = json_pack("{sI ss sI}", "time", (json_int_t)snapshot.time, "id", id,
                                   "own_bytes", bytes_of(pages));
        array = and_item(array, report_with_text(object, "name", snapshot.name));
    }
    if (err != -ENOENT) {
        json_decref(array);
        return err;
    }
    *report = json_pack("{so}", "snapshots", array);
    return 0;
}
