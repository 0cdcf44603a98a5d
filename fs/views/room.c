#include "fs/views/room.h"

#include "fs/views/history_limits.h"
#include "fs/views/named.h"
#include "fs/views/rescue.h"
#include "fs/views/session_save.h"
#include "pager/checkpoint.h"

/* Others may take what one checkpoint frees, and leave more for the next. */
#define CHECKPOINT_TRIES 8

/* Where that did not help, as on a host that copies on write, the rest would go for nothing. */
static bool give_way(struct fs *fs, struct relief *relief, uint64_t shortfall)
{
    uint64_t aging = reclaim_aging_pages(&fs->store->reclaim);
    if (relief->spares_rescued || !shortfall)
        return false;
    if (aging >= shortfall && relief->tries < CHECKPOINT_TRIES)
        return true;
    if (relief->shortfall && shortfall >= relief->shortfall)
        return false;
    relief->shortfall = shortfall;
    return rescue_give_way(fs, aging < shortfall ? shortfall - aging : shortfall);
}

bool room_make(struct fs *fs, struct relief *relief)
{
    struct store *store = fs->store;
    uint64_t shortfall = store->shortfall;
    if (relief->tries++ == 0 && checkpoint_make_room(store))
        return true;
    if (!store_is_writable(store) ||
        !(session_save_free_superseded(fs) || history_give_way(fs, shortfall) ||
          named_give_way(fs) || (!tree_is_empty(&store->saves) && give_way(fs, relief, shortfall))))
        return false;
    checkpoint_make_room(store);
    return true;
}

bool room_is_in_sight(struct fs *fs, uint64_t pages)
{
    uint64_t available = store_usage(fs->store).available;
    return pages <= available || pages - available <= rescue_yield(fs);
}
