/* Finding things in trees. */
#include "pager/store.h"

static bool may_have_mirror(const struct tree *tree, struct page_ref ref, const uint8_t *node)
{
    return ref.mirror != ref.addr && node_kind(node) == tree->kind &&
           (tree->kind == TREE_CATALOGUE || tree->kind == TREE_BRANCH);
}

static int load_copy(struct store *store, uint64_t addr, struct page_ref ref, struct page **page)
{
    ref.addr = addr;
    int err = space_contains(&store->space, (struct extent){addr, 1})
                  ? cache_get(&store->cache, ref, page)
                  : -EUCLEAN;
    return err ? store_damaged(store, addr, err) : 0;
}

int tree_load(const struct tree *tree, struct page_ref ref, unsigned level, struct page **page)
{
    if (!ref.addr) {
        *page = ref.draft;
        return 0;
    }
    struct store *store = tree->store;
    /* The mirror stays in the cache once it has had to serve, which spares a failing disk. */
    const struct page *mirror = ref.mirror ? cache_find(&store->cache, ref.mirror) : NULL;
    bool is_first_bad = mirror && mirror->is_node && mirror->sum == ref.sum;
    int err = is_first_bad ? -EIO : load_copy(store, ref.addr, ref, page);
    if (err == -EIO && ref.mirror)
        err = load_copy(store, ref.mirror, ref, page);
    if (err)
        return err;
    assert(*page);
    const uint8_t *node = (*page)->bytes;
    if (!(*page)->is_node)
        (*page)->is_node = node_is_valid(node);
    if (!(*page)->is_node || !tree_may_have(tree, node_kind(node)) ||
        (ref.mirror && !may_have_mirror(tree, ref, node)) ||
        (level != TREE_ANY_LEVEL && node_level(node) != level))
        return store_damaged(store, ref.addr, -EUCLEAN);
    return 0;
}

struct tree_step tree_step_down(const struct tree_step *parent, unsigned index)
{
    const uint8_t *node = parent->page->bytes;
    return (struct tree_step){
        .ref = node_child(node, index),
        .floor = index > 0 ? node_key(node, index) : parent->floor,
        .bound = index + 1 < node_count(node) ? node_key(node, index + 1) : parent->bound,
    };
}

/* A walk from the root towards a leaf. */
struct descent {
    const struct tree *tree;
    struct tree_path *path;
    struct tree_step next; /* the node to enter, still to be loaded */
    unsigned left; /* levels still to enter; more than any tree has until the root is read */
};

static struct descent descent_begin(const struct tree *tree, struct tree_path *path)
{
    path->height = 0;
    return (struct descent){
        .tree = tree,
        .path = path,
        .next = {.ref = tree->root, .bound = KEY_LAST},
        .left = tree_is_empty(tree) && !tree->broken ? 0 : TREE_ANY_LEVEL + 1,
    };
}

static inline int descend_one(struct descent *descent, struct key key)
{
    const struct tree *tree = descent->tree;
    struct tree_step *step = &descent->next;
    int err = tree->broken ? -EIO : tree_load(tree, step->ref, descent->left - 1, &step->page);
    if (err)
        return err;
    const uint8_t *node = step->page->bytes;
    unsigned count = node_count(node);
    unsigned level = descent->left = node_level(node);
    /* A node outside its parent's bounds would send scans backwards. */
    if (!node_is_within(node, step->floor, step->bound))
        return store_damaged(tree->store, step->ref.addr, -EUCLEAN);
    descent->path->height = MAX(descent->path->height, level + 1);
    step->index = node_search(node, key);
    if (level > 0 && (step->index == count || key_less(key, node_key(node, step->index))))
        step->index--;
    descent->path->step[level] = *step;
    if (level > 0)
        *step = tree_step_down(step, step->index);
    return 0;
}

int tree_descend(const struct tree *tree, struct key key, struct tree_path *path)
{
    struct descent descent = descent_begin(tree, path);
    int err = 0;
    while (!err && descent.left)
        err = descend_one(&descent, key);
    return err;
}

/* The first key in the path's leaf that is not less than the one sought, or else its bound. */
static struct key key_reached(const struct tree_path *path, bool *is_item)
{
    const struct tree_step *leaf = &path->step[0];
    *is_item = path->height && leaf->index < node_count(leaf->page->bytes);
    if (*is_item)
        return node_key(leaf->page->bytes, leaf->index);
    return path->height ? leaf->bound : KEY_LAST;
}

bool tree_path_found(const struct tree_path *path, struct key key)
{
    bool is_item;
    return key_equal(key_reached(path, &is_item), key) && is_item;
}

static bool is_same_node(struct page_ref a, struct page_ref b)
{
    return a.addr == b.addr && a.sum == b.sum;
}

static bool leads_to(const struct tree_finger *finger, const struct tree *tree, struct key key)
{
    return finger->epoch == tree->store->cache.epoch && is_same_node(finger->root, tree->root) &&
           finger->kind == tree->kind && !key_less(key, finger->leaf.floor) &&
           key_less(key, finger->leaf.bound);
}

/* As tree_descend(), but the path may have only its leaf. */
static int find_leaf(const struct tree *tree, struct key key, struct tree_path *path)
{
    struct tree_fingers *fingers = &tree->store->fingers;
    for (size_t i = 0; i < COUNT_OF(fingers->at) && !tree_is_empty(tree) && !tree->broken; i++) {
        if (!leads_to(&fingers->at[i], tree, key))
            continue;
        path->height = 1;
        path->step[0] = fingers->at[i].leaf;
        path->step[0].index = node_search(path->step[0].page->bytes, key);
        return 0;
    }
    int err = tree_descend(tree, key, path);
    if (!err && path->height)
        fingers->at[fingers->oldest++ % COUNT_OF(fingers->at)] =
            (struct tree_finger){tree->store->cache.epoch, tree->kind, tree->root, path->step[0]};
    return err;
}

int tree_seek(const struct tree *tree, struct key from, struct key last, struct item *item)
{
    for (;;) {
        struct tree_path path;
        store_trim(tree->store);
        int err = find_leaf(tree, from, &path);
        if (err)
            return err;
        bool is_item;
        from = key_reached(&path, &is_item);
        if (key_less(last, from) || key_equal(from, KEY_LAST))
            return -ENOENT;
        if (is_item) {
            node_item(path.step[0].page->bytes, path.step[0].index, item);
            return 0;
        }
    }
}

int tree_seek_back(const struct tree *tree, struct key from, struct key first, struct item *item)
{
    for (;;) {
        struct tree_path path;
        store_trim(tree->store);
        int err = tree_descend(tree, from, &path);
        if (err || !path.height)
            return err ? err : -ENOENT;
        const struct tree_step *leaf = &path.step[0];
        unsigned not_greater = leaf->index + tree_path_found(&path, from);
        if (not_greater) {
            node_item(leaf->page->bytes, not_greater - 1, item);
            return key_less(item->key, first) ? -ENOENT : 0;
        }
        if (!key_less(first, leaf->floor))
            return -ENOENT;
        from = (struct key){leaf->floor.major - !leaf->floor.minor, leaf->floor.minor - 1};
    }
}

int tree_get(const struct tree *tree, struct key key, struct item *item)
{
    return tree_seek(tree, key, key, item);
}

static struct key key_min(struct key a, struct key b)
{
    return key_less(a, b) ? a : b;
}

static bool about_to_meet(const struct descent *a, const struct descent *b)
{
    return a->left && b->left && is_same_node(a->next.ref, b->next.ref) && !a->tree->broken &&
           !b->tree->broken;
}

/* For two that are about to meet: where that node ends, with the siblings that they share too. */
static struct key end_of_shared(const struct descent *a, const struct descent *b)
{
    struct key end = key_min(a->next.bound, b->next.bound);
    if (a->left >= a->path->height || b->left >= b->path->height)
        return end;
    const struct tree_step *above_a = &a->path->step[a->left];
    const struct tree_step *above_b = &b->path->step[b->left];
    for (unsigned i = above_a->index + 1, j = above_b->index + 1;
         i < node_count(above_a->page->bytes) && j < node_count(above_b->page->bytes); i++, j++) {
        struct tree_step in_a = tree_step_down(above_a, i);
        struct tree_step in_b = tree_step_down(above_b, j);
        if (!key_equal(in_a.floor, in_b.floor) || !is_same_node(in_a.ref, in_b.ref))
            break;
        end = key_min(in_a.bound, in_b.bound);
    }
    return end;
}

/* Takes both down level by level, to their leaves or to just above a node that they share. */
static int descend_together(struct descent *a, struct descent *b, struct key key)
{
    int err = 0;
    while (!err && (a->left || b->left) && !about_to_meet(a, b))
        err = descend_one(a->left >= b->left ? a : b, key);
    return err;
}

static bool same_value(const struct tree_step *a, const struct tree_step *b)
{
    size_t a_size;
    size_t b_size;
    const uint8_t *a_value = node_value(a->page->bytes, a->index, &a_size);
    const uint8_t *b_value = node_value(b->page->bytes, b->index, &b_size);
    return a_size == b_size && !memcmp(a_value, b_value, a_size);
}

static int seek_difference(const struct tree *a, const struct tree *b, struct key *key,
                           struct key last, uint64_t *steps)
{
    for (struct key from = *key; key_less(from, KEY_LAST) && !key_less(last, from);) {
        *key = from;
        if (*steps == 0)
            return -EAGAIN;
        --*steps;
        struct tree_path in_a;
        struct tree_path in_b;
        store_trim(a->store);
        struct descent down_a = descent_begin(a, &in_a);
        struct descent down_b = descent_begin(b, &in_b);
        int err = descend_together(&down_a, &down_b, from);
        if (err)
            return err;
        if (down_a.left) {
            from = end_of_shared(&down_a, &down_b);
            continue;
        }
        bool a_has = tree_path_found(&in_a, from);
        bool b_has = tree_path_found(&in_b, from);
        if (a_has != b_has || (a_has && !same_value(&in_a.step[0], &in_b.step[0])))
            return 0;
        /* Go on to the next key, or the next leaf, of either. */
        if (a_has) {
            in_a.step[0].index++;
            in_b.step[0].index++;
        }
        from = key_min(key_reached(&in_a, &a_has), key_reached(&in_b, &b_has));
    }
    return -ENOENT;
}

int tree_seek_difference(const struct tree *a, const struct tree *b, struct key *key,
                         uint64_t *steps)
{
    return seek_difference(a, b, key, KEY_LAST, steps);
}

int tree_seek_difference_until(const struct tree *a, const struct tree *b, struct key *key,
                               struct key last)
{
    uint64_t steps = UINT64_MAX;
    return seek_difference(a, b, key, last, &steps);
}
