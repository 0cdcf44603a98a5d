/* The part of recovery that redoes the log. */
#include "pager/commit.h"
#include "pager/recovery.h"
#include "pager/redo_room.h"

static bool is_logged(const struct log_record *record, uint64_t addr)
{
    for (uint32_t i = 0; i < record->logged_pages; i++) {
        uint64_t home;
        log_page(record, i, &home);
        if (home == addr)
            return true;
    }
    return false;
}

/* -ENOENT if a page did not reach the disk. A read error is no proof of that, and is passed on. */
static int check_vouched(struct store *store, const struct log_record *record,
                         const struct page_map *map, uint64_t length, uint64_t *budget)
{
    for (uint64_t slots = map->present & ~map_born_slots(map); slots; slots &= slots - 1) {
        struct page_ref ref = map->page[__builtin_ctzll(slots)];
        if ((*budget)-- == 0)
            return -EUCLEAN;
        if (ref.addr >= length || !space_contains(&store->space, (struct extent){ref.addr, 1}))
            return -ENOENT; /* the growth of the image was lost */
        if (is_logged(record, ref.addr))
            continue;
        uint8_t page[PAGE_BYTES];
        int err = device_read(store->device, ref.addr, 1, page);
        if (err)
            return err;
        if (checksum(page, PAGE_BYTES) != ref.sum)
            return -ENOENT;
    }
    return 0;
}

/* `patch` is empty unless the change is to a map. */
static int next_change(struct reader *changes, struct change *change, struct map_patch *patch)
{
    patch->mask = patch->map.present = 0;
    int err = log_next_change(changes, change);
    if (err || change->kind != CHANGE_MAP)
        return err;
    struct reader r = reader_on(change->value, change->size);
    return map_patch_decode(&r, patch) ? -EUCLEAN : 0;
}

static bool is_well_formed(const struct log_record *record)
{
    struct change change;
    struct map_patch patch;
    uint64_t least_mark = record->first_seq;
    for (struct reader changes = log_changes(record); reader_left(&changes);) {
        if (next_change(&changes, &change, &patch))
            return false;
        if (change.kind != CHANGE_MARK)
            continue;
        if (change.key.minor < least_mark || change.key.minor > record->last_seq)
            return false;
        least_mark = change.key.minor + 1;
    }
    return true;
}

/* Only the last record can have been cut short of its data pages: then this is -ENOENT. */
static int check_whole(struct store *store, const struct damage *damage,
                       const struct log_record *record)
{
    uint64_t length = damage ? damage->length : store->space.length;
    uint64_t budget = store->root.log_pages;
    int err = 0;
    for (struct reader changes = log_changes(record); !err && reader_left(&changes);) {
        struct change change;
        struct map_patch patch;
        err = next_change(&changes, &change, &patch);
        if (!err)
            err = check_vouched(store, record, &patch.map, length, &budget);
    }
    /* Where there is another reason for a page to be missing, it costs only its own file. */
    return damage && (err != -ENOENT || damage->cut_short) ? 0 : err;
}

/* As commit_apply(), but it holds nothing against the allocator's accounts. */
static int apply_regardless(struct store *store, struct damage *damage, const struct change *change,
                            struct map_patch *patch)
{
    struct tree *files = &store->files;
    if (!change_is_to_files(change))
        return damage->skips_history ? 0 : commit_apply_to_history(store, change);
    if (change->kind == CHANGE_PUT)
        return tree_put(files, change->key, change->value, change->size);
    struct item item;
    int err = change->kind == CHANGE_MAP ? tree_get(files, change->key, &item) : -ENOENT;
    if (err && err != -ENOENT)
        return err;
    struct page_map map;
    struct reader r = reader_on(item.value, err ? 0 : item.size);
    if (map_decode(&r, &map))
        map.present = 0;
    for (uint64_t slots = map.present & patch->mask; slots; slots &= slots - 1)
        space_set_live(&store->space, (struct extent){map.page[__builtin_ctzll(slots)].addr, 1},
                       false);
    for (uint64_t slots = patch->map.present; slots; slots &= slots - 1) {
        struct page_ref *page = &patch->map.page[__builtin_ctzll(slots)];
        page->birth = store->seq;
        damage->cut_short |= page->addr >= damage->length;
        if (space_claim(&store->space, (struct extent){page->addr, 1}) == -ENOMEM)
            return -ENOMEM;
    }
    map_apply(&map, patch);
    if (!map.present)
        return tree_delete(files, change->key);
    struct writer w = writer_on(item.value, VALUE_MAX);
    map_encode(&w, &map);
    return tree_put(files, change->key, item.value, writer_size(&w));
}

static int restore_logged_pages(struct store *store, const struct damage *damage,
                                const struct log_record *record)
{
    for (uint32_t i = 0; i < record->logged_pages; i++) {
        uint64_t addr;
        const uint8_t *bytes = log_page(record, i, &addr);
        /* A page that a later commit of the same record replaced is not needed. */
        if (!damage && !space_is_live(&store->space, addr))
            continue;
        int err = cache_stock(&store->cache, 1);
        if (err)
            return err;
        struct page *page = cache_take(&store->cache);
        memcpy(page->bytes, bytes, PAGE_BYTES);
        cache_add(&store->cache, page, addr);
    }
    return 0;
}

/* Redo for a damaged store gives up what it cannot read, so it tries twice. */
static int read_record(struct store *store, bool is_damaged, uint64_t position,
                       struct log_record *record)
{
    int err = log_read(store->device, &store->root, position, record);
    if (is_damaged && err && err != -ENOENT)
        err = log_read(store->device, &store->root, position, record);
    return err;
}

/* The first sound record of this lap at or after `*position`, which moves past it; or -ENOENT. */
static int next_record(struct store *store, bool is_damaged, uint64_t *position,
                       struct log_record *record)
{
    const struct root *root = &store->root;
    for (; *position < root->log_start + root->log_pages; ++*position) {
        int err = read_record(store, is_damaged, *position, record);
        if (err == -ENOENT || (err && is_damaged))
            continue;
        if (!err)
            *position += log_record_pages(record);
        return err;
    }
    return -ENOENT;
}

/* The last commit in any sound record, or 0. */
static int find_last_seq(struct store *store, bool is_damaged, uint64_t *last_seq)
{
    struct log_record record = {.bytes = store->log_buffer};
    uint64_t position = store->root.log_start;
    int err;
    for (*last_seq = 0; !(err = next_record(store, is_damaged, &position, &record));)
        *last_seq = MAX(*last_seq, record.last_seq);
    return err == -ENOENT ? 0 : err;
}

static int avoid_named_pages(struct store *store, bool is_damaged)
{
    struct log_record record = {.bytes = store->log_buffer};
    uint64_t position = store->root.log_start;
    int err = redo_room_begin(store);
    while (!err && !(err = next_record(store, is_damaged, &position, &record))) {
        struct reader changes = log_changes(&record);
        struct change change;
        struct map_patch patch;
        while (!err && reader_left(&changes) && !next_change(&changes, &change, &patch)) {
            for (uint64_t slots = patch.map.present; !err && slots;) {
                struct extent run;
                map_take_run(&patch.map, &slots, &run);
                err = redo_room_avoid(store, run);
            }
        }
    }
    return err == -ENOENT ? 0 : err;
}

/* A record does not say where its commits end, so those up to a mark count as the last of them. */
static void enter_commit(struct store *store, const struct log_record *record, struct reader ahead)
{
    struct change change = {0};
    while (change.kind != CHANGE_MARK && reader_left(&ahead))
        log_next_change(&ahead, &change);
    store->seq =
        MAX(store->seq, change.kind == CHANGE_MARK ? change.key.minor - 1 : record->last_seq);
}

static int seal_for_mark(struct store *store, bool is_damaged, uint64_t seq)
{
    int err = store->redo_room ? 0 : avoid_named_pages(store, is_damaged);
    if (!err)
        err = tree_seal(&store->files);
    store->seq = seq;
    return err;
}

static int redo(struct store *store, struct damage *damage, const struct log_record *record)
{
    struct reader changes = log_changes(record);
    bool marks = !damage || !damage->skips_history;
    int err = 0;
    enter_commit(store, record, marks ? changes : reader_on("", 0));
    store->durable_seq = MAX(store->seq, record->last_seq);
    store->next_id = MAX(store->next_id, record->next_id);
    store->recovery.records++;
    store->recovery.commits += record->last_seq - record->first_seq + 1;
    while (!err && reader_left(&changes)) {
        struct change change;
        struct map_patch patch;
        err = next_change(&changes, &change, &patch);
        bool is_mark = marks && change.kind == CHANGE_MARK;
        if (!err && is_mark)
            err = seal_for_mark(store, damage, change.key.minor);
        if (!err)
            err = damage ? apply_regardless(store, damage, &change, &patch)
                         : commit_apply(store, &change);
        if (!err && is_mark)
            enter_commit(store, record, changes);
    }
    return err ? err : restore_logged_pages(store, damage, record);
}

static int redo_in_order(struct store *store, struct damage *damage)
{
    uint64_t position = store->root.log_start;
    struct log_record record = {.bytes = store->pending.record.bytes};
    uint64_t known_seq;
    int err = find_last_seq(store, damage, &known_seq);
    while (!err && store->seq < known_seq) {
        err = read_record(store, damage, position, &record);
        if (err && err != -ENOENT && !damage)
            return err;
        if (err || record.first_seq != store->seq + 1 || !is_well_formed(&record)) {
            store->recovery.lost_commits = known_seq - store->seq;
            return 0;
        }
        if (record.last_seq == known_seq)
            err = check_whole(store, damage, &record);
        if (err == -ENOENT)
            return 0;
        if (!err)
            err = redo(store, damage, &record);
        position += log_record_pages(&record);
    }
    if (err || !damage)
        return err;
    /* What cannot be read may have been one more record. */
    err = read_record(store, true, position, &record);
    store->recovery.lost_commits = err && err != -ENOENT;
    return 0;
}

int recovery_redo(struct store *store, struct damage *damage)
{
    int err = redo_in_order(store, damage);
    redo_room_end(store);
    return err;
}

int recovery_redo_stranded(struct store *store, struct damage *damage, uint64_t after)
{
    struct log_record record = {.bytes = store->pending.record.bytes};
    uint64_t position = store->root.log_start;
    uint64_t known_seq;
    int err = find_last_seq(store, true, &known_seq);
    damage->skips_history = true;
    while (!err && !next_record(store, true, &position, &record))
        if (record.last_seq > after && is_well_formed(&record) &&
            (record.last_seq < known_seq || !check_whole(store, damage, &record)))
            err = redo(store, damage, &record);
    return err;
}

int recovery_each_stranded(struct store *store,
                           int (*visit)(void *context, const struct change *change), void *context)
{
    struct log_record record = {.bytes = store->pending.record.bytes};
    uint64_t position = store->root.log_start;
    int err = 0;
    while (!err && !next_record(store, true, &position, &record)) {
        struct reader changes = log_changes(&record);
        struct change change;
        while (!err && record.last_seq > store->seq && !log_next_change(&changes, &change))
            err = change_is_to_files(&change) ? visit(context, &change) : 0;
    }
    return err;
}

int recovery_each_logged_page(struct store *store, void (*visit)(void *context, uint64_t addr),
                              void *context)
{
    struct log_record record = {.bytes = store->log_buffer};
    uint64_t position = store->root.log_start;
    int err;
    while (!(err = next_record(store, true, &position, &record))) {
        for (uint32_t i = 0; i < record.logged_pages; i++) {
            uint64_t addr;
            log_page(&record, i, &addr);
            visit(context, addr);
        }
    }
    return err == -ENOENT ? 0 : err;
}
