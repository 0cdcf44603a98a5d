/* Finding things in trees. */
#include "pager/store.h"

int tree_load(const struct tree *tree, struct page_ref ref, unsigned level, struct page **page)
{
    if (!ref.addr) {
        *page = ref.draft;
        return 0;
    }
    struct store *store = tree->store;
    int err = space_contains(&store->space, (struct extent){ref.addr, 1})
                  ? cache_get(&store->cache, ref, page)
                  : -EUCLEAN;
    if (err)
        return store_damaged(store, ref.addr, err);
    const uint8_t *node = (*page)->bytes;
    if (!(*page)->is_node)
        (*page)->is_node = node_is_valid(node);
    if (!(*page)->is_node || node_kind(node) != tree->kind ||
        (level != TREE_ANY_LEVEL && node_level(node) != level))
        return store_damaged(store, ref.addr, -EUCLEAN);
    return 0;
}

int tree_descend(const struct tree *tree, struct key key, struct tree_path *path)
{
    path->height = 0;
    if (tree->broken)
        return -EIO;
    if (tree_is_empty(tree))
        return 0;
    struct tree_step step = {.ref = tree->root, .bound = KEY_LAST};
    struct key floor = KEY_FIRST;
    for (unsigned level = TREE_ANY_LEVEL;; level--) {
        int err = tree_load(tree, step.ref, level, &step.page);
        if (err)
            return err;
        const uint8_t *node = step.page->bytes;
        unsigned count = node_count(node);
        level = node_level(node);
        /* A node outside its parent's bounds would send scans backwards. */
        unsigned first = level > 0;
        if (first < count && (key_less(node_key(node, first), floor) ||
                              !key_less(node_key(node, count - 1), step.bound)))
            return store_damaged(tree->store, step.ref.addr, -EUCLEAN);
        path->height = MAX(path->height, level + 1);
        step.index = node_search(node, key);
        if (level > 0 && (step.index == count || key_less(key, node_key(node, step.index))))
            step.index--;
        path->step[level] = step;
        if (level == 0)
            return 0;
        if (step.index > 0)
            floor = node_key(node, step.index);
        if (step.index + 1 < count)
            step.bound = node_key(node, step.index + 1);
        step.ref = node_child(node, step.index);
    }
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

int tree_seek(const struct tree *tree, struct key from, struct key last, struct item *item)
{
    for (;;) {
        struct tree_path path;
        cache_trim(&tree->store->cache);
        int err = tree_descend(tree, from, &path);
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

int tree_get(const struct tree *tree, struct key key, struct item *item)
{
    return tree_seek(tree, key, key, item);
}

static struct key key_min(struct key a, struct key b)
{
    return key_less(a, b) ? a : b;
}

/* If both paths pass through one node, says how far the trees are the same. */
static bool shared_until(const struct tree_path *a, const struct tree_path *b, struct key *bound)
{
    for (unsigned level = MIN(a->height, b->height); level-- > 0;) {
        if (a->step[level].page == b->step[level].page) {
            *bound = key_min(a->step[level].bound, b->step[level].bound);
            return true;
        }
    }
    return false;
}

static bool same_value(const struct tree_step *a, const struct tree_step *b)
{
    size_t a_size;
    size_t b_size;
    const uint8_t *a_value = node_value(a->page->bytes, a->index, &a_size);
    const uint8_t *b_value = node_value(b->page->bytes, b->index, &b_size);
    return a_size == b_size && !memcmp(a_value, b_value, a_size);
}

int tree_next_difference(const struct tree *a, const struct tree *b, struct key from,
                         struct key *key)
{
    while (key_less(from, KEY_LAST)) {
        struct tree_path in_a;
        struct tree_path in_b;
        cache_trim(&a->store->cache);
        int err = tree_descend(a, from, &in_a);
        if (!err)
            err = tree_descend(b, from, &in_b);
        if (err)
            return err;
        if (shared_until(&in_a, &in_b, &from))
            continue;
        bool a_has = tree_path_found(&in_a, from);
        bool b_has = tree_path_found(&in_b, from);
        if (a_has != b_has || (a_has && !same_value(&in_a.step[0], &in_b.step[0]))) {
            *key = from;
            return 0;
        }
        /* Go on to the next key, or the next leaf, of either. */
        if (a_has) {
            in_a.step[0].index++;
            in_b.step[0].index++;
        }
        from = key_min(key_reached(&in_a, &a_has), key_reached(&in_b, &b_has));
    }
    return -ENOENT;
}
