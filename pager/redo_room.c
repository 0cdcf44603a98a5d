#include "pager/redo_room.h"

struct redo_room {
    ARRAY(struct extent) named;
    size_t passed;   /* of those: they end before `cursor` */
    uint64_t cursor; /* 0 until the first search */
    bool any_page;   /* even one that the host has no room for */
};

int redo_room_begin(struct store *store)
{
    if (!store->redo_room)
        store->redo_room = calloc(1, sizeof(*store->redo_room));
    return store->redo_room ? 0 : -ENOMEM;
}

void redo_room_end(struct store *store)
{
    if (store->redo_room)
        array_free(&store->redo_room->named);
    free(store->redo_room);
    store->redo_room = NULL;
}

int redo_room_avoid(struct store *store, struct extent extent)
{
    return array_push(&store->redo_room->named, extent);
}

static bool is_named(struct redo_room *room)
{
    const struct extent *named = room->named.at;
    while (room->passed < room->named.count &&
           named[room->passed].addr + named[room->passed].count <= room->cursor)
        room->passed++;
    return room->passed < room->named.count && named[room->passed].addr <= room->cursor;
}

/* A full host must still mount, so pages that it has given already come first. */
static bool find_page(struct store *store, struct redo_room *room)
{
    struct device *device = store->device;
    for (; space_next_free(&store->space, &room->cursor); room->cursor++) {
        if (is_named(room))
            continue;
        if (room->any_page || store->options.read_only ||
            !device->ops->reserve(device, room->cursor * PAGE_BYTES, PAGE_BYTES))
            return true;
    }
    return false;
}

int redo_room_allocate(struct store *store, struct extent *home)
{
    struct redo_room *room = store->redo_room;
    assert(room);
    if (!room->cursor && room->named.count)
        qsort(room->named.at, room->named.count, sizeof(*room->named.at), array_compare_numbers);
    while (!find_page(store, room)) {
        if (room->any_page)
            return -EUCLEAN;
        room->any_page = true;
        room->cursor = room->passed = 0;
    }
    *home = (struct extent){room->cursor, 1};
    return space_claim(&store->space, *home);
}
