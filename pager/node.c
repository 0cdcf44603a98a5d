#include "pager/node.h"

#define MAGIC UINT32_C(0x444e4650) /* "PFND" */

enum {
    STAMP_AT = 0,
    MAGIC_AT = 8,
    KIND_AT = 12,
    LEVEL_AT = 13,
    COUNT_AT = 14,
    ADDR_AT = 16,
    IMAGE_AT = 20,
    BIRTH_AT = 24,
};

static size_t slot_at(unsigned index)
{
    return NODE_HEADER_BYTES + index * NODE_SLOT_BYTES;
}

static size_t value_start(const uint8_t *node, unsigned index)
{
    return load16(node + slot_at(index) + 16);
}

static void set_value_start(uint8_t *node, unsigned index, size_t start)
{
    save16(node + slot_at(index) + 16, (uint16_t)start);
}

/* Given the count, this is where the values begin. */
static size_t value_end(const uint8_t *node, unsigned index)
{
    return index ? value_start(node, index - 1) : PAGE_BYTES;
}

static void set_count(uint8_t *node, unsigned count)
{
    save16(node + COUNT_AT, (uint16_t)count);
}

void node_init(uint8_t *node, enum tree_kind kind, unsigned level)
{
    memset(node, 0, NODE_HEADER_BYTES);
    save32(node + MAGIC_AT, MAGIC);
    node[KIND_AT] = (uint8_t)kind;
    node[LEVEL_AT] = (uint8_t)level;
}

enum tree_kind node_kind(const uint8_t *node)
{
    return node[KIND_AT];
}

unsigned node_level(const uint8_t *node)
{
    return node[LEVEL_AT];
}

unsigned node_count(const uint8_t *node)
{
    return load16(node + COUNT_AT);
}

uint64_t node_birth(const uint8_t *node)
{
    return load64(node + BIRTH_AT);
}

size_t node_used(const uint8_t *node)
{
    unsigned count = node_count(node);
    return count * NODE_SLOT_BYTES + PAGE_BYTES - value_end(node, count);
}

struct key node_key(const uint8_t *node, unsigned index)
{
    const uint8_t *slot = node + slot_at(index);
    return (struct key){load64(slot), load64(slot + 8)};
}

const uint8_t *node_value(const uint8_t *node, unsigned index, size_t *size)
{
    *size = value_end(node, index) - value_start(node, index);
    return node + value_start(node, index);
}

void node_item(const uint8_t *node, unsigned index, struct item *item)
{
    const uint8_t *value = node_value(node, index, &item->size);
    item->key = node_key(node, index);
    memcpy(item->value, value, item->size);
}

struct page_ref node_child(const uint8_t *node, unsigned index)
{
    return page_ref_load(node + value_start(node, index));
}

unsigned node_search(const uint8_t *node, struct key key)
{
    unsigned low = 0;
    unsigned high = node_count(node);
    while (low < high) {
        unsigned middle = (low + high) / 2;
        if (key_less(node_key(node, middle), key))
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void node_set_key(uint8_t *node, unsigned index, struct key key)
{
    save64(node + slot_at(index), key.major);
    save64(node + slot_at(index) + 8, key.minor);
}

void node_set_child(uint8_t *node, unsigned index, struct page_ref child)
{
    page_ref_save(node + value_start(node, index), child);
}

void node_insert(uint8_t *node, unsigned index, struct key key, const void *value, size_t size)
{
    assert(node_used(node) + NODE_SLOT_BYTES + size <= NODE_ROOM);
    unsigned count = node_count(node);
    size_t low = value_end(node, count);
    size_t end = value_end(node, index);
    memmove(node + low - size, node + low, end - low);
    memmove(node + slot_at(index + 1), node + slot_at(index), slot_at(count) - slot_at(index));
    for (unsigned i = index + 1; i <= count; i++)
        set_value_start(node, i, value_start(node, i) - size);
    node_set_key(node, index, key);
    set_value_start(node, index, end - size);
    if (size)
        memcpy(node + end - size, value, size);
    set_count(node, count + 1);
}

void node_remove(uint8_t *node, unsigned index)
{
    unsigned count = node_count(node);
    size_t low = value_end(node, count);
    size_t start = value_start(node, index);
    size_t size = value_end(node, index) - start;
    memmove(node + low + size, node + low, start - low);
    memmove(node + slot_at(index), node + slot_at(index + 1), slot_at(count) - slot_at(index + 1));
    for (unsigned i = index; i + 1 < count; i++)
        set_value_start(node, i, value_start(node, i) + size);
    set_count(node, count - 1);
}

void node_move_tail(uint8_t *node, unsigned index, uint8_t *to)
{
    for (unsigned i = index; i < node_count(node); i++) {
        size_t size;
        const uint8_t *value = node_value(node, i, &size);
        node_insert(to, node_count(to), node_key(node, i), value, size);
    }
    set_count(node, index);
}

uint32_t node_image_tag(const uint8_t *node)
{
    return load32(node + IMAGE_AT);
}

static uint64_t stamp_of(const uint8_t *node)
{
    return checksum(node + MAGIC_AT, PAGE_BYTES - MAGIC_AT);
}

void node_stamp(uint8_t *node, uint64_t image_id, uint64_t addr, uint64_t birth)
{
    /* The gap holds whatever this memory held before. */
    memset(node + slot_at(node_count(node)), 0, NODE_ROOM - node_used(node));
    save32(node + ADDR_AT, (uint32_t)addr);
    save32(node + IMAGE_AT, (uint32_t)image_id);
    save64(node + BIRTH_AT, birth);
    save64(node + STAMP_AT, stamp_of(node));
}

bool node_is_stamped(const uint8_t *node, uint64_t image_id, uint64_t addr)
{
    return load32(node + MAGIC_AT) == MAGIC && load32(node + ADDR_AT) == addr &&
           node_image_tag(node) == (uint32_t)image_id && load64(node + STAMP_AT) == stamp_of(node);
}

bool node_is_within(const uint8_t *node, struct key floor, struct key bound)
{
    unsigned first = node_level(node) > 0;
    unsigned count = node_count(node);
    return first >= count ||
           (!key_less(node_key(node, first), floor) && key_less(node_key(node, count - 1), bound));
}

void node_set_kind(uint8_t *node, enum tree_kind kind)
{
    node[KIND_AT] = (uint8_t)kind;
}

bool node_is_valid(const uint8_t *node)
{
    unsigned count = node_count(node);
    bool inner = node_level(node) > 0;
    if (load32(node + MAGIC_AT) != MAGIC || node_level(node) >= NODE_LEVELS || count == 0 ||
        slot_at(count) > PAGE_BYTES)
        return false;
    for (unsigned i = 0; i < count; i++) {
        size_t start = value_start(node, i);
        size_t end = value_end(node, i);
        if (start < slot_at(count) || start > end || end - start > VALUE_MAX)
            return false;
        if (i > 0 && !key_less(node_key(node, i - 1), node_key(node, i)))
            return false;
        /* A child with no address would be taken for a pointer into memory. */
        if (inner && (end - start != PAGE_REF_BYTES || !node_child(node, i).addr))
            return false;
    }
    return key_less(node_key(node, count - 1), KEY_LAST) &&
           (!inner || key_equal(node_key(node, 0), KEY_FIRST));
}
