/*
 * Named transactions. Their versions share nodes with each other and with a base, so none can be
 * mended alone: one with any damage is dropped whole, and that is a loss.
 */
#include <stdio.h>

#include "fs/check/checker.h"
#include "fs/pactfs_ioctl.h"
#include "fs/records/named_items.h"
#include "pager/data.h"

static void report(struct checker *checker, const char *name)
{
    char path[sizeof(PACTFS_TXN_DIR "/") + NAME_MAX];
    snprintf(path, sizeof(path), PACTFS_TXN_DIR "/%s", name ? name : "");
    findings_add(checker, NULL, name ? FAULT_NAMED : FAULT_NAMED_LIST,
                 (struct check_finding){.path = name ? path : NULL});
    checker->branches_lost = true;
}

static void drop(struct checker *checker, struct version *base)
{
    struct named_header header;
    int err = named_header_next(checker->store, base->snapshot.seq - 1, &header);
    report(checker, err ? NULL : header.name);
    base->is_dropped = true;
}

static struct key_range items_of(uint64_t id)
{
    return (struct key_range){named_key(id, 0, 0), named_key(id + 1, 0, 0)};
}

static bool is_sound(struct store *store, const struct item *item)
{
    uint64_t id = key_ino(item->key);
    struct named_header header;
    struct named_version version;
    struct history_entry step;
    struct entry link;
    switch (key_type(item->key)) {
    case NAMED_VERSION:
        return !named_version_next(store, id, NAMED_VERSION, item->key.minor - 1, &version);
    case NAMED_SETTLED:
        return !named_version_next(store, id, NAMED_SETTLED, 0, &version) &&
               version.seq == item->key.minor;
    case NAMED_STEP:
        return !history_entry_decode(item, &step) && !named_header_next(store, id - 1, &header) &&
               step.number <= header.steps &&
               !named_version_find(store, id, step.before, &version.tree) &&
               !named_version_find(store, id, step.after, &version.tree);
    case NAMED_READ:
        return item->size == 1 && item->key.minor && item->key.minor < INO_LIMIT;
    default:
        return key_type(item->key) == NAMED_READ_NAME && !link_decode(item, &link);
    }
}

/* Adds how many there are to `*count`. */
static int check_items(struct checker *checker, uint64_t id, uint64_t *count)
{
    struct key_range range = items_of(id);
    bool is_whole = !damaged_tree_has_gap(&checker->branches, range);
    struct item item;
    int err;
    for (struct key at = range.floor;
         !(err = tree_seek(checker->branches.tree, at, KEY_LAST, &item)) &&
         range_has(range, item.key);
         at = key_next(item.key)) {
        is_whole &= is_sound(checker->store, &item);
        ++*count;
    }
    if (err && err != -ENOENT)
        return err;
    return is_whole ? 0 : -EUCLEAN;
}

static bool is_unique(const struct checker *checker, const struct named_header *header)
{
    struct item item;
    return header->id <= checker->store->seq &&
           tree_get(checker->meta.tree, (struct key){0, header->id}, &item) == -ENOENT;
}

static int add_base(struct checker *checker, const struct named_header *header, uint64_t *items)
{
    int err = check_items(checker, header->id, items);
    if (err && err != -EUCLEAN)
        return err;
    if (err || !is_unique(checker, header)) {
        report(checker, header->name);
        return 0;
    }
    struct version *base = snapshots_add_disposable(checker, header->id, header->base);
    if (base)
        base->is_base = true;
    return base ? 0 : -ENOMEM;
}

int branches_read(struct checker *checker)
{
    struct key_range headers = {KEY_FIRST, {BASE_MAJOR + 1, 0}};
    bool has_lost_headers = damaged_tree_has_gap(&checker->branches, headers);
    uint64_t claimed = 0;
    uint64_t items = 0;
    struct item item;
    int err;
    for (struct key at = KEY_FIRST; !(err = tree_seek(checker->branches.tree, at, KEY_LAST, &item));
         at = key_next(item.key)) {
        struct named_header header;
        if (item.key.major != BASE_MAJOR)
            items++;
        else if (named_header_decode(&item, &header))
            has_lost_headers = true;
        else if ((err = add_base(checker, &header, &claimed)))
            return err;
    }
    if (has_lost_headers || items != claimed)
        report(checker, NULL);
    snapshots_sort(checker);
    return err == -ENOENT ? 0 : err;
}

int branches_survey(struct checker *checker)
{
    int err = 0;
    for (size_t i = 0; !err && i < checker->versions.count; i++) {
        struct version *base = checker->versions.at[i];
        if (!base->is_base || (err = survey_version(checker, base)))
            continue;
        array_free(&base->pieces);
        if (base->has_lost_nodes)
            drop(checker, base);
    }
    snapshots_drop(checker);
    return err;
}

/* One version, and the one before it. */
struct walk {
    struct checker *checker;
    struct version *base;
    struct named_version version, previous;
    uint8_t *buffer; /* for the data of one map; NULL if nothing is to be verified */
};

static int visit_older(void *context, struct page_ref ref)
{
    const struct walk *walk = context;
    int has = walk->buffer ? branch_has_node(&walk->previous.tree, ref) : 1;
    return has ? MIN(has, 0) : -EIO;
}

static int visit_node(void *context, struct page_ref ref)
{
    struct checker *checker = ((const struct walk *)context)->checker;
    if (page_set_has(&checker->reached, ref.addr) || page_set_has(&checker->structure, ref.addr) ||
        ref.birth > ((const struct walk *)context)->version.seq)
        return -EIO;
    page_set_add(&checker->mentioned, ref.addr);
    page_set_add(&checker->reached, ref.addr);
    findings_progress(checker, 1);
    return 0;
}

/* One failed read is too little to give a transaction up for. */
static int verify_run(const struct walk *walk, const struct page_ref *pages, struct extent run)
{
    struct checker *checker = walk->checker;
    if (pages->birth > walk->version.seq || !space_contains(&checker->store->space, run))
        return -EIO;
    for (uint64_t addr = run.addr; addr < run.addr + run.count; addr++) {
        page_set_add(&checker->mentioned, addr);
        if (page_set_has(&checker->structure, addr))
            return -EIO;
    }
    findings_progress(checker, run.count);
    return data_read(checker->store, pages, run.count, walk->buffer)
               ? data_read(checker->store, pages, run.count, walk->buffer)
               : 0;
}

static int visit_item(void *context, const struct item *item)
{
    const struct walk *walk = context;
    struct checker *checker = walk->checker;
    struct key home;
    if (walk->buffer && !(items_judge(checker, walk->base, item, &home) &&
                          key_equal(home, item->key) && key_ino(home) < checker->store->next_id))
        return -EIO;
    if (!key_is_map(item->key))
        return 0;
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    uint64_t older = 0;
    int err = map_decode(&r, &map);
    if (!err)
        err = branch_same_slots(&walk->previous.tree, item->key, &map, &older);
    for (uint64_t slots = err ? 0 : map.present & ~older; !err && slots;) {
        struct extent run;
        const struct page_ref *pages = &map.page[map_take_run(&map, &slots, &run)];
        if (pages->birth <= walk->previous.seq)
            return -EIO;
        if (!walk->buffer || !(err = verify_run(walk, pages, run)))
            err = shares_append(&checker->further, run);
    }
    return err;
}

static int walk_line(struct walk *walk, enum named_kind kind)
{
    struct store *store = walk->checker->store;
    const struct snapshot *base = &walk->base->snapshot;
    const struct branch_visitor visitor = {visit_older, visit_item, visit_node, walk};
    int err;
    for (walk->previous = (struct named_version){base->seq, branch_tree(store, base->root)};
         !(err = named_version_next(store, base->seq, kind, walk->previous.seq, &walk->version)) &&
         !(err = branch_walk(&walk->version.tree, walk->previous.seq, &visitor));)
        walk->previous = walk->version;
    return err == -ENOENT ? 0 : err;
}

int branches_walk(struct checker *checker, bool verify)
{
    struct walk walk = {checker, .buffer = verify ? malloc(MAP_PAGES * PAGE_BYTES) : NULL};
    int err = verify && !walk.buffer ? -ENOMEM : 0;
    for (size_t i = 0; !err && i < checker->versions.count; i++) {
        walk.base = checker->versions.at[i];
        if (walk.base->is_base && !(err = walk_line(&walk, NAMED_VERSION)))
            err = walk_line(&walk, NAMED_SETTLED);
        walk.base->has_odd_items |= err != 0;
        err = verify && err != -ENOMEM ? 0 : err;
    }
    free(walk.buffer);
    return err;
}

static int check_names(struct checker *checker, struct version *base)
{
    uint64_t id = base->snapshot.seq;
    int err = hierarchy_check(checker, base);
    for (enum named_kind kind = NAMED_VERSION; kind <= NAMED_SETTLED; kind++) {
        struct named_version found = {0};
        while (!err && !named_version_next(checker->store, id, kind, found.seq, &found)) {
            struct version version = {{found.seq}, .own_tree = found.tree, .is_disposable = true};
            version.tree = &version.own_tree;
            err = hierarchy_check(checker, &version);
            base->has_odd_items |= version.has_odd_items;
            snapshots_clear_version(&version);
        }
    }
    return err;
}

int branches_conclude(struct checker *checker, bool all)
{
    int err = 0;
    for (size_t i = 0; !err && i < checker->versions.count; i++) {
        struct version *base = checker->versions.at[i];
        if (base->is_base && checker->options->every_mark && !version_is_damaged(base))
            err = check_names(checker, base);
        if (base->is_base && (all || version_is_damaged(base)))
            drop(checker, base);
        checker->result->named += base->is_base && !base->is_dropped;
    }
    snapshots_drop(checker);
    return err;
}

static int copy_range(const struct tree *from, struct tree *to, struct key_range range)
{
    struct item item;
    int err;
    for (struct key at = range.floor; !(err = tree_seek(from, at, KEY_LAST, &item)) &&
                                      range_has(range, item.key) &&
                                      !(err = tree_put(to, item.key, item.value, item.size));)
        at = key_next(item.key);
    return err == -ENOENT ? 0 : err;
}

int branches_rebuild(struct checker *checker)
{
    struct store *store = checker->store;
    struct tree old = store->branches;
    store->branches = (struct tree){.store = store, .kind = TREE_BRANCHES};
    int err = 0;
    for (size_t i = 0; !err && i < checker->versions.count; i++) {
        struct key header = branch_base_key(checker->versions.at[i]->snapshot.seq);
        if (checker->versions.at[i]->is_base &&
            !(err =
                  copy_range(&old, &store->branches, (struct key_range){header, key_next(header)})))
            err = copy_range(&old, &store->branches, items_of(header.minor));
    }
    tree_destroy(&old);
    return err;
}
