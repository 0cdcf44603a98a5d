#include "fs/views/room.h"

#include "pager/checkpoint.h"

bool room_make(struct fs *fs, struct relief *relief)
{
    struct store *store = fs->store;
    uint64_t shortfall = store->shortfall;
    if (relief->tries++ == 0 && checkpoint_make_room(store))
        return true;
    if (!store_is_writable(store) || !fs->give_way(fs, shortfall))
        return false;
    checkpoint_make_room(store);
    return true;
}

int room_secure(struct fs *fs, uint64_t pages, enum room room)
{
    struct relief relief = {0};
    int err;
    if (checkpoint_is_overdue(fs->store, pages))
        checkpoint_make_room(fs->store);
    do
        err = store_room(fs->store, pages, room);
    while (err == -ENOSPC && room_make(fs, &relief));
    return err;
}
