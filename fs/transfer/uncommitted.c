#include "fs/transfer/uncommitted.h"

#include "fs/records/schema.h"
#include "fs/rescue/rescue.h"

static void note_errors(void *context, int priority, const char *line)
{
    (void)line;
    struct uncommitted *found = context;
    found->damaged |= priority <= LOG_ERR;
}

/* Not by fs_open(): the store may be one that fsck has repaired in memory. */
static int rescue_saves(struct store *store)
{
    struct fs fs = {.store = store};
    struct item item;
    int err = tree_get(&store->files, SETTINGS_KEY, &item);
    if (!err)
        err = settings_decode(&item, &fs.seed);
    if (err)
        return err;
    txn_manager_init(&fs.txns, store, &(struct txn_hooks){0}, SCHEDULING_2PL, DEADLOCK_DETECT);
    rescue_all(&fs);
    txn_manager_destroy(&fs.txns);
    return 0;
}

struct uncommitted uncommitted_rescue(struct store *store)
{
    assert(store->options.read_only);
    struct uncommitted found = {0};
    if (tree_is_empty(&store->saves))
        return found;
    struct logger logger = store->options.logger;
    store->options.logger = (struct logger){note_errors, &found};
    int err = rescue_saves(store);
    store->options.logger = logger;
    found.damaged |= err != 0;
    for (struct save save = {0}; !(err = save_next(store, save.id, &save));)
        found.files += save.rescued != 0;
    found.damaged |= err != -ENOENT;
    return found;
}
