#include "fs/views/room.h"

#include "fs/history/limits.h"
#include "fs/named/named.h"
#include "fs/rescue/saving.h"
#include "pager/checkpoint.h"

bool room_make(struct fs *fs, struct relief *relief)
{
    struct store *store = fs->store;
    uint64_t shortfall = store->shortfall;
    if (relief->tries++ == 0 && checkpoint_make_room(store))
        return true;
    if (!store_is_writable(store) ||
        !(session_save_free_superseded(fs) || history_give_way(fs, shortfall) ||
          named_give_way(fs) || named_stop_noting(fs)))
        return false;
    checkpoint_make_room(store);
    return true;
}
