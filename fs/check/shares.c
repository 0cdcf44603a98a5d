/* The shares tree's counts of further owners, against the pointers that the walk has found. */
#include "fs/check/checker.h"
#include "pager/share.h"

int shares_append(extent_array *extents, struct extent extent)
{
    struct extent *last = extents->count ? &extents->at[extents->count - 1] : NULL;
    if (!last || last->addr + last->count != extent.addr)
        return array_push(extents, extent);
    last->count += extent.count;
    return 0;
}

int shares_settle(struct checker *checker)
{
    int err = 0;
    checker->shared.count = 0;
    for (size_t i = 0; !err && i < checker->further.count; i++) {
        struct extent extent = checker->further.at[i];
        for (uint64_t addr = extent.addr; !err && addr < extent.addr + extent.count; addr++) {
            if (page_set_has(&checker->reached, addr))
                err = shares_append(&checker->shared, (struct extent){addr, 1});
            page_set_add(&checker->reached, addr);
        }
    }
    return err;
}

int shares_rebuild(struct checker *checker)
{
    int err = 0;
    for (size_t i = 0; !err && i < checker->shared.count; i++)
        err = share_add(checker->store, checker->shared.at[i]);
    return err;
}

int shares_compare(struct checker *checker)
{
    struct store *store = checker->store;
    struct tree listed = store->shares;
    uint64_t total = store->tally.shared;
    store->shares = (struct tree){.store = store, .kind = TREE_SHARES};
    int err = shares_rebuild(checker);
    if (!err)
        err = tree_seek_difference_until(&listed, &store->shares, &(struct key){0}, KEY_LAST);
    tree_destroy(&store->shares);
    store->shares = listed;
    store->tally.shared = total;
    if (err)
        return err == -ENOENT ? 0 : err;
    findings_add(checker, NULL, FAULT_SHARES, (struct check_finding){0});
    return 0;
}
