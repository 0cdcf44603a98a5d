/* Reading every node of a tree: its checksum, its place in the key order, and its birth. */
#include "fs/check/checker.h"

/* What a pointer to a subtree must agree with. With this, a shared one is not read again. */
struct summary {
    struct table_link link;
    struct page_ref ref;
    unsigned level;
    struct key first, last;
};

int survey_load(const struct tree *tree, struct page_ref ref, unsigned level,
                uint8_t node[PAGE_BYTES])
{
    struct page *page;
    int err = tree_load(tree, ref, level, &page);
    if (err == -EIO) /* one failed read is too little to give a page up for */
        err = tree_load(tree, ref, level, &page);
    if (!err)
        memcpy(node, page->bytes, PAGE_BYTES);
    cache_trim(&tree->store->cache);
    return err;
}

static bool recall(const struct checker *checker, const struct piece *piece, struct summary *out)
{
    struct table_link *link = table_find(&checker->sound_nodes, hash_number(piece->ref.addr));
    if (!link)
        return false;
    *out = *container_of(link, struct summary, link);
    return out->ref.sum == piece->ref.sum && out->ref.birth == piece->ref.birth &&
           (piece->level == TREE_ANY_LEVEL || piece->level == out->level) &&
           range_has(piece->range, out->first) && range_has(piece->range, out->last);
}

static int remember(struct checker *checker, const struct summary *summary)
{
    if (checker->versions.count < 2 || !summary->ref.addr)
        return 0;
    struct summary *copy = malloc(sizeof(*copy));
    if (!copy)
        return -ENOMEM;
    *copy = *summary;
    table_insert(&checker->sound_nodes, &copy->link, hash_number(summary->ref.addr));
    return 0;
}

void survey_forget(struct checker *checker)
{
    table_each (link, &checker->sound_nodes)
        free(container_of(link, struct summary, link));
    table_clear(&checker->sound_nodes);
}

static bool belongs(const uint8_t *node, const struct piece *piece)
{
    return (!piece->ref.addr || node_birth(node) == piece->ref.birth) &&
           node_is_within(node, piece->range.floor, piece->range.bound);
}

static struct piece child_piece(const uint8_t *node, struct key_range range, unsigned index)
{
    if (index > 0)
        range.floor = node_key(node, index);
    if (index + 1 < node_count(node))
        range.bound = node_key(node, index + 1);
    return (struct piece){range, node_child(node, index), node_level(node) - 1, false};
}

static int add_lost(struct checker *checker, struct version *version, struct piece piece)
{
    piece.lost = version->has_lost_nodes = true;
    int err = array_push(&version->pieces, piece);
    if (!err && piece.level == 0 && version->tree->kind == TREE_FILES)
        err = array_push(&checker->lost_leaves, piece.range);
    return err ? err : -EUCLEAN;
}

/*
 * Adds the subtree to the version's pieces: as one, or in parts if it is damaged (-EUCLEAN).
 * Recurses no deeper than NODE_LEVELS.
 */
static int survey(struct checker *checker, struct version *version, struct piece piece,
                  uint64_t latest_birth, struct summary *summary)
{
    struct page_ref ref = piece.ref;
    page_set_add(&checker->mentioned, ref.addr);
    if (ref.birth > latest_birth)
        return add_lost(checker, version, piece);
    bool may_share = version->tree->kind == TREE_FILES;
    if (may_share && recall(checker, &piece, summary)) {
        piece.level = summary->level;
        return array_push(&version->pieces, piece);
    }
    uint8_t node[PAGE_BYTES];
    int err = survey_load(version->tree, ref, piece.level, node);
    if (err == -ENOMEM)
        return err;
    if (err || !belongs(node, &piece))
        return add_lost(checker, version, piece);
    page_set_add(&checker->structure, ref.addr);
    findings_progress(checker, 1);

    piece.level = node_level(node);
    *summary = (struct summary){.ref = ref,
                                .level = piece.level,
                                .first = node_key(node, 0),
                                .last = node_key(node, node_count(node) - 1)};
    size_t pieces_before = version->pieces.count;
    bool damaged = false;
    for (unsigned i = 0; piece.level > 0 && i < node_count(node); i++) {
        struct summary child = {0};
        err = survey(checker, version, child_piece(node, piece.range, i),
                     ref.addr ? ref.birth : latest_birth, &child);
        if (err && err != -EUCLEAN)
            return err;
        damaged |= err != 0;
        summary->first = i ? summary->first : child.first;
        summary->last = child.last;
    }
    if (damaged)
        return !ref.addr && array_push(&version->spent, ref.draft) ? -ENOMEM : -EUCLEAN;
    version->pieces.count = pieces_before;
    err = array_push(&version->pieces, piece);
    return err || !may_share ? err : remember(checker, summary);
}

int survey_version(struct checker *checker, struct version *version)
{
    struct piece whole = {KEY_RANGE_ALL, version->tree->root, TREE_ANY_LEVEL, false};
    struct summary summary;
    int err = 0;
    if (!tree_is_empty(version->tree))
        err = survey(checker, version, whole, version->snapshot.seq, &summary);
    else if (checker->rootless && version_has_files(version))
        err = add_lost(checker, version, whole);
    return err == -EUCLEAN ? 0 : err;
}
