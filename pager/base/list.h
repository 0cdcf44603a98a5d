/* Intrusive, circular, doubly linked lists. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#define container_of(pointer, type, member) \
    ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

struct list {
    struct list *next, *prev;
};

static inline void list_init(struct list *list)
{
    list->next = list->prev = list;
}

/* True of a head with no entries, and of an entry that is on no list. */
static inline bool list_empty(const struct list *list)
{
    return list->next == list;
}

/* Puts `entry` before `at`; before the head is the end of the list. */
static inline void list_insert(struct list *at, struct list *entry)
{
    entry->next = at;
    entry->prev = at->prev;
    at->prev->next = entry;
    at->prev = entry;
}

static inline void list_remove(struct list *entry)
{
    entry->prev->next = entry->next;
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it cannot see that freed entries have left
    entry->next->prev = entry->prev;
    list_init(entry);
}

static inline void *list_entry_or_null(const struct list *head, struct list *link, size_t offset)
{
    return link == head ? NULL : (char *)link - offset;
}

#define list_after(head, link, type, member) \
    ((type *)list_entry_or_null(head, (link)->next, offsetof(type, member)))
#define list_first(head, type, member) list_after(head, head, type, member)

/* The body may remove `it`, but no other entry. */
#define list_each(it, head, type, member)                                           \
    for (__typeof__(type) *(it) = list_first(head, type, member), *it##_next;       \
         (it) && (it##_next = list_after(head, &(it)->member, type, member), true); \
         (it) = it##_next)
