#include "pager/deaths.h"

#include "pager/share.h"

#define DEAD_ITEM_BYTES 32

static bool is_twin(struct key key)
{
    return key.minor >= PAGE_ADDRESS_LIMIT;
}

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
    store->tally.twin_deaths += is_twin(key);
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

/* Three trees list their versions by seq under major key 0. These give 0 if there is none. */
static int version_before(const struct tree *tree, uint64_t seq, uint64_t *found)
{
    struct item item;
    int err = tree_seek_back(tree, (struct key){0, seq - 1}, KEY_FIRST, &item);
    *found = err ? 0 : item.key.minor;
    return err == -ENOENT ? 0 : err;
}

static int version_after(const struct tree *tree, uint64_t seq, uint64_t *found)
{
    struct item item;
    int err = tree_seek(tree, (struct key){0, seq + 1}, (struct key){0, UINT64_MAX}, &item);
    *found = err ? 0 : item.key.minor;
    return err == -ENOENT ? 0 : err;
}

static int find_neighbours(struct store *store, uint64_t seq, bool with_marks,
                           struct neighbours *among)
{
    const struct tree *lists[] = {&store->meta, &store->branches, &store->history};
    *among = (struct neighbours){.seq = seq};
    for (size_t i = 0; i < COUNT_OF(lists) - !with_marks; i++) {
        uint64_t previous;
        uint64_t next;
        int err = version_before(lists[i], seq, &previous);
        if (err || (err = version_after(lists[i], seq, &next)))
            return err;
        among->previous = MAX(among->previous, previous);
        among->next = next && (!among->next || next < among->next) ? next : among->next;
    }
    return 0;
}

int deaths_find_neighbours(struct store *store, uint64_t seq, struct neighbours *among)
{
    return find_neighbours(store, seq, true, among);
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

void deaths_count(struct store *store)
{
    struct scan scan = scan_after((struct neighbours){0});
    struct dead_extent dead;
    struct neighbours lasting = {0};
    int err;
    store->tally.marked = store->tally.twin_deaths = 0;
    while (!(err = scan_next(store, &scan, &dead))) {
        if (dead.death != lasting.seq && store_newest_lasting(store))
            find_neighbours(store, dead.death, false, &lasting);
        store->tally.marked +=
            dead.birth > lasting.previous ? MIN(dead.extent.count, store->space.live) : 0;
        store->tally.twin_deaths += is_twin(scan.key);
    }
    store->tally.twin_deaths += err != -ENOENT; /* to be on the safe side */
    share_total(store, &store->tally.shared);
}

static bool is_own(struct neighbours among, const struct dead_extent *dead)
{
    return dead->birth > among.previous && dead->birth <= among.seq;
}

int deaths_count_own(struct store *store, uint64_t seq, uint64_t *pages)
{
    struct neighbours among;
    struct dead_extent dead;
    int err = find_neighbours(store, seq, false, &among);
    struct scan scan = scan_after(among);
    for (*pages = 0; !err && !(err = scan_next(store, &scan, &dead));)
        *pages += is_own(among, &dead) ? dead.extent.count : 0;
    return err == -ENOENT ? 0 : err;
}

/* The room is for the leaves that may be left changed but not empty. */
int deaths_rehearse(struct store *store, struct neighbours among, uint64_t *pages)
{
    struct scan scan = scan_after(among);
    struct dead_extent dead;
    uint64_t going = 0;
    uint64_t staying = 0;
    int err;
    while (!(err = scan_next(store, &scan, &dead)))
        ++*(is_own(among, &dead) ? &going : &staying);
    *pages += MIN(going, divide_up(staying * DEAD_ITEM_BYTES, NODE_ROOM / 4));
    return err == -ENOENT ? 0 : err;
}

int deaths_free_own(struct store *store, struct neighbours among, uint64_t *pages)
{
    struct scan scan = scan_after(among);
    struct dead_extent dead;
    int err;
    while (!(err = scan_next(store, &scan, &dead))) {
        if (!is_own(among, &dead))
            continue;
        reclaim_release(store, dead);
        *pages += dead.extent.count;
        store->tally.twin_deaths -= is_twin(scan.key) && store->tally.twin_deaths;
        if ((err = tree_delete(&store->meta, scan.key)))
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

int deaths_plan_ending(struct store *store, uint64_t seq, struct ending *ending, uint64_t *pages)
{
    ending->own = 0;
    int err = deaths_find_neighbours(store, seq, &ending->among);
    if (!err)
        err = deaths_rehearse(store, ending->among, pages);
    return err || !store->newest_mark ? err : deaths_count_own(store, seq, &ending->own);
}

int deaths_end(struct store *store, const struct ending *ending)
{
    uint64_t freed = 0;
    int err = deaths_free_own(store, ending->among, &freed);
    store->tally.marked += ending->own - MIN(ending->own, freed);
    return err;
}
