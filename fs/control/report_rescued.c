#include "fs/control/report_rescued.h"

#include "fs/control/report.h"
#include "fs/rescue/rescue.h"

struct listing {
    struct fs *fs;
    uint64_t keep;
    uint64_t last_id;
    struct rescue_totals totals;
    json_t *array;
    bool is_incomplete; /* for damage, or a save that could not be rescued */
};

static int each_name(struct listing *listing, const struct asker *asker,
                     int (*visit)(struct listing *listing, const struct rescued *rescued))
{
    struct save save = {0};
    int err;
    while (!(err = save_next(listing->fs->store, save.id, &save))) {
        for (uint32_t link = 0; link < RESCUE_NAMES_MAX && (!err || err == -EACCES); link++) {
            struct rescued rescued;
            err = rescued_find(listing->fs, asker, save.id, link, &rescued);
            if (!err)
                err = visit(listing, &rescued);
            rescued_free(&rescued);
        }
        if (err == -ENOMEM)
            return err;
        listing->is_incomplete |=
            err == -EIO || (!save.rescued && !rescue_is_lent(listing->fs, &save));
    }
    listing->is_incomplete |= err != -ENOENT;
    return 0;
}

static int count(struct listing *listing, const struct rescued *rescued)
{
    if (listing->last_id != rescued->save.id) {
        listing->totals.files++;
        listing->totals.bytes = MIN(listing->totals.bytes + rescued->inode.size, FILE_SIZE_MAX);
    }
    listing->last_id = rescued->save.id;
    return 0;
}

struct rescue_totals report_rescued_totals(struct fs *fs, const struct asker *asker)
{
    struct listing listing = {.fs = fs};
    each_name(&listing, asker, count);
    return listing.totals;
}

static json_t *with_chain(json_t *object, const char *member, const link_chain *chain)
{
    char *path = link_chain_join(chain);
    object = report_with_text(object, member, path);
    free(path);
    return object;
}

static int describe(struct listing *listing, const struct rescued *rescued)
{
    const struct save *save = &rescued->save;
    int obstacle = rescued_check(listing->fs, rescued);
    const char *state = obstacle == -ETXTBSY ? "open" : "changed";
    json_t *expires =
        listing->keep ? json_integer(rescue_expiry(save, listing->keep)) : json_null();
    json_t *object = json_pack("{sI sI sI sI sI sI so ss}", "id", (json_int_t)save->id, "link",
                               (json_int_t)rescued->link, "size", (json_int_t)rescued->inode.size,
                               "uid", (json_int_t)rescued->inode.uid, "saved",
                               (json_int_t)save->saved, "rescued", (json_int_t)save->rescued,
                               "expires", expires, "state", obstacle ? state : "ready");
    object = with_chain(with_chain(object, "path", &rescued->path), "copy", &rescued->copy);
    return json_array_append_new(listing->array, object) ? -ENOMEM : 0;
}

json_t *report_rescued(struct fs *fs, const struct asker *asker, uint64_t keep)
{
    struct listing listing = {.fs = fs, .keep = keep, .array = json_array()};
    if (!each_name(&listing, asker, describe))
        return json_pack("{so sb}", "rescued", listing.array, "incomplete", listing.is_incomplete);
    json_decref(listing.array);
    return NULL;
}
