/* Visiting every node of a tree. */
#include "pager/store.h"

struct walk {
    const struct tree *tree;
    const struct tree_walker *walker;
    void *context;
};

/* A copy, since walking on may evict the page. */
static int read_node(const struct tree *tree, const struct tree_place *at, uint8_t *node)
{
    struct page *page;
    cache_trim(&tree->store->cache);
    int err = tree_load(tree, at->ref, at->level, &page);
    if (err == -EIO) /* one failed read is too little to give a page up for */
        err = tree_load(tree, at->ref, at->level, &page);
    if (err)
        return err;
    memcpy(node, page->bytes, PAGE_BYTES);
    bool belongs = (!at->ref.addr || node_birth(node) == at->ref.birth) &&
                   node_is_within(node, at->floor, at->bound);
    return belongs ? 0 : -EIO;
}

static struct tree_place place_below(const struct tree_place *at, unsigned index)
{
    return (struct tree_place){
        .ref = node_child(at->node, index),
        .floor = index > 0 ? node_key(at->node, index) : at->floor,
        .bound = index + 1 < node_count(at->node) ? node_key(at->node, index + 1) : at->bound,
        .level = at->level - 1,
        .above = at,
    };
}

/* Recurses no deeper than NODE_LEVELS. */
static int walk_node(const struct walk *walk, struct tree_place at)
{
    const struct tree_walker *walker = walk->walker;
    int err = walker->enter ? walker->enter(walk->context, &at) : 0;
    if (err)
        return err == TREE_PASS ? 0 : err;
    uint8_t node[PAGE_BYTES];
    err = read_node(walk->tree, &at, node);
    if (err == -ENOMEM)
        return err;
    if (!err) {
        at.node = node;
        at.level = node_level(node);
    }
    err = 0;
    for (unsigned i = 0; at.node && !err && i < node_count(node); i++) {
        struct item item;
        if (at.level > 0) {
            err = walk_node(walk, place_below(&at, i));
        } else if (walker->item) {
            node_item(node, i, &item);
            err = walker->item(walk->context, &at, &item);
        }
    }
    return err || !walker->leave ? err : walker->leave(walk->context, &at);
}

int tree_walk(const struct tree *tree, const struct tree_walker *walker, void *context)
{
    if (tree->broken || tree_is_empty(tree))
        return tree->broken ? -EIO : 0;
    return walk_node(&(struct walk){tree, walker, context},
                     (struct tree_place){tree->root, KEY_FIRST, KEY_LAST, TREE_ANY_LEVEL});
}

static int count_node(void *tree, const struct tree_place *at)
{
    ((struct tree *)tree)->nodes++;
    return at->level ? 0 : TREE_PASS;
}

void tree_count_nodes(struct tree *tree)
{
    tree->nodes = 0;
    tree_walk(tree, &(struct tree_walker){count_node}, tree);
}
