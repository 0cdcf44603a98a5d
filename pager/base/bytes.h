/* Little-endian integers, and bounded cursors for encoding and decoding. */
#pragma once

#include <assert.h>
#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "pager/base/minmax.h"

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)

static inline uint64_t divide_up(uint64_t n, uint64_t unit)
{
    return n / unit + (n % unit != 0);
}

static inline uint16_t load16(const uint8_t *p)
{
    return (uint16_t)(p[0] | p[1] << 8);
}

static inline uint32_t load32(const uint8_t *p)
{
    uint32_t v;
    memcpy(&v, p, sizeof(v));
    return le32toh(v);
}

static inline uint64_t load64(const uint8_t *p)
{
    uint64_t v;
    memcpy(&v, p, sizeof(v));
    return le64toh(v);
}

static inline void save16(uint8_t *p, uint16_t v)
{
    v = htole16(v);
    memcpy(p, &v, sizeof(v));
}

static inline void save32(uint8_t *p, uint32_t v)
{
    v = htole32(v);
    memcpy(p, &v, sizeof(v));
}

static inline void save64(uint8_t *p, uint64_t v)
{
    v = htole64(v);
    memcpy(p, &v, sizeof(v));
}

/* The caller sizes the buffer for the largest encoding, so running over is a bug. */
struct writer {
    uint8_t *start, *at, *end;
};

static inline struct writer writer_on(void *buffer, size_t size)
{
    return (struct writer){buffer, buffer, (uint8_t *)buffer + size};
}

static inline size_t writer_size(const struct writer *w)
{
    return (size_t)(w->at - w->start);
}

static inline uint8_t *put_space(struct writer *w, size_t size)
{
    assert(size <= (size_t)(w->end - w->at));
    w->at += size;
    return w->at - size;
}

static inline void put_bytes(struct writer *w, const void *bytes, size_t size)
{
    if (size)
        memcpy(put_space(w, size), bytes, size);
}

static inline void put8(struct writer *w, uint8_t v)
{
    *put_space(w, 1) = v;
}

static inline void put32(struct writer *w, uint32_t v)
{
    save32(put_space(w, 4), v);
}

static inline void put64(struct writer *w, uint64_t v)
{
    save64(put_space(w, 8), v);
}

/* Seven bits a byte, low bits first; the top bit says that more follow. */
static inline void put_varint(struct writer *w, uint64_t v)
{
    for (; v >= 0x80; v >>= 7)
        put8(w, (uint8_t)(v | 0x80));
    put8(w, (uint8_t)v);
}

/* Input is untrusted. Reading past the end sets `bad` and yields zeros: check once, last. */
struct reader {
    const uint8_t *at, *end;
    bool bad;
};

static inline struct reader reader_on(const void *buffer, size_t size)
{
    return (struct reader){buffer, (const uint8_t *)buffer + size, false};
}

static inline size_t reader_left(const struct reader *r)
{
    return (size_t)(r->end - r->at);
}

static inline bool reader_done(const struct reader *r)
{
    return !r->bad && r->at == r->end;
}

/* Returns NULL if fewer than `size` bytes are left. */
static inline const uint8_t *get_bytes(struct reader *r, size_t size)
{
    if (size > reader_left(r)) {
        r->at = r->end;
        r->bad = true;
        return NULL;
    }
    r->at += size;
    return r->at - size;
}

static inline uint8_t get8(struct reader *r)
{
    const uint8_t *p = get_bytes(r, 1);
    return p ? *p : 0;
}

static inline uint32_t get32(struct reader *r)
{
    const uint8_t *p = get_bytes(r, 4);
    return p ? load32(p) : 0;
}

static inline uint64_t get64(struct reader *r)
{
    const uint8_t *p = get_bytes(r, 8);
    return p ? load64(p) : 0;
}

static inline uint64_t get_varint(struct reader *r)
{
    uint64_t v = 0;
    for (unsigned shift = 0; shift < 64; shift += 7) {
        uint8_t byte = get8(r);
        v |= (uint64_t)(byte & 0x7f) << shift;
        if (!(byte & 0x80))
            return v;
    }
    r->bad = true;
    return 0;
}
