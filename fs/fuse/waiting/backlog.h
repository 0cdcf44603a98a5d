/* Requests that have been read, and must wait for long work to end. They keep their order. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define BACKLOG_BYTES ((size_t)4 << 20)

/* All zeros is empty. Memory that is never used is never touched. */
struct backlog {
    size_t first, end;
    uint8_t bytes[BACKLOG_BYTES];
};

static inline bool backlog_is_empty(const struct backlog *backlog)
{
    return backlog->first == backlog->end;
}

static inline bool backlog_has_room(const struct backlog *backlog, size_t size)
{
    return size + sizeof(size) <= BACKLOG_BYTES - backlog->end;
}

void backlog_add(struct backlog *backlog, const uint8_t *request, size_t size);

/* Returns its size. */
size_t backlog_take(struct backlog *backlog, uint8_t *request);
