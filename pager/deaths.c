#include "pager/deaths.h"

#define DEAD_ITEM_BYTES 32

int deaths_decode(const struct item *item, struct dead_extent *dead)
{
    struct reader r = reader_on(item->value, item->size);
    *dead = (struct dead_extent){.extent.addr = item->key.minor % PAGE_ADDRESS_LIMIT,
                                 .death = item->key.major};
    dead->extent.count = get_varint(&r);
    dead->birth = get_varint(&r);
    return reader_done(&r) && dead->extent.count > 0 && dead->birth < dead->death ? 0 : -EIO;
}

static int put_dead(struct store *store, const struct dead_extent *dead)
{
    struct item item;
    struct key key = {dead->death, dead->extent.addr};
    int err = -ENOENT;
    while (!tree_is_empty(&store->shares) && !(err = tree_get(&store->meta, key, &item)))
        key.minor = ++store->last_twin * PAGE_ADDRESS_LIMIT + dead->extent.addr;
    if (err != -ENOENT)
        return err;
    struct writer w = writer_on(item.value, VALUE_MAX);
    put_varint(&w, dead->extent.count);
    put_varint(&w, dead->birth);
    store->tally.marked += dead->birth > store_newest_lasting(store) ? dead->extent.count : 0;
    return tree_put(&store->meta, key, item.value, writer_size(&w));
}

int deaths_record(struct store *store)
{
    struct dead_list *list = &store->reclaim.for_snapshots;
    int err = 0;
    for (size_t i = 0; !err && i < list->extents.count; i++)
        err = put_dead(store, &list->extents.at[i]);
    list->extents.count = list->pages = 0;
    return err;
}

/* One version, between two others. `previous` and `next` are 0 where there is none. */
struct neighbours {
    uint64_t previous, seq, next;
};

/* Among the kinds up to `last`: CATALOGUE_BASE leaves the marks out. */
static int find_neighbours(struct store *store, uint64_t seq, enum catalogue_kind last,
                           struct neighbours *among)
{
    *among = (struct neighbours){.seq = seq};
    for (enum catalogue_kind kind = CATALOGUE_SNAPSHOT; kind <= last; kind++) {
        struct version found;
        int err = catalogue_previous(store, 0, kind, seq, &found);
        if (!err)
            among->previous = MAX(among->previous, found.seq);
        if (!err || err == -ENOENT)
            err = catalogue_next(store, 0, kind, seq, &found);
        if (!err && (!among->next || found.seq < among->next))
            among->next = found.seq;
        if (err && err != -ENOENT)
            return err;
    }
    return 0;
}

/* Walks the extents that died from one version up to the next. */
struct scan {
    struct key at, last;
    struct key key; /* of the one just found */
};

static struct scan scan_after(struct neighbours among)
{
    return (struct scan){{among.seq + 1, 0},
                         among.next ? (struct key){among.next, UINT64_MAX} : KEY_LAST};
}

static int scan_next(struct store *store, struct scan *scan, struct dead_extent *dead)
{
    struct item item;
    int err = tree_seek(&store->meta, scan->at, scan->last, &item);
    if (err)
        return err;
    scan->key = item.key;
    scan->at = key_next(item.key);
    return deaths_decode(&item, dead);
}

int deaths_count(struct store *store, uint64_t *marked)
{
    struct scan scan = scan_after((struct neighbours){0});
    struct dead_extent dead;
    struct neighbours lasting = {0};
    int err;
    for (*marked = 0; !(err = scan_next(store, &scan, &dead));) {
        if (dead.death != lasting.seq &&
            (err = find_neighbours(store, dead.death, CATALOGUE_BASE, &lasting)))
            break;
        *marked += dead.birth > lasting.previous ? MIN(dead.extent.count, store->space.length) : 0;
    }
    return err == -ENOENT ? 0 : err;
}

static bool is_own(struct neighbours among, const struct dead_extent *dead)
{
    return dead->birth > among.previous && dead->birth <= among.seq;
}

int deaths_count_own(struct store *store, uint64_t seq, uint64_t *pages)
{
    struct neighbours among;
    struct dead_extent dead;
    int err = find_neighbours(store, seq, CATALOGUE_BASE, &among);
    struct scan scan = scan_after(among);
    for (*pages = 0; !err && !(err = scan_next(store, &scan, &dead));)
        *pages += is_own(among, &dead) ? dead.extent.count : 0;
    return err == -ENOENT ? 0 : err;
}

/* What a snapshot or a base alone has of those kinds is freed when it ends, or left to marks. */
static int count_bequest(const struct version *version, uint64_t *pages)
{
    struct store *store = version->tree.store;
    *pages = 0;
    return version->kind == CATALOGUE_MARK || !store->newest_mark
               ? 0
               : deaths_count_own(store, version->seq, pages);
}

/* The room is for the leaves that may be left changed but not empty. */
int deaths_rehearse(const struct version *version, uint64_t gone, uint64_t *pages)
{
    struct store *store = version->tree.store;
    struct neighbours among;
    struct neighbours older;
    struct dead_extent dead;
    uint64_t going = 0;
    uint64_t staying = 0;
    int err = find_neighbours(store, version->seq, CATALOGUE_MARK, &among);
    if (!err && gone && among.previous == gone &&
        !(err = find_neighbours(store, gone, CATALOGUE_MARK, &older)))
        among.previous = older.previous;
    for (struct scan scan = scan_after(among); !err && !(err = scan_next(store, &scan, &dead));)
        ++*(is_own(among, &dead) ? &going : &staying);
    *pages += MIN(going, divide_up(staying * DEAD_ITEM_BYTES, NODE_ROOM / 4));
    return err == -ENOENT ? count_bequest(version, &going) : err;
}

int deaths_free_own(const struct version *version)
{
    struct store *store = version->tree.store;
    struct neighbours among;
    struct dead_extent dead;
    uint64_t bequest;
    int err = count_bequest(version, &bequest);
    if (err || (err = find_neighbours(store, version->seq, CATALOGUE_MARK, &among)))
        return err;
    store->tally.marked += bequest;
    for (struct scan scan = scan_after(among); !err && !(err = scan_next(store, &scan, &dead));) {
        if (!is_own(among, &dead))
            continue;
        reclaim_release(store, dead);
        store->tally.marked -= MIN(dead.extent.count, store->tally.marked);
        err = tree_delete(&store->meta, scan.key);
    }
    return err == -ENOENT ? 0 : err;
}
