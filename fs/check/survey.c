/* Reading every node of a tree: its checksum, its place in the key order, and its birth. */
#include "fs/check/checker.h"
#include "pager/data.h"

/* What a pointer to a subtree must agree with. With this, a shared one is not read again. */
struct summary {
    struct table_link link;
    struct page_ref ref;
    enum tree_kind kind;
    unsigned level;
    uint64_t line; /* of the version that came to it first */
    struct key first, last;
};

struct survey {
    struct checker *checker;
    struct checked *version;
    unsigned depth;
    struct frame {
        size_t pieces;          /* that the version had before this node's */
        struct key first, last; /* beneath the node, so far */
        bool is_damaged;
    } frames[NODE_LEVELS +
             1]; /* of the nodes that have been entered; the first stands above them */
};

static const struct summary *recall(const struct checker *checker, uint64_t addr)
{
    struct table_link *link = table_find(&checker->sound_nodes, hash_number(addr));
    return link ? container_of(link, struct summary, link) : NULL;
}

bool survey_is_foreign(const struct checker *checker, const struct checked *version, uint64_t addr)
{
    const struct summary *known = recall(checker, addr);
    return known && known->line != version_line(version);
}

void survey_forget(struct checker *checker)
{
    table_each (link, &checker->sound_nodes)
        free(container_of(link, struct summary, link));
    table_clear(&checker->sound_nodes);
}

static int add_sound(struct survey *survey, const struct tree_place *at, const struct summary *node)
{
    struct frame *above = &survey->frames[survey->depth];
    above->first = key_less(node->first, above->first) ? node->first : above->first;
    above->last = node->last;
    return array_push(&survey->version->pieces,
                      (struct piece){{at->floor, at->bound}, at->ref, node->level});
}

static int add_lost(struct survey *survey, const struct tree_place *at)
{
    struct checked *version = survey->version;
    struct key_range range = {at->floor, at->bound};
    survey->frames[survey->depth].is_damaged = version->has_lost_nodes = true;
    int err = array_push(&version->pieces, (struct piece){range, at->ref, at->level, true});
    if (!err && at->level == 0 && version->tree->kind == TREE_FILES)
        err = array_push(&survey->checker->lost_leaves, range);
    return err;
}

static bool agrees(const struct survey *survey, const struct tree_place *at,
                   const struct summary *known)
{
    struct key_range range = {at->floor, at->bound};
    return !memcmp(&known->ref, &at->ref, sizeof(at->ref)) &&
           tree_may_have(survey->version->tree, known->kind) &&
           (at->level == TREE_ANY_LEVEL || at->level == known->level) &&
           range_has(range, known->first) && range_has(range, known->last);
}

static int enter(void *context, const struct tree_place *at)
{
    struct survey *survey = context;
    page_set_add(&survey->checker->mentioned, at->ref.addr);
    page_set_add(&survey->checker->mentioned, at->ref.mirror);
    const struct summary *known = recall(survey->checker, at->ref.addr);
    int err;
    if (at->ref.birth > version_latest_birth(survey->version, at->above)) {
        err = add_lost(survey, at);
    } else if (known && agrees(survey, at, known)) {
        err = add_sound(survey, at, known);
    } else {
        survey->frames[++survey->depth] = (struct frame){survey->version->pieces.count, KEY_LAST};
        return 0;
    }
    return err ? err : TREE_PASS;
}

static int mention_data(void *context, const struct tree_place *at, const struct item *item)
{
    (void)at;
    const struct survey *survey = context;
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    if (version_has_files(survey->version) && key_is_map(item->key) && !map_decode(&r, &map))
        for (uint64_t slots = map.present; slots; slots &= slots - 1)
            page_set_add(&survey->checker->mentioned, map.page[__builtin_ctzll(slots)].addr);
    return 0;
}

/* A node with a bad copy is made anew, like one with a lost child. */
static int check_copy(struct survey *survey, struct page_ref copy, struct frame *frame)
{
    struct store *store = survey->checker->store;
    uint8_t bytes[PAGE_BYTES];
    page_set_add(&survey->checker->structure, copy.addr);
    if (space_contains(&store->space, (struct extent){copy.addr, 1}))
        for (int tries = 0; tries < 2; tries++)
            if (!data_read(store, &copy, 1, bytes))
                return 0;
    frame->is_damaged = survey->version->has_lost_nodes = true;
    return array_push(&survey->version->bad_copies, copy.addr);
}

static int remember(struct checker *checker, const struct summary *summary)
{
    if (!checker->versions.count || !summary->ref.addr ||
        (summary->kind != TREE_FILES && summary->kind != TREE_BRANCH))
        return 0;
    struct summary *copy = malloc(sizeof(*copy));
    if (!copy)
        return -ENOMEM;
    *copy = *summary;
    table_insert(&checker->sound_nodes, &copy->link, hash_number(summary->ref.addr));
    return 0;
}

/* A sound subtree becomes one piece, and a damaged one stays in parts. */
static int leave(void *context, const struct tree_place *at)
{
    struct survey *survey = context;
    struct checked *version = survey->version;
    struct frame frame = survey->frames[survey->depth--];
    if (!at->node)
        return add_lost(survey, at);
    page_set_add(&survey->checker->structure, at->ref.addr);
    findings_progress(survey->checker, 1);
    struct page_ref mirror = {.addr = at->ref.mirror, .sum = at->ref.sum};
    if (mirror.addr && (check_copy(survey, at->ref, &frame) || check_copy(survey, mirror, &frame)))
        return -ENOMEM;
    if (at->level == 0) {
        frame.first = node_key(at->node, 0);
        frame.last = node_key(at->node, node_count(at->node) - 1);
    }
    struct summary summary = {.ref = at->ref,
                              node_kind(at->node),
                              at->level,
                              version_line(version),
                              frame.first,
                              frame.last};
    survey->frames[survey->depth].is_damaged |= frame.is_damaged;
    if (frame.is_damaged && at->level > 0)
        return at->ref.addr ? 0 : array_push(&version->spent, at->ref.draft);
    version->pieces.count = frame.pieces;
    int err = add_sound(survey, at, &summary);
    if (err || !frame.is_damaged)
        return err ? err : remember(survey->checker, &summary);
    version->pieces.at[frame.pieces].has_bad_copy = true;
    return 0;
}

int survey_subtree(struct checker *checker, struct checked *version, struct page_ref ref)
{
    struct survey survey = {checker, version};
    return tree_walk(&(struct tree){checker->store, version->tree->kind, ref},
                     &(struct tree_walker){enter, mention_data, leave}, &survey);
}

int survey_version(struct checker *checker, struct checked *version)
{
    if (tree_is_empty(version->tree) && checker->rootless && version_has_files(version))
        return add_lost(&(struct survey){checker, version},
                        &(struct tree_place){.bound = KEY_LAST, .level = TREE_ANY_LEVEL});
    int err = survey_subtree(checker, version, version->tree->root);
    if (!version->has_lost_nodes)
        array_free(&version->pieces);
    return err;
}
