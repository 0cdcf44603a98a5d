/* Changing trees. All that can fail happens in prepare(), before anything is touched. */
#include "pager/redo_room.h"

/* Sealing a tree with fewer drafts than this frees too little memory to be worth it. */
#define SPILL_MIN_DRAFTS 16

static struct page_ref draft_ref(struct page *draft)
{
    struct page_ref ref = {0};
    ref.draft = draft;
    return ref;
}

static struct page *new_draft(struct tree *tree, unsigned level)
{
    struct page *draft = cache_take(&tree->store->cache);
    node_init(draft->bytes, tree->kind, level);
    tree->drafts++;
    tree->nodes++;
    return draft;
}

static void drop_node(struct tree *tree, struct page_ref ref)
{
    tree->nodes--;
    tree->store->cache.epoch++;
    if (ref.addr) {
        reclaim_node(tree->store, tree->kind, ref);
    } else {
        tree->drafts--;
        cache_give_back(&tree->store->cache, ref.draft);
    }
}

/* Points the parent of the node at `level`, or the tree itself, somewhere else. */
static void repoint(struct tree *tree, const struct tree_path *path, unsigned level,
                    struct page_ref ref)
{
    if (level + 1 == path->height)
        tree->root = ref;
    else
        node_set_child(path->step[level + 1].page->bytes, path->step[level + 1].index, ref);
}

static void draft_path(struct tree *tree, struct tree_path *path)
{
    for (unsigned level = path->height; level-- > 0;) {
        struct tree_step *step = &path->step[level];
        if (!step->ref.addr)
            continue;
        struct page *draft = new_draft(tree, level);
        memcpy(draft->bytes, step->page->bytes, PAGE_BYTES);
        node_set_kind(draft->bytes, tree->kind);
        drop_node(tree, step->ref);
        step->page = draft;
        step->ref = draft_ref(draft);
        repoint(tree, path, level, step->ref);
    }
}

/* Room is kept for the drafts of the other trees. A scratch tree must not take what is promised. */
static bool should_spill(const struct tree *tree)
{
    struct store *store = tree->store;
    return store->cache.drafts > store->cache.limit / 2 && tree->drafts >= SPILL_MIN_DRAFTS &&
           store_may_allocate(store) &&
           (tree->kind != TREE_SCRATCH || !store_room(store, tree->drafts, ROOM_TO_GROW));
}

static int prepare(struct tree *tree, struct key key, struct tree_path *path)
{
    struct store *store = tree->store;
    int err = should_spill(tree) ? tree_seal(tree) : 0;
    store_trim(store);
    if (!err)
        err = tree_descend(tree, key, path);
    if (!err && path->height == NODE_LEVELS)
        err = store_damaged(store, tree->root.addr, -EUCLEAN);
    /* A copy and a split at each level, and a new root. */
    return err ? err : cache_stock(&store->cache, 2 * (size_t)path->height + 1);
}

/*
 * How many items, counting the new one, stay in a node that splits. Half by size; but keys mostly
 * arrive in order, and then the node is best left full.
 */
static unsigned split_point(const uint8_t *node, unsigned index, size_t new_size)
{
    unsigned count = node_count(node);
    if (index == count)
        return count;
    size_t total = node_used(node) + NODE_SLOT_BYTES + new_size;
    size_t left = 0;
    unsigned kept = 0;
    while (left < total / 2 && kept < count) {
        size_t size = new_size;
        if (kept != index)
            node_value(node, kept - (kept > index), &size);
        if (left + NODE_SLOT_BYTES + size > NODE_ROOM)
            break;
        left += NODE_SLOT_BYTES + size;
        kept++;
    }
    return kept;
}

static struct page *split(struct tree *tree, uint8_t *node, unsigned index, struct key key,
                          const void *value, size_t size)
{
    struct page *right = new_draft(tree, node_level(node));
    unsigned kept = split_point(node, index, size);
    node_move_tail(node, kept - (index < kept), right->bytes);
    if (index < kept)
        node_insert(node, index, key, value, size);
    else
        node_insert(right->bytes, index - kept, key, value, size);
    return right;
}

static void insert(struct tree *tree, const struct tree_path *path, struct key key,
                   const void *value, size_t size)
{
    uint8_t child[PAGE_REF_BYTES];
    for (unsigned level = 0; level < path->height; level++) {
        uint8_t *node = path->step[level].page->bytes;
        unsigned index = path->step[level].index + (level > 0);
        if (node_used(node) + NODE_SLOT_BYTES + size <= NODE_ROOM) {
            node_insert(node, index, key, value, size);
            return;
        }
        struct page *right = split(tree, node, index, key, value, size);
        key = node_key(right->bytes, 0);
        if (level > 0)
            node_set_key(right->bytes, 0, KEY_FIRST);
        page_ref_save(child, draft_ref(right));
        value = child;
        size = sizeof(child);
    }
    struct page *root = new_draft(tree, path->height);
    if (path->height > 0) {
        uint8_t old_root[PAGE_REF_BYTES];
        page_ref_save(old_root, tree->root);
        node_insert(root->bytes, 0, KEY_FIRST, old_root, sizeof(old_root));
    }
    node_insert(root->bytes, node_count(root->bytes), key, value, size);
    tree->root = draft_ref(root);
}

int tree_put(struct tree *tree, struct key key, const void *value, size_t size)
{
    assert(size <= VALUE_MAX && key_less(key, KEY_LAST));
    struct tree_path path;
    int err = prepare(tree, key, &path);
    if (err)
        return err;
    draft_path(tree, &path);
    if (tree_path_found(&path, key))
        node_remove(path.step[0].page->bytes, path.step[0].index);
    else if (tree->objects && key_is_object(key))
        tree->objects++;
    insert(tree, &path, key, value, size);
    return 0;
}

/*
 * Takes a neighbour's items into the thin draft that `above` leads to, if they fit. Merging is
 * only thrift, so a neighbour that cannot be read is left alone.
 */
static bool absorb(struct tree *tree, const struct tree_step *above, unsigned neighbour)
{
    uint8_t *parent = above->page->bytes;
    unsigned index = above->index;
    struct page_ref ref = node_child(parent, index);
    uint8_t *node = ref.draft->bytes;
    struct tree_step other = tree_step_down(above, neighbour);
    if (tree_load(tree, other.ref, node_level(node), &other.page) ||
        !node_is_within(other.page->bytes, other.floor, other.bound) ||
        node_used(node) + node_used(other.page->bytes) > NODE_ROOM * 7 / 8)
        return false;

    unsigned right_index = MAX(index, neighbour);
    uint8_t right[PAGE_BYTES];
    memcpy(right, neighbour > index ? other.page->bytes : node, PAGE_BYTES);
    if (neighbour < index)
        memcpy(node, other.page->bytes, PAGE_BYTES);
    node_set_kind(node, tree->kind);
    if (node_level(node) > 0)
        node_set_key(right, 0, node_key(parent, right_index));
    node_move_tail(right, 0, node);
    node_set_child(parent, right_index - 1, ref);
    node_remove(parent, right_index);
    drop_node(tree, other.ref);
    return true;
}

/* Removes or merges the nodes that a deletion has left empty or thin, from the leaf up. */
static void rebalance(struct tree *tree, const struct tree_path *path)
{
    for (unsigned level = 0; level + 1 < path->height; level++) {
        const uint8_t *node = path->step[level].page->bytes;
        const struct tree_step *above = &path->step[level + 1];
        uint8_t *parent = above->page->bytes;
        unsigned index = above->index;
        if (node_count(node) == 0) {
            drop_node(tree, path->step[level].ref);
            node_remove(parent, index);
            if (node_count(parent) > 0)
                node_set_key(parent, 0, KEY_FIRST);
        } else if (node_used(node) > NODE_ROOM / 4 ||
                   !((index > 0 && absorb(tree, above, index - 1)) ||
                     (index + 1 < node_count(parent) && absorb(tree, above, index + 1)))) {
            return;
        }
    }
    while (!tree->root.addr && tree->root.draft) {
        struct page_ref old = tree->root;
        const uint8_t *node = old.draft->bytes;
        if (node_count(node) > (node_level(node) > 0))
            return;
        tree->root = node_count(node) ? node_child(node, 0) : (struct page_ref){0};
        drop_node(tree, old);
    }
}

int tree_delete(struct tree *tree, struct key key)
{
    struct tree_path path;
    int err = prepare(tree, key, &path);
    if (err || !tree_path_found(&path, key))
        return err;
    draft_path(tree, &path);
    node_remove(path.step[0].page->bytes, path.step[0].index);
    rebalance(tree, &path);
    tree->objects -= tree->objects && key_is_object(key);
    return 0;
}

static int find_home(struct store *store, struct extent *home)
{
    if (store->recovering)
        return redo_room_allocate(store, home);
    int err = store_write_behind(store);
    return err ? err : space_allocate(&store->space, 1, home);
}

/* Returns the address of the copy, or 0. */
static uint64_t make_mirror(struct tree *tree, const uint8_t *node)
{
    struct store *store = tree->store;
    struct extent home;
    bool wants_one =
        tree->kind == TREE_CATALOGUE || (tree->kind == TREE_BRANCH && node_level(node) > 0);
    if (!wants_one || !store_has_room_for_mirror(tree) || cache_stock(&store->cache, 1) ||
        space_allocate(&store->space, 1, &home))
        return 0;
    space_set_live(&store->space, home, true);
    struct page *copy = cache_take(&store->cache);
    memcpy(copy->bytes, node, PAGE_BYTES);
    cache_add(&store->cache, copy, home.addr);
    return home.addr;
}

/* Recurses no deeper than NODE_LEVELS. */
static int seal(struct tree *tree, struct page_ref *ref)
{
    if (ref->addr || !ref->draft)
        return 0;
    struct store *store = tree->store;
    struct page *page = ref->draft;
    for (unsigned i = 0; node_level(page->bytes) > 0 && i < node_count(page->bytes); i++) {
        struct page_ref child = node_child(page->bytes, i);
        int err = seal(tree, &child);
        if (err)
            return err;
        node_set_child(page->bytes, i, child);
        breath_offer(store);
    }
    struct extent home;
    int err = find_home(store, &home);
    if (err)
        return err;
    if (tree->kind != TREE_SCRATCH)
        space_set_live(&store->space, home, true);
    node_stamp(page->bytes, store->root.image_id, home.addr, store->seq);
    page->is_node = true;
    cache_add(&store->cache, page, home.addr);
    tree->drafts--;
    store->sealed += tree->kind == TREE_FILES;
    *ref = (struct page_ref){.addr = home.addr, .birth = store->seq, .sum = page->sum};
    ref->mirror = make_mirror(tree, page->bytes);
    return 0;
}

int tree_seal(struct tree *tree)
{
    return seal(tree, &tree->root);
}

/* The pages under a scratch node that cannot be read stay busy until the next mount. */
static void destroy(struct tree *tree, struct page_ref ref, unsigned level)
{
    if (ref.addr && tree->kind != TREE_SCRATCH)
        return;
    struct page *page;
    if (level > 0 && !tree_load(tree, ref, level, &page))
        for (unsigned i = 0; node_level(page->bytes) > 0 && i < node_count(page->bytes); i++)
            destroy(tree, node_child(page->bytes, i), node_level(page->bytes) - 1);
    drop_node(tree, ref);
}

void tree_destroy(struct tree *tree)
{
    if (!tree_is_empty(tree))
        destroy(tree, tree->root, TREE_ANY_LEVEL);
    *tree = (struct tree){.store = tree->store, .kind = tree->kind};
}
