#include "pager/log.h"

#include <errno.h>

#define MAGIC "PACTLOG\n"
#define SUM_AT 8
#define BODY_AT 16
#define IMAGE_AT 56

static size_t page_at(const struct log_record *record, uint32_t index)
{
    return LOG_HEADER_BYTES + record->change_bytes + index * LOGGED_PAGE_BYTES;
}

static size_t used_bytes(const struct log_record *record)
{
    return page_at(record, record->logged_pages);
}

uint64_t log_record_pages(const struct log_record *record)
{
    return divide_up(used_bytes(record), PAGE_BYTES);
}

void log_add_change(struct log_record *record, const struct change *change)
{
    assert(record->logged_pages == 0);
    struct writer w = writer_on(record->bytes + used_bytes(record), LOG_CHANGE_MAX);
    put8(&w, (uint8_t)change->kind);
    put_varint(&w, change->key.major);
    put_varint(&w, change->key.minor);
    put_varint(&w, change->size);
    put_bytes(&w, change->value, change->size);
    record->change_bytes += (uint32_t)writer_size(&w);
}

struct reader log_changes(const struct log_record *record)
{
    return reader_on(record->bytes + LOG_HEADER_BYTES, record->change_bytes);
}

static bool kind_fits(const struct change *change)
{
    if (change->kind == CHANGE_MARK || change->kind == CHANGE_ENTRY)
        return change->key.major ==
                   (change->kind == CHANGE_MARK ? LOG_MARK_MAJOR : LOG_ENTRY_MAJOR) &&
               change->key.minor && change->key.minor < ROOT_COUNTER_LIMIT;
    return key_is_map(change->key) ? change->kind == CHANGE_MAP
                                   : change->kind == CHANGE_PUT || change->kind == CHANGE_DELETE;
}

int log_next_change(struct reader *changes, struct change *change)
{
    change->kind = get8(changes);
    change->key.major = get_varint(changes);
    change->key.minor = get_varint(changes);
    change->size = get_varint(changes);
    change->value = get_bytes(changes, change->size);
    if (changes->bad || !kind_fits(change) || change->size > VALUE_MAX ||
        !key_less(change->key, KEY_LAST))
        return -EUCLEAN;
    return 0;
}

void log_add_page(struct log_record *record, uint64_t addr, const uint8_t *page)
{
    struct writer w = writer_on(record->bytes + used_bytes(record), LOGGED_PAGE_BYTES);
    put64(&w, addr);
    put_bytes(&w, page, PAGE_BYTES);
    record->logged_pages++;
}

const uint8_t *log_page(const struct log_record *record, uint32_t index, uint64_t *addr)
{
    const uint8_t *logged = record->bytes + page_at(record, index);
    *addr = load64(logged);
    return logged + 8;
}

static uint64_t record_sum(const struct root *root, const struct log_record *record)
{
    return checksum_seeded(record->bytes + BODY_AT, used_bytes(record) - BODY_AT, root->image_id);
}

/* Reads or writes pages of the ring, in two parts where they wrap round. */
static int transfer(struct device *device, const struct root *root, uint64_t position,
                    uint64_t pages, uint8_t *bytes, bool write)
{
    while (pages > 0) {
        uint64_t index = position % root->log_pages;
        uint64_t count = MIN(pages, root->log_pages - index);
        int err = write ? device_write_through(device, 1 + index, count, bytes)
                        : device_read(device, 1 + index, count, bytes);
        if (err)
            return err;
        position += count;
        pages -= count;
        bytes += count * PAGE_BYTES;
    }
    return 0;
}

int log_write(struct device *device, const struct root *root, const struct log_record *record)
{
    uint64_t pages = log_record_pages(record);
    memset(record->bytes, 0, LOG_HEADER_BYTES);
    memset(record->bytes + used_bytes(record), 0, pages * PAGE_BYTES - used_bytes(record));
    struct writer w = writer_on(record->bytes, LOG_HEADER_BYTES);
    put_bytes(&w, MAGIC, SUM_AT);
    put64(&w, 0);
    put64(&w, record->position);
    put64(&w, record->first_seq);
    put64(&w, record->last_seq);
    put64(&w, record->next_id);
    put32(&w, record->change_bytes);
    put32(&w, record->logged_pages);
    put64(&w, root->image_id);
    save64(record->bytes + SUM_AT, record_sum(root, record));
    return transfer(device, root, record->position, pages, record->bytes, true);
}

bool log_peek(const uint8_t *page, uint64_t *image_id, uint64_t *position)
{
    *image_id = load64(page + IMAGE_AT);
    *position = load64(page + BODY_AT);
    return !memcmp(page, MAGIC, SUM_AT) && *position < ROOT_COUNTER_LIMIT;
}

int log_read(struct device *device, const struct root *root, uint64_t position,
             struct log_record *record)
{
    int err = transfer(device, root, position, 1, record->bytes, false);
    if (err)
        return err;
    struct reader r = reader_on(record->bytes + BODY_AT, LOG_HEADER_BYTES - BODY_AT);
    record->position = get64(&r);
    record->first_seq = get64(&r);
    record->last_seq = get64(&r);
    record->next_id = get64(&r);
    record->change_bytes = get32(&r);
    record->logged_pages = get32(&r);
    uint64_t pages = log_record_pages(record);
    if (memcmp(record->bytes, MAGIC, SUM_AT) != 0 || record->position != position ||
        pages > log_record_pages_max(root) || record->first_seq > record->last_seq ||
        (record->last_seq | record->next_id) >= ROOT_COUNTER_LIMIT)
        return -ENOENT;
    err = transfer(device, root, position + 1, pages - 1, record->bytes + PAGE_BYTES, false);
    if (err)
        return err;
    return load64(record->bytes + SUM_AT) == record_sum(root, record) ? 0 : -ENOENT;
}
