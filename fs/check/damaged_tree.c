/*
 * Making a readable tree of a damaged one. Its sound subtrees stay where they are, under new
 * inner nodes, and so do the leaves that a scan finds in the key range of a lost inner node.
 *
 * A found leaf is known to belong if the allocation map has it live and it had been born, and had
 * not died, at the version's commit. Without those records the youngest leaves are the best guess,
 * as they are under a fork's own node, whose two copies must both be gone for that.
 */
#include "fs/check/checker.h"

#define FANOUT (NODE_ROOM / (NODE_SLOT_BYTES + PAGE_REF_BYTES))

typedef ARRAY(struct found_node) found_array;

static bool can_vouch(const struct checker *checker, const struct checked *version)
{
    return checker_trusts_map(checker) && !version->was_repaired && !version_is_fork(version) &&
           (version->tree->kind != TREE_FILES || !checker->dead_list_damaged);
}

/* Only shared data lies in several extents, and nobody looks for that. */
static int compare_addr(const void *wanted, const void *member)
{
    uint64_t addr = *(const uint64_t *)wanted;
    const struct extent *extent = &((const struct dead_extent *)member)->extent;
    return addr < extent->addr ? -1 : addr - extent->addr >= extent->count;
}

static bool may_belong(const struct checker *checker, const struct checked *version,
                       const struct found_node *node)
{
    if (node->level > 0 || node->kind != version->tree->kind ||
        node->ref.birth > version->listed.seq)
        return false;
    if (version_is_fork(version))
        return node->ref.birth > version_since(version) &&
               !survey_is_foreign(checker, version, node->ref.addr);
    const struct dead_extent *dead =
        array_search(&checker->dead_listed, &node->ref.addr, compare_addr);
    return !dead || dead->death > version->listed.seq;
}

static int gather(const struct checker *checker, const struct checked *version,
                  struct key_range range, found_array *leaves)
{
    const struct found_node *found = checker->found.at;
    size_t low = 0;
    for (size_t high = checker->found.count; low < high;) {
        size_t middle = (low + high) / 2;
        if (key_less(found[middle].first, range.floor))
            low = middle + 1;
        else
            high = middle;
    }
    for (size_t i = low; i < checker->found.count && range_has(range, found[i].first); i++)
        if (range_has(range, found[i].last) && may_belong(checker, version, &found[i]) &&
            array_push(leaves, found[i]))
            return -ENOMEM;
    return 0;
}

static int youngest_first(const void *a, const void *b)
{
    const struct page_ref *x = &((const struct found_node *)a)->ref;
    const struct page_ref *y = &((const struct found_node *)b)->ref;
    return x->birth != y->birth ? compare_numbers(y->birth, x->birth)
                                : compare_numbers(y->addr, x->addr);
}

/* The first chosen leaf that ends at or after `from`. */
static int seek_chosen(const struct tree *chosen, struct key from, struct found_node *leaf)
{
    struct item item;
    int err = tree_seek(chosen, from, KEY_LAST, &item);
    if (!err)
        memcpy(leaf, item.value, sizeof(*leaf));
    return err;
}

/* Enters in `chosen`, by its last key, each leaf that no younger one overlaps. */
static int choose(const struct checker *checker, const struct checked *version,
                  struct key_range range, struct tree *chosen)
{
    found_array leaves = {0};
    int err = gather(checker, version, range, &leaves);
    array_sort(&leaves, youngest_first);
    for (size_t i = 0; !err && i < leaves.count; i++) {
        const struct found_node *leaf = &leaves.at[i];
        struct found_node next;
        if (seek_chosen(chosen, leaf->first, &next) || key_less(leaf->last, next.first))
            err = tree_put(chosen, leaf->last, leaf, sizeof(*leaf));
    }
    array_free(&leaves);
    return err;
}

static int add_gap(struct checked *version, struct key floor, struct key bound, bool presumed_empty)
{
    struct gap gap = {{floor, bound}, presumed_empty};
    return key_less(floor, bound) ? array_push(&version->gaps, gap) : 0;
}

static const struct piece *find_lost(const struct checked *version, uint64_t addr)
{
    for (size_t i = 0; version && i < version->pieces.count; i++)
        if (version->pieces.at[i].lost && version->pieces.at[i].ref.addr == addr)
            return &version->pieces.at[i];
    return NULL;
}

/* The version that a fork has the node from. It held only keys that all of them allow it. */
static const struct checked *find_origin(const struct checked *version, struct piece *lost)
{
    for (const struct piece *same; (same = find_lost(version->previous, lost->ref.addr));
         version = version->previous) {
        if (key_less(lost->range.floor, same->range.floor))
            lost->range.floor = same->range.floor;
        if (key_less(same->range.bound, lost->range.bound))
            lost->range.bound = same->range.bound;
    }
    return version;
}

static int take_leaf(struct checker *checker, struct checked *version,
                     const struct found_node *leaf, piece_array *kept)
{
    size_t pieces = version->pieces.count;
    int err = survey_subtree(checker, version, leaf->ref);
    version->pieces.count = pieces;
    return err ? err
               : array_push(kept, (struct piece){{leaf->first, key_next(leaf->last)}, leaf->ref});
}

static int replace_lost(struct checker *checker, struct checked *version, struct piece lost,
                        piece_array *kept)
{
    const struct checked *origin = find_origin(version, &lost);
    bool vouched = can_vouch(checker, origin);
    /* An old leaf of a list would bring back versions whose pages are long reused. */
    bool search = (lost.level > 0 || checker->rootless) && (vouched || version_has_files(version));
    struct tree chosen = {.store = checker->store, .kind = TREE_SCRATCH};
    int err = search ? scan_for_nodes(checker) : 0;
    if (!err && search)
        err = choose(checker, origin, lost.range, &chosen);
    bool any = !tree_is_empty(&chosen);
    if (!err && any && !vouched) {
        checker->has_guessed |= origin->tree->kind == TREE_FILES;
        err = array_push(&version->uncertain, lost.range);
    }

    struct key from = lost.range.floor;
    struct found_node leaf;
    while (!err && !seek_chosen(&chosen, from, &leaf)) {
        err = add_gap(version, from, leaf.first, vouched);
        from = key_next(leaf.last);
        if (!err)
            err = take_leaf(checker, version, &leaf, kept);
    }
    tree_destroy(&chosen);
    return err ? err : add_gap(version, from, lost.range.bound, any && vouched);
}

/* Builds inner nodes from left to right, with one open at each level. */
struct builder {
    struct tree *tree;
    struct page *open[NODE_LEVELS];
    struct key floor[NODE_LEVELS];
};

static void add_child(struct builder *builder, unsigned level, struct key floor,
                      struct page_ref child);

static void close_node(struct builder *builder, unsigned level)
{
    struct page_ref ref = {0};
    ref.draft = builder->open[level];
    builder->open[level] = NULL;
    if (ref.draft)
        add_child(builder, level + 1, builder->floor[level], ref);
}

static void add_child(struct builder *builder, unsigned level, struct key floor,
                      struct page_ref child)
{
    assert(level < NODE_LEVELS);
    if (builder->open[level] && node_count(builder->open[level]->bytes) == FANOUT)
        close_node(builder, level);
    if (!builder->open[level]) {
        builder->open[level] = cache_take(&builder->tree->store->cache);
        builder->tree->drafts++;
        node_init(builder->open[level]->bytes, builder->tree->kind, level);
        builder->floor[level] = floor;
        floor = KEY_FIRST;
    }
    uint8_t *node = builder->open[level]->bytes;
    uint8_t value[PAGE_REF_BYTES];
    page_ref_save(value, child);
    node_insert(node, node_count(node), floor, value, sizeof(value));
}

/* Takes from the cache all the pages that building may need, so that it cannot fail half way. */
static int prepare_build(struct tree *tree, const piece_array *pieces)
{
    unsigned height = 1;
    size_t rises = 0;
    for (size_t i = 0; i < pieces->count; i++) {
        height = MAX(height, pieces->at[i].level + 1);
        rises += i > 0 && pieces->at[i].level > pieces->at[i - 1].level;
    }
    for (size_t count = pieces->count; count > 1; count = divide_up(count, FANOUT))
        height++;
    if (height >= NODE_LEVELS)
        return -EUCLEAN;
    return cache_stock(&tree->store->cache, (rises + 2) * height + pieces->count / (FANOUT / 2));
}

static struct page_ref build(struct tree *tree, const piece_array *pieces)
{
    if (pieces->count < 2)
        return pieces->count ? pieces->at[0].ref : (struct page_ref){0};
    struct builder builder = {.tree = tree};
    for (size_t i = 0; i < pieces->count; i++) {
        const struct piece *piece = &pieces->at[i];
        for (unsigned level = 1; level <= piece->level; level++)
            close_node(&builder, level);
        add_child(&builder, piece->level + 1, piece->range.floor, piece->ref);
    }
    struct page_ref root = {0};
    for (unsigned level = 1, below = 0; level < NODE_LEVELS; level++) {
        for (; builder.open[level] && below < level; below++)
            close_node(&builder, below);
        if (builder.open[level])
            root.draft = builder.open[level];
    }
    return root;
}

/* A leaf with a bad copy is still among the pieces. Putting one of its items makes it a draft. */
static int renew_leaves(struct checked *version)
{
    int err = 0;
    for (size_t i = 0; !err && i < version->pieces.count; i++) {
        const struct piece *piece = &version->pieces.at[i];
        struct item item;
        if (piece->has_bad_copy &&
            !(err = tree_seek(version->tree, piece->range.floor, KEY_LAST, &item)))
            err = tree_put(version->tree, item.key, item.value, item.size);
    }
    return err;
}

int damaged_tree_reassemble(struct checker *checker, struct checked *version)
{
    if (!version->has_lost_nodes)
        return 0;
    piece_array kept = {0};
    int err = 0;
    for (size_t i = 0; !err && i < version->pieces.count; i++) {
        struct piece piece = version->pieces.at[i];
        err = piece.lost ? replace_lost(checker, version, piece, &kept) : array_push(&kept, piece);
    }
    if (!err)
        err = prepare_build(version->tree, &kept);
    if (!err) {
        version->tree->root = build(version->tree, &kept);
        version->tree->drafts -= version->spent.count;
        while (version->spent.count)
            cache_give_back(&checker->store->cache, version->spent.at[--version->spent.count]);
    }
    array_free(&kept);
    return err ? err : renew_leaves(version);
}

/* For an array whose members begin with a range. */
static int compare_overlap(const void *wanted, const void *member)
{
    const struct key_range *a = wanted;
    const struct key_range *b = member;
    return key_less(b->floor, a->bound) - key_less(a->floor, b->bound);
}

bool damaged_tree_has_gap(const struct checked *version, struct key_range range)
{
    return array_search(&version->gaps, &range, compare_overlap);
}

bool damaged_tree_has_real_gap(const struct checked *version, struct key_range range)
{
    const struct gap *gap = array_search(&version->gaps, &range, compare_overlap);
    if (!gap)
        return false;
    while (gap > version->gaps.at && !compare_overlap(&range, gap - 1))
        gap--;
    for (; gap < version->gaps.at + version->gaps.count && !compare_overlap(&range, gap); gap++)
        if (!gap->presumed_empty)
            return true;
    return false;
}

bool damaged_tree_is_uncertain(const struct checked *version, struct key_range range)
{
    return array_search(&version->uncertain, &range, compare_overlap);
}

/* The links repeat every entry, so entries alone are no loss. */
static bool holds_only_entries(struct key_range range)
{
    return range.floor.major == range.bound.major && key_type(range.floor) == ITEM_ENTRY;
}

bool damaged_tree_lost_links(const struct checked *version)
{
    for (size_t i = 0; i < version->gaps.count; i++) {
        struct key_range range = version->gaps.at[i].range;
        if (range.floor.major != range.bound.major || key_type(range.floor) == ITEM_LINK)
            return true;
    }
    return false;
}

static bool is_loss(const struct checker *checker, const struct checked *version,
                    struct key_range range)
{
    if (!version_has_files(version))
        return version == &checker->catalogue && damaged_tree_has_gap(version, range);
    return damaged_tree_is_uncertain(version, range) ||
           (damaged_tree_has_gap(version, range) && !holds_only_entries(range));
}

/* The leaf that another version has lost there may have been this one's too. */
static bool may_lack_leaf(const struct checker *checker, const struct checked *version,
                          const struct gap *gap)
{
    for (size_t i = 0; tree_may_have(version->tree, TREE_FILES) && i < checker->lost_leaves.count;
         i++)
        if (!compare_overlap(&checker->lost_leaves.at[i], gap))
            return true;
    return false;
}

void damaged_tree_report(struct checker *checker, struct checked *version, bool all_leaves_found)
{
    size_t kept = 0;
    for (size_t i = 0; i < version->gaps.count; i++)
        if (!all_leaves_found || !version->gaps.at[i].presumed_empty ||
            may_lack_leaf(checker, version, &version->gaps.at[i]))
            version->gaps.at[kept++] = version->gaps.at[i];
    version->gaps.count = kept;

    for (size_t i = 0; i < version->bad_copies.count; i++)
        findings_add(checker, version, FAULT_COPY,
                     (struct check_finding){.page = version->bad_copies.at[i]});
    enum fault lost = version == &checker->catalogue ? FAULT_CATALOGUE : FAULT_NODE_LOST;
    for (size_t i = 0; i < version->pieces.count; i++) {
        const struct piece *piece = &version->pieces.at[i];
        if (piece->lost && piece->ref.addr)
            findings_add(checker, version,
                         is_loss(checker, version, piece->range) ? lost : FAULT_NODE_REBUILT,
                         (struct check_finding){.page = piece->ref.addr});
    }
}
