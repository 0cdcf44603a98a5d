#include "pager/reclaim.h"

#include "pager/hold.h"
#include "pager/share.h"
#include "pager/syncer.h"

static int dead_list_add(struct dead_list *list, struct dead_extent dead)
{
    size_t count = list->extents.count;
    struct dead_extent *last = count ? &list->extents.at[count - 1] : NULL;
    if (count && last->extent.addr + last->extent.count == dead.extent.addr &&
        last->birth == dead.birth && last->death == dead.death && last->is_node == dead.is_node &&
        last->is_held == dead.is_held)
        last->extent.count += dead.extent.count;
    else if (array_push(&list->extents, dead))
        return -ENOMEM;
    list->pages += dead.extent.count;
    return 0;
}

static void dead_list_clear(struct dead_list *list)
{
    array_free(&list->extents);
    list->pages = 0;
}

void reclaim_init(struct reclaim *reclaim)
{
    *reclaim = (struct reclaim){0};
    list_init(&reclaim->pins);
}

void reclaim_destroy(struct reclaim *reclaim)
{
    dead_list_clear(&reclaim->for_snapshots);
    dead_list_clear(&reclaim->fresh);
    dead_list_clear(&reclaim->cut);
    dead_list_clear(&reclaim->old);
    hold_forget_all(reclaim);
}

void reclaim_now(struct store *store, struct extent extent)
{
    cache_forget(&store->cache, extent);
    space_free(&store->space, extent);
}

void reclaim_after_checkpoints(struct store *store, struct extent extent)
{
    dead_list_add(&store->reclaim.fresh, (struct dead_extent){.extent = extent});
}

/* The newest pin on a version that has the extent. */
static struct pin *pin_needing(struct reclaim *reclaim, const struct dead_extent *dead)
{
    for (struct list *link = reclaim->pins.prev; link != &reclaim->pins; link = link->prev) {
        struct pin *pin = container_of(link, struct pin, link);
        if (pin->seq < dead->death)
            return pin->seq >= dead->birth ? pin : NULL;
    }
    return NULL;
}

/* Redo takes a page from the record that carried it, so a dead one need not reach its own place. */
static void spare_writing(struct store *store, struct extent dead)
{
    for (uint64_t i = 0; dead.count <= store->cache.dirty_count + i && i < dead.count; i++) {
        const struct page *page = cache_find(&store->cache, dead.addr + i);
        if (page && page->dirty && !page->unlogged)
            cache_forget(&store->cache, (struct extent){page->addr, 1});
    }
}

static void pass_on(struct store *store, struct dead_extent dead)
{
    struct pin *pin = pin_needing(&store->reclaim, &dead);
    if (!pin && !dead.is_held && !dead.is_node && !store->recovering)
        spare_writing(store, dead.extent);
    if (pin)
        dead_list_add(&pin->kept, dead);
    else if (dead.is_held)
        hold_drop(store, dead.extent);
    else if (dead.is_node && dead.birth > store->checkpoint_seq && !store->recovering)
        reclaim_now(store, dead.extent); /* no root has it, and the log names no nodes */
    else
        reclaim_after_checkpoints(store, dead.extent);
}

static void release_unshared(struct store *store, struct dead_extent dead)
{
    int err = space_set_live(&store->space, dead.extent, false);
    if (err)
        store->reclaim.error = err;
    else
        pass_on(store, dead);
}

/* Another owner's birth and death would not tell that a pin needs these. */
static int hold_for_pins(struct store *store, struct dead_extent dead)
{
    struct pin *pin = pin_needing(&store->reclaim, &dead);
    dead.is_held = true;
    int err = pin ? hold_add(store, dead.extent) : 0;
    if (pin && !err)
        dead_list_add(&pin->kept, dead);
    return err;
}

/* Where the counts cannot be read the pages stay live, and it is for fsck to free them. */
static int release_shared(struct store *store, struct dead_extent dead, uint64_t segment,
                          uint64_t pages)
{
    uint64_t last = pages;
    int err = share_drop(store, segment, &last);
    if (err)
        return err == -EIO ? 0 : err;
    uint64_t alone = last & ~hold_bits(store, segment);
    for (uint64_t rest = pages & ~alone; !err && rest;) {
        dead.extent = share_take_run(segment, &rest);
        err = hold_for_pins(store, dead);
    }
    for (uint64_t held = last & ~alone; !err && held;)
        err = space_set_live(&store->space, share_take_run(segment, &held), false);
    while (alone) {
        dead.extent = share_take_run(segment, &alone);
        release_unshared(store, dead);
    }
    return err;
}

void reclaim_release(struct store *store, struct dead_extent dead)
{
    if (dead.is_node || (tree_is_empty(&store->shares) && !store->reclaim.holds.count) ||
        !space_contains(&store->space, dead.extent)) {
        release_unshared(store, dead);
        return;
    }
    for (struct extent rest = dead.extent; rest.count;) {
        uint64_t segment;
        uint64_t pages = share_take_segment(&rest, &segment);
        int err = release_shared(store, dead, segment, pages);
        if (err)
            store->reclaim.error = err;
    }
}

static void file_pages_died(struct store *store, struct dead_extent dead)
{
    if (!store_newest_kept(store) || dead.birth > store_newest_kept(store))
        reclaim_release(store, dead);
    else if (dead_list_add(&store->reclaim.for_snapshots, dead))
        store->reclaim.error = -ENOMEM;
}

void reclaim_data(struct store *store, struct extent extent, uint64_t birth)
{
    file_pages_died(store, (struct dead_extent){extent, birth, store->seq, false});
}

void reclaim_unseen_node(struct store *store, struct page_ref ref)
{
    reclaim_release(store, (struct dead_extent){{ref.addr, 1}, ref.birth, ref.birth, true});
    if (ref.mirror)
        reclaim_release(store, (struct dead_extent){{ref.mirror, 1}, ref.birth, ref.birth, true});
}

void reclaim_node(struct store *store, enum tree_kind kind, struct page_ref ref)
{
    struct dead_extent dead = {{ref.addr, 1}, ref.birth, store->seq, true};
    if (kind == TREE_SCRATCH) {
        reclaim_now(store, dead.extent);
    } else if (kind == TREE_FILES) {
        file_pages_died(store, dead);
    } else if (kind != TREE_BRANCH || dead.birth == store->seq) {
        reclaim_unseen_node(store, ref);
    }
}

void reclaim_checkpoint_begun(struct store *store)
{
    struct reclaim *reclaim = &store->reclaim;
    assert(reclaim->cut.pages == 0);
    reclaim->cut = reclaim->fresh;
    reclaim->fresh = (struct dead_list){0};
}

static void free_all(struct store *store, struct dead_list *list)
{
    for (size_t i = 0; i < list->extents.count; i++)
        reclaim_now(store, list->extents.at[i].extent);
    dead_list_clear(list);
}

void reclaim_checkpoint_done(struct store *store, bool both_roots)
{
    struct reclaim *reclaim = &store->reclaim;
    free_all(store, &reclaim->old);
    reclaim->old = reclaim->cut;
    reclaim->cut = (struct dead_list){0};
    if (both_roots)
        free_all(store, &reclaim->old);
}

uint64_t reclaim_aging_pages(const struct reclaim *reclaim)
{
    return reclaim->fresh.pages + reclaim->cut.pages + reclaim->old.pages;
}

uint64_t reclaim_pinned_pages(const struct reclaim *reclaim)
{
    uint64_t pages = 0;
    list_each (pin, &reclaim->pins, struct pin, link)
        pages += pin->kept.pages;
    return pages;
}

void pin_version(struct store *store, struct pin *pin, struct page_ref root, uint64_t seq)
{
    *pin = (struct pin){.tree = {.store = store, .kind = TREE_FILES, .root = root}, .seq = seq};
    struct list *pins = &store->reclaim.pins;
    struct list *before = pins->prev;
    while (before != pins && container_of(before, struct pin, link)->seq > seq)
        before = before->prev;
    list_insert(before->next, &pin->link);
}

int pin_newest(struct store *store, struct pin *pin)
{
    /* A store that takes no more commits never changes its drafts. */
    int err = store_is_writable(store) ? tree_seal(&store->files) : 0;
    if (err || store->files.broken)
        return err ? err : -EIO;
    pin_version(store, pin, store->files.root, store->seq);
    return 0;
}

void pin_release(struct pin *pin)
{
    list_remove(&pin->link);
    for (size_t i = 0; i < pin->kept.extents.count; i++)
        pass_on(pin->tree.store, pin->kept.extents.at[i]);
    if (pin->kept.pages)
        syncer_notice(pin->tree.store);
    dead_list_clear(&pin->kept);
}

/* Each extent is listed by the newest pin that needs it. */
uint64_t pin_held_pages(const struct pin *pin)
{
    const struct list *pins = &pin->tree.store->reclaim.pins;
    uint64_t pages = 0;
    for (const struct pin *later = pin; later;
         later = list_after(pins, &later->link, struct pin, link))
        for (size_t i = 0; i < later->kept.extents.count; i++)
            if (later->kept.extents.at[i].birth <= pin->seq)
                pages += later->kept.extents.at[i].extent.count;
    return pages;
}
