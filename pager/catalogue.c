#include "pager/catalogue.h"

bool catalogue_is_version(struct key key)
{
    enum catalogue_kind kind = catalogue_kind_of(key);
    if (!catalogue_branch_of(key))
        return catalogue_is_past_state(kind) || kind == CATALOGUE_EXCERPT;
    return key_less(key, CATALOGUE_INDEX) && (kind == CATALOGUE_STEP || kind == CATALOGUE_SETTLED);
}

int catalogue_decode(struct store *store, const struct item *item, struct version *version)
{
    struct reader r = reader_on(item->value, item->size);
    version->kind = catalogue_kind_of(item->key);
    version->branch = catalogue_branch_of(item->key);
    version->seq = item->key.minor;
    version->tree = (struct tree){
        store, catalogue_is_past_state(version->kind) ? TREE_FILES : TREE_BRANCH, get_page_ref(&r)};
    version->pages = get_varint(&r);
    version->note_size = reader_left(&r);
    if (r.bad || version->note_size > VERSION_NOTE_MAX || version->pages >= ROOT_COUNTER_LIMIT ||
        version->seq <= version->branch || version->seq > store->seq ||
        version->tree.root.birth > version->seq)
        return -EIO;
    memcpy(version->note, r.at, version->note_size);
    return 0;
}

int catalogue_find(struct store *store, uint64_t branch, enum catalogue_kind kind, uint64_t seq,
                   struct version *version)
{
    struct item item;
    int err = tree_get(&store->catalogue, catalogue_key(branch, kind, seq), &item);
    return err ? err : catalogue_decode(store, &item, version);
}

int catalogue_next(struct store *store, uint64_t branch, enum catalogue_kind kind, uint64_t seq,
                   struct version *version)
{
    struct item item;
    int err = tree_seek(&store->catalogue, catalogue_key(branch, kind, seq + 1),
                        catalogue_key(branch, kind, UINT64_MAX), &item);
    return err ? err : catalogue_decode(store, &item, version);
}

int catalogue_previous(struct store *store, uint64_t branch, enum catalogue_kind kind, uint64_t seq,
                       struct version *version)
{
    struct item item;
    int err = tree_seek_back(&store->catalogue, catalogue_key(branch, kind, seq - 1),
                             catalogue_key(branch, kind, 0), &item);
    return err ? err : catalogue_decode(store, &item, version);
}

int catalogue_find_side(struct store *store, uint64_t branch, uint64_t seq, struct version *version)
{
    int err =
        seq == branch
            ? catalogue_find(store, 0, CATALOGUE_BASE, seq, version)
            : catalogue_find(store, branch, branch ? CATALOGUE_STEP : CATALOGUE_MARK, seq, version);
    if (err == -ENOENT)
        err = catalogue_find(store, branch, branch ? CATALOGUE_SETTLED : CATALOGUE_EXCERPT, seq,
                             version);
    if (!err && branch) /* a branch goes on from its base */
        version->tree.kind = TREE_BRANCH;
    return err == -ENOENT ? -EIO : err;
}

void catalogue_count(struct store_tally *tally, const struct item *item, int sign)
{
    struct reader r = reader_on(item->value, item->size);
    if (item->key.major == CATALOGUE_EXCERPT) {
        get_page_ref(&r);
        tally->excerpted += (uint64_t)sign * get_varint(&r);
    } else if (item->key.major == CATALOGUE_ENTRY) {
        tally->entries += (uint64_t)sign;
        tally->last_entry = MAX(tally->last_entry, item->key.minor);
        get_varint(&r);
        if (!get_varint(&r) && (sign > 0 || tally->open_entry == item->key.minor))
            tally->open_entry = sign > 0 ? item->key.minor : 0;
    }
}

/* NULL if the store does not track the newest of that key's kind. */
static uint64_t *newest_like(struct store *store, struct key key)
{
    if (key.major == CATALOGUE_SNAPSHOT)
        return &store->newest_snapshot;
    if (key.major == CATALOGUE_BASE)
        return &store->newest_base;
    return key.major == CATALOGUE_MARK ? &store->newest_mark : NULL;
}

static int load_newest(struct store *store, enum catalogue_kind kind)
{
    struct item item;
    struct key first = catalogue_key(0, kind, 0);
    int err = tree_seek_back(&store->catalogue, catalogue_key(0, kind, UINT64_MAX), first, &item);
    *newest_like(store, first) = err ? 0 : item.key.minor;
    if (err)
        return err == -ENOENT ? 0 : err;
    return item.key.minor > store->seq ? -EIO : 0;
}

int catalogue_load(struct store *store)
{
    int err = 0;
    for (enum catalogue_kind kind = CATALOGUE_SNAPSHOT; !err && kind <= CATALOGUE_MARK; kind++)
        err = load_newest(store, kind);
    return err;
}

/* A failure changes nothing. `item` is NULL to delete. */
static int change(struct store *store, struct key key, const struct item *item)
{
    struct tree *tree = &store->catalogue;
    struct item old;
    int missing = tree_get(tree, key, &old);
    if (missing && missing != -ENOENT)
        return missing;
    int err = item ? tree_put(tree, key, item->value, item->size) : tree_delete(tree, key);
    if (!err && !missing)
        catalogue_count(&store->tally, &old, -1);
    if (!err && item)
        catalogue_count(&store->tally, item, 1);
    return err;
}

int catalogue_put(struct store *store, struct key key, const void *value, size_t size)
{
    struct item item;
    struct writer w = writer_on(item.value, VALUE_MAX);
    put_bytes(&w, value, size);
    item.key = key;
    item.size = size;
    uint64_t *newest = newest_like(store, key);
    int err = change(store, key, &item);
    if (!err && newest)
        *newest = MAX(*newest, key.minor);
    return err;
}

int catalogue_put_version(struct store *store, const struct version *version)
{
    uint8_t value[VALUE_MAX];
    struct writer w = writer_on(value, sizeof(value));
    put_page_ref(&w, version->tree.root);
    put_varint(&w, version->pages);
    put_bytes(&w, version->note, version->note_size);
    return catalogue_put(store, catalogue_key_of(version), value, writer_size(&w));
}

int catalogue_delete(struct store *store, struct key key)
{
    const uint64_t *newest = newest_like(store, key);
    int err = change(store, key, NULL);
    return !err && newest && *newest == key.minor ? load_newest(store, catalogue_kind_of(key))
                                                  : err;
}

int catalogue_delete_range(struct store *store, struct key first, struct key last)
{
    struct item item;
    int err;
    while (!(err = tree_seek(&store->catalogue, first, last, &item)) &&
           !(err = catalogue_delete(store, item.key)))
        continue;
    return err == -ENOENT ? 0 : err;
}

int catalogue_rehearse(struct store *store, struct key first, struct key last)
{
    struct tree_path path;
    int err;
    store_trim(store);
    while (!(err = tree_descend(&store->catalogue, first, &path)) && path.height &&
           key_less(path.step[0].bound, key_next(last))) {
        first = path.step[0].bound;
        store_trim(store);
    }
    return err;
}
