#include "fs/transfer/frame.h"

#define MAGIC "pactbak\n"
#define MAGIC_BYTES (sizeof(MAGIC) - 1)

void preamble_put(struct writer *w, uint32_t version, uint64_t *chain)
{
    const uint8_t *start = w->at;
    put_bytes(w, MAGIC, MAGIC_BYTES);
    put32(w, version);
    *chain = checksum(start, PREAMBLE_BYTES);
}

int preamble_decode(const uint8_t *bytes, size_t size, uint32_t *version, uint64_t *chain)
{
    if (memcmp(bytes, MAGIC, MIN(size, MAGIC_BYTES)) != 0)
        return -EMEDIUMTYPE;
    if (size < PREAMBLE_BYTES)
        return -ENODATA;
    *version = load32(bytes + MAGIC_BYTES);
    *chain = checksum(bytes, PREAMBLE_BYTES);
    return 0;
}

uint8_t *frame_open(struct writer *w)
{
    return put_space(w, FRAME_HEAD_BYTES);
}

void frame_seal(struct writer *w, uint8_t *frame, enum frame_kind kind, uint64_t *chain)
{
    size_t size = (size_t)(w->at - frame);
    save32(frame, kind);
    save32(frame + 4, (uint32_t)(size - FRAME_HEAD_BYTES));
    *chain = checksum_seeded(frame, size, *chain);
    put64(w, *chain);
}

ssize_t frame_rest(const uint8_t head[FRAME_HEAD_BYTES])
{
    size_t size = load32(head + 4);
    return size > FRAME_PAYLOAD_MAX ? -EBADMSG : (ssize_t)(size + FRAME_SUM_BYTES);
}

int frame_decode(const uint8_t *frame, uint64_t *chain, uint32_t *kind, struct reader *payload)
{
    size_t size = load32(frame + 4);
    *kind = load32(frame);
    *payload = reader_on(frame + FRAME_HEAD_BYTES, size);
    *chain = checksum_seeded(frame, FRAME_HEAD_BYTES + size, *chain);
    return *chain == load64(payload->end) ? 0 : -EBADMSG;
}

static void put_snapshot(struct writer *w, const struct snapshot *snapshot)
{
    size_t length = strlen(snapshot->name);
    put64(w, snapshot->id);
    put64(w, (uint64_t)snapshot->time);
    put8(w, (uint8_t)length);
    put_bytes(w, snapshot->name, length);
}

static void get_snapshot(struct reader *r, struct snapshot *snapshot)
{
    snapshot->id = get64(r);
    snapshot->time = (int64_t)get64(r);
    size_t length = get8(r);
    const uint8_t *name = get_bytes(r, length);
    if (name)
        memcpy(snapshot->name, name, length);
    r->bad |= strlen(snapshot->name) != length || !name_is_valid(snapshot->name);
}

void stream_header_put(struct writer *w, const struct stream_header *header)
{
    put64(w, header->max_bytes);
    put_snapshot(w, &header->snapshot);
    if (header->incremental)
        put_snapshot(w, &header->base);
}

int stream_header_decode(struct reader *r, struct stream_header *header)
{
    *header = (struct stream_header){.max_bytes = get64(r)};
    get_snapshot(r, &header->snapshot);
    header->incremental = reader_left(r) > 0;
    if (header->incremental)
        get_snapshot(r, &header->base);
    bool size_fits = header->max_bytes >= STORE_SIZE_MIN && header->max_bytes <= STORE_SIZE_MAX;
    return reader_done(r) && size_fits ? 0 : -EBADMSG;
}

uint8_t *delta_put(struct writer *w, const struct delta *delta)
{
    put8(w, (uint8_t)delta->kind);
    put_varint(w, delta->key.major);
    put_varint(w, delta->key.minor);
    if (delta->kind == DELTA_PUT || delta->kind == DELTA_PART)
        put_varint(w, delta->size);
    if (key_is_map(delta->key)) {
        put_varint(w, delta->punched);
        put_varint(w, delta->written);
    }
    if (delta->kind == DELTA_SHARE)
        put_varint(w, delta->source);
    return put_space(w, delta->size);
}

int delta_decode(struct reader *r, struct delta *delta)
{
    *delta = (struct delta){.kind = get8(r)};
    delta->key.major = get_varint(r);
    delta->key.minor = get_varint(r);
    bool has_pages = delta->kind == DELTA_PAGES || delta->kind == DELTA_SHARE;
    if (has_pages) {
        delta->punched = get_varint(r);
        delta->written = get_varint(r);
    }
    if (delta->kind == DELTA_PUT || delta->kind == DELTA_PART)
        delta->size = (size_t)get_below(r, VALUE_MAX + 1);
    else if (delta->kind == DELTA_PAGES)
        delta->size = (size_t)map_count(delta->written) * PAGE_BYTES;
    else if (delta->kind == DELTA_SHARE)
        delta->source = get_below(r, INO_LIMIT);
    else if (delta->kind != DELTA_DELETE)
        return -EBADMSG;
    delta->bytes = get_bytes(r, delta->size);
    r->bad |= delta->kind == DELTA_PART && (!delta->key.major || delta->key.major > PART_READS);
    /* A map that came as a plain value could point to any page of the image. */
    bool kind_fits = key_is_map(delta->key) == has_pages;
    return !r->bad && kind_fits && !(delta->punched & delta->written) ? 0 : -EBADMSG;
}

void part_header_put(struct writer *w, const struct named_header *header)
{
    put32(w, header->uid);
    put64(w, (uint64_t)header->began);
    put8(w, header->skips_reads);
    put_bytes(w, header->name, strlen(header->name));
}

int part_header_decode(const struct delta *delta, struct named_header *header)
{
    struct reader r = reader_on(delta->bytes, delta->size);
    *header = (struct named_header){.uid = get32(&r)};
    header->began = (int64_t)get64(&r);
    header->skips_reads = get8(&r);
    return !r.bad && get_name(&r, reader_left(&r), header->name) ? 0 : -EBADMSG;
}
