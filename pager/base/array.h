/* Growable arrays. All zeros is an empty one. */
#pragma once

#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define ARRAY(type)           \
    struct {                  \
        __typeof__(type) *at; \
        size_t count, room;   \
    }

static inline int array_grow(void *at, size_t *room, size_t wanted, size_t item_size)
{
    if (wanted <= *room)
        return 0;
    size_t larger = wanted < 8 ? 16 : wanted * 2;
    void *items;
    memcpy(&items, at, sizeof(items));
    items = reallocarray(items, larger, item_size);
    if (!items)
        return -ENOMEM;
    memcpy(at, &items, sizeof(items));
    *room = larger;
    return 0;
}

/* Both give 0, or -ENOMEM and leave the array as it was. */
#define array_reserve(array, more)                                    \
    array_grow(&(array)->at, &(array)->room, (array)->count + (more), \
               sizeof(__typeof__(*(array)->at)))
#define array_push(array, ...) \
    (array_reserve(array, 1) ? -ENOMEM : ((array)->at[(array)->count++] = (__VA_ARGS__), 0))

#define array_free(array) \
    (free((array)->at), (array)->at = NULL, (array)->count = (array)->room = 0)

/* For qsort() and bsearch(): the members are, or begin with, a uint64_t. */
static inline int array_compare_numbers(const void *a, const void *b)
{
    return (*(const uint64_t *)a > *(const uint64_t *)b) -
           (*(const uint64_t *)a < *(const uint64_t *)b);
}
