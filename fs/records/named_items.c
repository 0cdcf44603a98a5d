#include "fs/records/named_items.h"

#define TIME_LIMIT (UINT64_C(1) << 40)

bool named_name_is_valid(const char *name)
{
    return name_is_valid(name) && name[strspn(name, "0123456789")];
}

int named_header_put(struct store *store, const struct named_header *header)
{
    uint8_t value[VALUE_MAX];
    struct writer w = writer_on(value, sizeof(value));
    put_page_ref(&w, header->base);
    put_varint(&w, header->uid);
    put_varint(&w, (uint64_t)header->began % TIME_LIMIT);
    put_varint(&w, header->skips_reads);
    put_varint(&w, header->steps);
    put_bytes(&w, header->name, strlen(header->name));
    return tree_put(&store->branches, branch_base_key(header->id), value, writer_size(&w));
}

int named_header_decode(const struct item *item, struct named_header *header)
{
    struct reader r = reader_on(item->value, item->size);
    header->id = item->key.minor;
    header->base = get_page_ref(&r);
    header->uid = (uid_t)get_below(&r, UINT64_C(1) << 32);
    header->began = (int64_t)get_below(&r, TIME_LIMIT);
    header->skips_reads = get_below(&r, 2);
    header->steps = get_below(&r, ROOT_COUNTER_LIMIT);
    bool is_sound = !r.bad && get_name(&r, reader_left(&r), header->name) &&
                    named_name_is_valid(header->name) && header->base.addr &&
                    header->base.birth < header->id && header->id < ROOT_COUNTER_LIMIT;
    return is_sound ? 0 : -EIO;
}

int named_header_next(struct store *store, uint64_t after, struct named_header *header)
{
    struct item item;
    int err =
        tree_seek(&store->branches, branch_base_key(after + 1), branch_base_key(UINT64_MAX), &item);
    return err ? err : named_header_decode(&item, header);
}

int named_version_put(struct store *store, uint64_t id, enum named_kind kind,
                      const struct named_version *version)
{
    uint8_t value[VALUE_MAX];
    struct writer w = writer_on(value, sizeof(value));
    put_page_ref(&w, version->tree.root);
    put_varint(&w, version->pages);
    return tree_put(&store->branches, named_key(id, kind, version->seq), value, writer_size(&w));
}

static int decode_version(struct store *store, const struct item *item,
                          struct named_version *version)
{
    struct reader r = reader_on(item->value, item->size);
    version->seq = item->key.minor;
    version->tree = branch_tree(store, get_page_ref(&r));
    version->pages = get_below(&r, ROOT_COUNTER_LIMIT);
    bool is_sound = reader_done(&r) && version->tree.root.addr &&
                    version->seq > key_ino(item->key) && version->seq <= store->seq &&
                    version->tree.root.birth <= version->seq;
    return is_sound ? 0 : -EIO;
}

int named_version_next(struct store *store, uint64_t id, enum named_kind kind, uint64_t after,
                       struct named_version *version)
{
    struct item item;
    int err = tree_seek(&store->branches, named_key(id, kind, after + 1),
                        named_key(id, kind, UINT64_MAX), &item);
    return err ? err : decode_version(store, &item, version);
}

int named_version_last(struct store *store, const struct named_header *header, enum named_kind kind,
                       struct named_version *version)
{
    struct item item;
    int err = tree_seek_back(&store->branches, named_key(header->id, kind, UINT64_MAX),
                             named_key(header->id, kind, 0), &item);
    if (err != -ENOENT)
        return err ? err : decode_version(store, &item, version);
    *version = (struct named_version){header->id, branch_tree(store, header->base)};
    return 0;
}

int named_version_find(struct store *store, uint64_t id, uint64_t seq, struct tree *tree)
{
    struct named_header header;
    struct named_version version;
    if (seq == id) {
        if (named_header_next(store, id - 1, &header) || header.id != id)
            return -EIO;
        *tree = branch_tree(store, header.base);
        return 0;
    }
    for (enum named_kind kind = NAMED_VERSION; kind <= NAMED_SETTLED; kind++) {
        if (!named_version_next(store, id, kind, seq - 1, &version) && version.seq == seq) {
            *tree = version.tree;
            return 0;
        }
    }
    return -EIO;
}
