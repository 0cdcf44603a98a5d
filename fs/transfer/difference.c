#include "fs/transfer/difference.h"

#include "fs/records/version.h"

int difference_at(const struct tree *from, const struct tree *to, struct key key,
                  struct difference *found)
{
    if (!key_is_map(key)) {
        int err = tree_get(to, key, &found->item);
        found->delta =
            (struct delta){err ? DELTA_DELETE : DELTA_PUT, key, .bytes = found->item.value,
                           .size = err ? 0 : found->item.size};
        return err == -ENOENT ? 0 : err;
    }
    int err = version_diff_maps(&(struct overlay){.base = from}, key, &(struct overlay){.base = to},
                                key, &found->patch);
    if (!err)
        found->delta = (struct delta){DELTA_SHARE, key, map_patch_holes(&found->patch),
                                      found->patch.map.present, key_ino(key)};
    return err;
}

int difference_next(const struct tree *from, const struct tree *to, struct key *at,
                    struct difference *found)
{
    for (;;) {
        int err = tree_seek_difference_until(to, from, at, KEY_LAST);
        if (err || (err = difference_at(from, to, *at, found)))
            return err;
        *at = key_next(*at);
        /* Two maps may have the same pages by pointers of different births. */
        if (found->delta.kind != DELTA_SHARE || found->patch.mask)
            return 0;
    }
}
