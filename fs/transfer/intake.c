#include "fs/transfer/intake.h"

#include "fs/check/changes.h"
#include "fs/check/checker.h"
#include "fs/records/save.h"
#include "pager/commit.h"

void intake_init(struct intake *intake, struct store *store)
{
    intake->fs.store = store;
    intake->target = &store->files;
    list_init(&intake->fs.views);
    list_init(&intake->fs.named);
}

void intake_destroy(struct intake *intake)
{
    named_unload(&intake->fs);
    if (intake->target == &intake->version)
        tree_destroy(&intake->version);
}

/* Any work since the restoring would have been a step. */
static int drop_named(struct fs *fs)
{
    named_unload(fs);
    int err = named_load(fs);
    list_each (named, &fs->named, struct named, link)
        if (!err)
            err = named->header.steps || named->head.seq == named->header.id ? -EBUSY
                                                                             : named_delete(named);
    return err;
}

static int drop_rescued(struct store *store)
{
    struct save save = {0};
    struct item item;
    int err;
    while (!(err = save_next(store, save.id, &save)))
        if (!save.is_copy)
            return -EBUSY;
    if (err != -ENOENT || tree_is_empty(&store->saves))
        return err == -ENOENT ? 0 : err;
    save_begin_change(store);
    while (!(err = tree_seek(&store->saves, item_key(ROOT_INO, 0, 0), KEY_LAST, &item)) &&
           !(err = save_erase(store, key_ino(item.key))))
        continue;
    return save_end_change(store, err == -ENOENT ? 0 : err);
}

int intake_drop_copies(struct intake *intake)
{
    int err = drop_named(&intake->fs);
    return err ? err : drop_rescued(intake->fs.store);
}

/* As fsck would, but for the pages, which were written just now. */
static int check_rescued(struct store *store)
{
    struct checked saves = {.tree = &store->saves};
    struct check_result result = {0};
    struct checker checker = {&(struct check_options){0}, &result, store,
                              .newest.tree = &store->files};
    struct item item;
    struct key home;
    int err = tree_get(&store->files, SETTINGS_KEY, &item);
    if (err || settings_decode(&item, &checker.seed))
        return err == -ENOMEM ? err : -EUCLEAN;
    for (struct key at = KEY_FIRST; !(err = tree_seek(&store->saves, at, KEY_LAST, &item));
         at = key_next(item.key))
        if (!items_judge(&checker, &saves, &item, &home) || !key_equal(home, item.key))
            return -EUCLEAN;
    err = err == -ENOENT ? hierarchy_check(&checker, &saves) : err;
    versions_clear(&saves);
    return !err && result.findings ? -EUCLEAN : err;
}

/* check_changes() looks at the files tree, so the version stands in for that. */
static int check_version(struct intake *intake)
{
    struct store *store = intake->fs.store;
    struct tree files = store->files;
    store->files = intake->version;
    int err = check_changes(store, &intake->previous, &(uint64_t){0});
    store->files = files;
    return err;
}

static int end_version(struct intake *intake)
{
    struct store *store = intake->fs.store;
    int err = tree_seal(&intake->version);
    if (err || (err = check_version(intake)))
        return err;
    intake->previous = intake->version;
    enum catalogue_kind kind = intake->part == PART_HEAD ? CATALOGUE_STEP : CATALOGUE_SETTLED;
    return catalogue_put_version(store,
                                 &(struct version){kind, intake->id, store->seq, intake->version,
                                                   branch_count(&intake->version, intake->id)});
}

static int end_part(struct intake *intake)
{
    struct store *store = intake->fs.store;
    if (intake->part == PART_SNAPSHOT) {
        intake->previous = store->files;
        return 0;
    }
    int err = intake->part == PART_RESCUED ? check_rescued(store) : 0;
    if (intake->target == &intake->version)
        err = end_version(intake);
    return err ? err : commit_end(store, 0);
}

static int create_named(struct intake *intake, const struct delta *delta)
{
    struct named_header header;
    int err = part_header_decode(delta, &header);
    if (err || (err = named_create(&intake->fs, &header, false)))
        return err == -EINVAL || err == -EEXIST || err == -EMFILE ? -EBADMSG : err;
    struct named *named = named_find(&intake->fs, header.name);
    named->header.began = header.began;
    intake->id = named->header.id;
    struct version base;
    named_header_encode(&named->header, &base);
    return catalogue_put_version(intake->fs.store, &base);
}

/* PART_SNAPSHOT stands for the end of the stream. */
static bool may_follow(enum stream_part part, uint64_t next)
{
    if (part == PART_SETTLED || part == PART_HEAD)
        return next == part + 1;
    return next == PART_SNAPSHOT || next == PART_SETTLED ||
           (next == PART_RESCUED && part == PART_SNAPSHOT);
}

int intake_switch(struct intake *intake, const struct delta *delta)
{
    struct store *store = intake->fs.store;
    uint64_t next = delta ? delta->key.major : PART_SNAPSHOT;
    int err = may_follow(intake->part, next) ? end_part(intake) : -EBADMSG;
    if (!err && delta && next == PART_SETTLED)
        err = create_named(intake, delta);
    if (err)
        return err;
    struct tree *targets[] = {&store->files, &store->saves, &intake->version, &intake->version,
                              &store->catalogue};
    intake->part = (enum stream_part)next;
    intake->target = targets[next];
    intake->version = branch_tree(store, store->files.root);
    intake->version.nodes = store->files.nodes;
    if (delta) {
        commit_begin(store);
        commit_bypass_log(store);
    }
    return 0;
}

static int admit_read(const struct intake *intake, struct delta *delta, const struct item *item)
{
    struct key key = delta->key;
    bool is_sound =
        key.major == CATALOGUE_READ
            ? item->size == 1 && key.minor && key.minor < INO_LIMIT
            : key.major == CATALOGUE_READ_NAME && !link_decode(item, &(struct entry){0});
    delta->key = catalogue_key(intake->id, (enum catalogue_kind)key.major, key.minor);
    return is_sound ? 0 : -EBADMSG;
}

static int admit_save(struct delta *delta, struct item *item)
{
    struct save save;
    if (key_type(item->key) != ITEM_SAVE || save_decode(item, &save) || !save.rescued)
        return -EBADMSG;
    save.is_copy = true;
    save_encode(&save, item);
    delta->bytes = item->value;
    delta->size = item->size;
    return 0;
}

int intake_admit(struct intake *intake, struct delta *delta, struct item *item)
{
    bool is_save = intake->part == PART_RESCUED && !key_ino(delta->key);
    if (!is_save && intake->part != PART_READS)
        return intake->part == PART_SNAPSHOT && delta->kind == DELTA_SHARE ? -EBADMSG : 0;
    if (delta->kind != DELTA_PUT)
        return -EBADMSG;
    item->key = delta->key;
    memcpy(item->value, delta->bytes, item->size = delta->size);
    return is_save ? admit_save(delta, item) : admit_read(intake, delta, item);
}
