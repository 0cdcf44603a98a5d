#include "fs/records/named_items.h"

#define TIME_LIMIT (UINT64_C(1) << 40)

bool named_name_is_valid(const char *name)
{
    return name_is_valid(name) && name[strspn(name, "0123456789")];
}

void named_header_encode(const struct named_header *header, struct version *base)
{
    *base = (struct version){CATALOGUE_BASE, 0, header->id, .tree.root = header->base};
    struct writer w = writer_on(base->note, sizeof(base->note));
    put_varint(&w, header->uid);
    put_varint(&w, (uint64_t)header->began % TIME_LIMIT);
    put_varint(&w, header->skips_reads);
    put_varint(&w, header->steps);
    put_bytes(&w, header->name, strlen(header->name));
    base->note_size = writer_size(&w);
}

int named_header_decode(const struct version *base, struct named_header *header)
{
    struct reader r = reader_on(base->note, base->note_size);
    header->id = base->seq;
    header->base = base->tree.root;
    header->uid = (uid_t)get_below(&r, UINT64_C(1) << 32);
    header->began = (int64_t)get_below(&r, TIME_LIMIT);
    header->skips_reads = get_below(&r, 2);
    header->steps = get_below(&r, ROOT_COUNTER_LIMIT);
    bool is_sound =
        !r.bad && get_name(&r, reader_left(&r), header->name) && named_name_is_valid(header->name);
    return is_sound ? 0 : -EIO;
}

int named_header_next(struct store *store, uint64_t after, struct named_header *header)
{
    struct version base;
    int err = catalogue_next(store, 0, CATALOGUE_BASE, after, &base);
    return err ? err : named_header_decode(&base, header);
}

int named_version_last(struct store *store, const struct named_header *header,
                       enum catalogue_kind kind, struct version *version)
{
    int err = catalogue_previous(store, header->id, kind, UINT64_MAX, version);
    if (err == -ENOENT)
        *version = (struct version){kind, header->id, header->id, branch_tree(store, header->base)};
    return err == -ENOENT ? 0 : err;
}
