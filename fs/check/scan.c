/* Searching the image for nodes that no pointer leads to any more. */
#include "fs/check/checker.h"

#define BATCH_PAGES ((size_t)64)

int scan_pages(struct device *device, struct extent where,
               bool (*wanted)(void *context, uint64_t addr),
               int (*visit)(void *context, uint64_t addr, const uint8_t *page), void *context)
{
    uint8_t *batch = malloc(BATCH_PAGES * PAGE_BYTES);
    int err = batch ? 0 : -ENOMEM;
    for (uint64_t addr = where.addr, end = addr + where.count; !err && addr < end;) {
        size_t count = 0;
        while (count < BATCH_PAGES && addr + count < end &&
               (!wanted || wanted(context, addr + count)))
            count++;
        bool all_read = count && !device_read(device, addr, count, batch);
        for (size_t i = 0; !err && i < count; i++) {
            uint8_t *page = batch + i * PAGE_BYTES;
            if (all_read || !device_read(device, addr + i, 1, page))
                err = visit(context, addr + i, page);
        }
        addr += MAX(count, 1);
    }
    free(batch);
    return err;
}

static bool may_hold_node(void *context, uint64_t addr)
{
    const struct checker *checker = context;
    /* What a pointer has disowned is a stale node at best. */
    if (page_set_has(&checker->mentioned, addr) && !page_set_has(&checker->structure, addr))
        return false;
    return !checker_trusts_map(checker) || space_is_live(&checker->store->space, addr);
}

static int keep_if_node(void *context, uint64_t addr, const uint8_t *page)
{
    struct checker *checker = context;
    checker->work_expected++;
    findings_progress(checker, 1);
    /* A node that redo has sealed is not on the disk, where a stale one may lie in its place. */
    const struct page *cached = cache_find(&checker->store->cache, addr);
    if (cached && cached->dirty)
        page = cached->bytes;
    if (!node_is_stamped(page, checker->store->root.image_id, addr) || !node_is_valid(page) ||
        node_kind(page) == TREE_SCRATCH || node_birth(page) >= ROOT_COUNTER_LIMIT)
        return 0;
    if (checker_trusts_map(checker))
        page_set_add(&checker->mentioned, addr);
    unsigned last = node_count(page) - 1;
    struct found_node node = {
        .ref = {.addr = addr, .birth = node_birth(page), .sum = checksum(page, PAGE_BYTES)},
        .first = node_key(page, node_level(page) > 0 && last > 0),
        .last = node_key(page, last),
        .kind = node_kind(page),
        .level = node_level(page),
    };
    return array_push(&checker->found, node);
}

static int by_first_key(const void *a, const void *b)
{
    const struct found_node *x = a;
    const struct found_node *y = b;
    return compare_keys(x->first, y->first);
}

/* What the image has there is from before the page was freed. */
static void disown_place_of_logged_page(void *checker, uint64_t addr)
{
    page_set_add(&((struct checker *)checker)->mentioned, addr);
}

int scan_for_nodes(struct checker *checker)
{
    if (checker->scanned)
        return 0;
    checker->scanned = true;
    uint64_t first = checker->store->space.first;
    struct extent all = {first, MAX(checker->damage.length, first) - first};
    int err = checker->rootless
                  ? 0
                  : recovery_each_logged_page(checker->store, disown_place_of_logged_page, checker);
    if (!err)
        err = scan_pages(checker->store->device, all, may_hold_node, keep_if_node, checker);
    array_sort(&checker->found, by_first_key);
    return err;
}

int scan_find_settings(const struct checker *checker, struct page_ref ref)
{
    struct tree tree = {checker->store, TREE_FILES, ref, .nodes = 0};
    struct item item;
    return tree_get(&tree, SETTINGS_KEY, &item);
}
