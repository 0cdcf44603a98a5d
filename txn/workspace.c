#include "txn/workspace.h"

#include "pager/data.h"
#include "pager/hold.h"
#include "pager/share.h"

void workspace_init(struct workspace *workspace, struct store *store, merge_fn *merge)
{
    *workspace = (struct workspace){.tree = {.store = store, .kind = TREE_SCRATCH}, .merge = merge};
    workspace->unsaved = workspace->tree;
}

/* In the tree, an edit is its value with its kind as one more byte at the end. */
int workspace_seek(const struct workspace *workspace, struct key from, struct key last,
                   struct edit *edit)
{
    if (tree_is_empty(&workspace->tree))
        return -ENOENT;
    int err = tree_seek(&workspace->tree, from, last, &edit->item);
    if (!err)
        edit->kind = edit->item.value[--edit->item.size];
    return err;
}

/* Each edit may change one leaf, while there are leaves; new bytes may fill leaves by a third. */
static void promise(struct workspace *workspace)
{
    struct store *store = workspace->tree.store;
    uint64_t pages =
        MIN(workspace->edits, store->files.nodes) + divide_up(workspace->bytes, NODE_ROOM / 3);
    store->promised += pages - workspace->promised;
    workspace->promised = pages;
}

/* `old` is the edit that this one replaces, if any. */
static int record(struct workspace *workspace, struct edit *edit, const struct edit *old,
                  bool needs_room)
{
    struct item *item = &edit->item;
    assert(item->size <= WORKSPACE_VALUE_MAX);
    item->value[item->size] = (uint8_t)edit->kind;
    int err = workspace->saved ? tree_put(&workspace->unsaved, item->key, "", 0) : 0;
    if (!err)
        err = tree_put(&workspace->tree, item->key, item->value, item->size + 1);
    if (err)
        return err;
    workspace->changes++;
    if (needs_room) {
        size_t counted = old ? MIN(old->item.size, item->size) + NODE_SLOT_BYTES : 0;
        workspace->edits += !old;
        workspace->bytes += item->size + NODE_SLOT_BYTES - counted;
        promise(workspace);
    }
    return 0;
}

/* Points `*old` at the edit for the key, or at nothing. */
static int find(const struct workspace *workspace, struct key key, struct edit *buffer,
                const struct edit **old)
{
    int err = workspace_seek(workspace, key, key, buffer);
    *old = err ? NULL : buffer;
    return err == -ENOENT ? 0 : err;
}

static int replace(struct workspace *workspace, enum edit_kind kind, struct key key,
                   const void *value, size_t size)
{
    struct edit buffer;
    const struct edit *old;
    int err = find(workspace, key, &buffer, &old);
    if (err)
        return err;
    struct edit edit;
    edit.kind = kind;
    edit.item.key = key;
    edit.item.size = size;
    memcpy(edit.item.value, value, size);
    return record(workspace, &edit, old, true);
}

int workspace_put(struct workspace *workspace, struct key key, const void *value, size_t size)
{
    assert(!key_is_map(key) && size <= WORKSPACE_VALUE_MAX);
    return replace(workspace, EDIT_PUT, key, value, size);
}

int workspace_delete(struct workspace *workspace, struct key key)
{
    assert(!key_is_map(key));
    return replace(workspace, EDIT_DELETE, key, "", 0);
}

int workspace_patch(struct workspace *workspace, const struct item *patch)
{
    struct edit edit;
    const struct edit *old;
    int err = find(workspace, patch->key, &edit, &old);
    if (err || !old)
        return err ? err : replace(workspace, EDIT_PATCH, patch->key, patch->value, patch->size);
    if (edit.kind == EDIT_DELETE)
        return 0;
    err = workspace->merge(&edit.item, edit.kind == EDIT_PATCH, patch);
    return err ? err : record(workspace, &edit, old, true);
}

/* The workspace's patch for one map, while it is being changed. */
struct map_edit {
    struct map_patch patch;
    struct edit buffer;
    const struct edit *old;
};

static int load_map(const struct workspace *workspace, struct key key, struct map_edit *edit)
{
    assert(key_is_map(key));
    edit->patch.mask = edit->patch.map.present = 0;
    int err = find(workspace, key, &edit->buffer, &edit->old);
    if (err || !edit->old)
        return err;
    struct reader r = reader_on(edit->old->item.value, edit->old->item.size);
    return map_patch_decode(&r, &edit->patch);
}

/* A patch that only makes holes frees more than it takes. */
static int save_map(struct workspace *workspace, struct key key, const struct map_edit *map)
{
    struct edit edit;
    struct writer w = writer_on(edit.item.value, WORKSPACE_VALUE_MAX);
    map_patch_encode(&w, &map->patch);
    edit.kind = EDIT_MAP;
    edit.item.key = key;
    edit.item.size = writer_size(&w);
    return record(workspace, &edit, map->old, map->patch.map.present != 0);
}

int workspace_map(const struct workspace *workspace, struct key key, struct map_patch *patch)
{
    struct map_edit edit;
    int err = load_map(workspace, key, &edit);
    *patch = edit.patch;
    return err;
}

static uint64_t borrowed_among(const struct workspace *workspace, const struct page_map *map,
                               uint64_t slots)
{
    uint64_t borrowed = 0;
    for (; workspace->lenders.count && slots; slots &= slots - 1) {
        unsigned slot = (unsigned)__builtin_ctzll(slots);
        if (!map->page[slot].birth &&
            space_is_live(&workspace->tree.store->space, map->page[slot].addr))
            borrowed |= map_bit(slot);
    }
    return borrowed;
}

static void stop_sharing(struct workspace *workspace, const struct page_map *map, uint64_t slots)
{
    workspace->shared -= map_count(slots);
    while (slots) {
        struct extent run;
        map_take_run(map, &slots, &run);
        hold_drop(workspace->tree.store, run);
    }
}

static uint64_t shared_among(const struct workspace *workspace, const struct page_map *map,
                             uint64_t slots)
{
    return workspace->shared ? map_born_slots(map) & slots : 0;
}

static void free_pages(struct workspace *workspace, const struct page_map *map, uint64_t slots)
{
    uint64_t borrowed = borrowed_among(workspace, map, slots);
    workspace->pages -= map_count(slots);
    workspace->superseded += map_count(borrowed);
    for (slots &= ~borrowed; slots;) {
        struct extent run;
        map_take_run(map, &slots, &run);
        reclaim_now(workspace->tree.store, run);
    }
}

int workspace_write(struct workspace *workspace, struct key key, unsigned first, unsigned count,
                    const uint8_t *bytes)
{
    struct map_edit edit;
    int err = load_map(workspace, key, &edit);
    if (err)
        return err;
    struct page_map *map = &edit.patch.map;
    uint64_t slots = map_bits(first, count);
    uint64_t borrowed = borrowed_among(workspace, map, slots & map->present);
    uint64_t shared = shared_among(workspace, map, slots);
    uint64_t fresh = (slots & ~map->present) | borrowed | shared;
    struct page_map old;
    if (shared)
        old = *map;
    for (uint64_t rest = fresh; rest; rest &= rest - 1)
        map->page[__builtin_ctzll(rest)] = (struct page_ref){0};
    err = data_write(workspace->tree.store, bytes, count, &map->page[first]);
    if (err)
        return err;
    workspace->pages += map_count(fresh);
    edit.patch.mask |= slots;
    map->present |= slots;
    err = save_map(workspace, key, &edit);
    if (err) {
        free_pages(workspace, map, fresh);
        workspace->changes += fresh != slots; /* overwritten pages no longer match their sums */
        return err;
    }
    workspace->pages -= map_count(borrowed);
    workspace->superseded += map_count(borrowed);
    stop_sharing(workspace, &old, shared);
    return 0;
}

int workspace_punch(struct workspace *workspace, struct key key, uint64_t slots)
{
    struct map_edit edit;
    int err = load_map(workspace, key, &edit);
    if (err)
        return err;
    uint64_t shared = shared_among(workspace, &edit.patch.map, slots);
    uint64_t own = edit.patch.map.present & slots & ~shared;
    edit.patch.mask |= slots;
    edit.patch.map.present &= ~slots;
    err = save_map(workspace, key, &edit);
    if (err)
        return err;
    free_pages(workspace, &edit.patch.map, own);
    stop_sharing(workspace, &edit.patch.map, shared);
    return 0;
}

/* Points these slots at pages that are not its own. */
static int point_at(struct workspace *workspace, struct key key, const struct page_map *from,
                    uint64_t slots)
{
    struct map_edit edit;
    int err = load_map(workspace, key, &edit);
    if (!err && (edit.patch.map.present & slots) && !(err = workspace_punch(workspace, key, slots)))
        err = load_map(workspace, key, &edit);
    if (err)
        return err;
    edit.patch.mask |= slots;
    edit.patch.map.present |= slots;
    for (; slots; slots &= slots - 1)
        edit.patch.map.page[__builtin_ctzll(slots)] = from->page[__builtin_ctzll(slots)];
    return save_map(workspace, key, &edit);
}

/* The commit will have to read the pages' counts, and must not be the first to find damage. */
static bool is_sharable(struct store *store, struct extent run)
{
    struct shares shares;
    return hold_is_possible(store, run) && !share_read(store, run.addr / SEGMENT_PAGES, &shares) &&
           !share_read(store, (run.addr + run.count - 1) / SEGMENT_PAGES, &shares);
}

uint64_t workspace_sharable(const struct workspace *workspace, const struct page_map *from,
                            uint64_t slots)
{
    for (uint64_t rest = slots; rest;) {
        struct extent run;
        unsigned first = map_take_run(from, &rest, &run);
        if (!from->page[first].birth || !is_sharable(workspace->tree.store, run))
            slots &= ~map_bits(first, (unsigned)run.count);
    }
    return slots;
}

int workspace_share(struct workspace *workspace, struct key key, const struct page_map *from,
                    uint64_t slots)
{
    uint64_t held = 0;
    int err = 0;
    for (uint64_t rest = slots; !err && rest;) {
        struct extent run;
        map_take_run(from, &rest, &run);
        err = hold_add(workspace->tree.store, run);
        held = err ? held : slots & ~rest;
    }
    workspace->shared += map_count(held);
    if (!err && slots)
        err = point_at(workspace, key, from, slots);
    if (err)
        stop_sharing(workspace, from, held);
    return err;
}

int workspace_copy(struct workspace *workspace, struct key key, const struct page_map *from,
                   uint64_t slots)
{
    uint64_t sharable = workspace_sharable(workspace, from, slots);
    slots &= ~sharable;
    uint8_t *bytes = slots ? malloc(MAP_PAGES * PAGE_BYTES) : NULL;
    int err = slots && !bytes ? -ENOMEM : workspace_share(workspace, key, from, sharable);
    while (!err && slots) {
        struct extent run;
        unsigned first = map_take_run(from, &slots, &run);
        err = data_read(workspace->tree.store, &from->page[first], run.count, bytes);
        if (!err)
            err = workspace_write(workspace, key, first, (unsigned)run.count, bytes);
    }
    free(bytes);
    return err;
}

int workspace_add_lender(struct workspace *workspace, uint64_t lender, repay_fn *repay)
{
    workspace->repay = repay;
    return array_push(&workspace->lenders, lender);
}

bool workspace_has_lender(const struct workspace *workspace, uint64_t lender)
{
    for (size_t i = 0; i < workspace->lenders.count; i++)
        if (workspace->lenders.at[i] == lender)
            return true;
    return false;
}

void workspace_drop_lender(struct workspace *workspace, uint64_t lender)
{
    for (size_t i = 0; i < workspace->lenders.count; i++)
        if (workspace->lenders.at[i] == lender)
            workspace->lenders.at[i] = workspace->lenders.at[--workspace->lenders.count];
}

int workspace_borrow(struct workspace *workspace, struct key key, const struct page_map *from,
                     uint64_t slots)
{
    if (borrowed_among(workspace, from, slots) != slots)
        return -EIO; /* they would be taken for its own, and freed */
    int err = point_at(workspace, key, from, slots);
    workspace->pages += err ? 0 : map_count(slots);
    return err;
}

void workspace_note_saved(struct workspace *workspace)
{
    tree_destroy(&workspace->unsaved);
    workspace->saved = true;
    workspace->superseded = 0;
}

int workspace_take_over(struct workspace *workspace)
{
    struct edit edit;
    int err;
    for (struct key at = KEY_FIRST; !(err = workspace_seek(workspace, at, KEY_LAST, &edit));
         at = key_next(edit.item.key)) {
        if (edit.kind != EDIT_MAP)
            continue;
        struct map_patch patch;
        struct reader r = reader_on(edit.item.value, edit.item.size);
        err = map_patch_decode(&r, &patch);
        uint64_t slots = err ? 0 : borrowed_among(workspace, &patch.map, patch.map.present);
        while (!err && slots) {
            struct extent run;
            map_take_run(&patch.map, &slots, &run);
            err = space_set_live(&workspace->tree.store->space, run, false);
        }
        if (err)
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

static int absorb_map(struct workspace *workspace, const struct item *item)
{
    struct map_patch patch;
    struct map_edit edit;
    struct reader r = reader_on(item->value, item->size);
    int err = map_patch_decode(&r, &patch);
    if (!err)
        err = load_map(workspace, item->key, &edit);
    if (err)
        return err;
    edit.patch.mask |= patch.mask;
    map_apply(&edit.patch.map, &patch);
    return save_map(workspace, item->key, &edit);
}

static int absorb(struct workspace *workspace, const struct edit *edit)
{
    const struct item *item = &edit->item;
    if (edit->kind == EDIT_MAP)
        return absorb_map(workspace, item);
    return edit->kind == EDIT_PATCH
               ? workspace_patch(workspace, item)
               : replace(workspace, edit->kind, item->key, item->value, item->size);
}

int workspace_absorb(struct workspace *workspace, const struct workspace *from)
{
    struct edit edit;
    int err;
    for (struct key at = KEY_FIRST;
         !(err = workspace_seek(from, at, KEY_LAST, &edit)) && !(err = absorb(workspace, &edit));)
        at = key_next(edit.item.key);
    return err == -ENOENT ? 0 : err;
}

/* At no moment do both have the pages. */
static int take_map(struct workspace *workspace, struct workspace *from, const struct edit *edit)
{
    struct map_patch patch;
    struct reader r = reader_on(edit->item.value, edit->item.size);
    int err = map_patch_decode(&r, &patch);
    if (!err)
        err = workspace_punch(workspace, edit->item.key, patch.mask);
    if (!err)
        err = tree_delete(&from->tree, edit->item.key);
    if (err)
        return err;
    uint64_t shared = map_count(shared_among(from, &patch.map, patch.map.present));
    uint64_t own = map_count(patch.map.present) - shared;
    from->shared -= shared;
    from->pages -= own;
    workspace->shared += shared;
    workspace->pages += own;
    return absorb(workspace, edit);
}

int workspace_merge(struct workspace *workspace, struct workspace *from)
{
    assert(!workspace->lenders.count && !from->lenders.count);
    if (tree_is_empty(&workspace->tree)) {
        struct workspace empty = *workspace;
        *workspace = *from;
        *from = empty;
        return 0;
    }
    struct edit edit;
    int err;
    for (struct key at = KEY_FIRST; !(err = workspace_seek(from, at, KEY_LAST, &edit)) &&
                                    !(err = edit.kind == EDIT_MAP ? take_map(workspace, from, &edit)
                                                                  : absorb(workspace, &edit));)
        at = key_next(edit.item.key);
    if (err != -ENOENT)
        return err;
    workspace_clear(from);
    return 0;
}

/* Pages that an unreadable spilled node points to stay busy until the next mount. */
void workspace_clear(struct workspace *workspace)
{
    struct edit edit;
    for (struct key at = KEY_FIRST;
         (workspace->pages || workspace->shared) && !workspace_seek(workspace, at, KEY_LAST, &edit);
         at = key_next(edit.item.key)) {
        struct map_patch patch;
        struct reader r = reader_on(edit.item.value, edit.item.size);
        if (edit.kind != EDIT_MAP || map_patch_decode(&r, &patch))
            continue;
        uint64_t shared = shared_among(workspace, &patch.map, patch.map.present);
        if (workspace->pages)
            free_pages(workspace, &patch.map, patch.map.present & ~shared);
        stop_sharing(workspace, &patch.map, shared);
    }
    tree_destroy(&workspace->tree);
    tree_destroy(&workspace->unsaved);
    array_free(&workspace->lenders);
    workspace->saved = false;
    workspace->edits = workspace->bytes = workspace->pages = workspace->shared = 0;
    workspace->superseded = 0;
    promise(workspace);
}
