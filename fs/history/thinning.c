#include "fs/history/thinning.h"

#include "fs/history/entries.h"
#include "fs/records/entry.h"
#include "fs/records/place.h"
#include "fs/records/version.h"

struct whole_trees {
    struct surroundings surroundings;
    struct tree tree[SIDES];
    struct overlay sees[SIDES];
};

static struct inode_state find_in_whole(const struct surroundings *surroundings, uint64_t ino,
                                        enum side side)
{
    const struct whole_trees *whole = container_of(surroundings, struct whole_trees, surroundings);
    struct inode inode;
    return (struct inode_state){
        version_has(&whole->sees[side], ino, &inode) ? &whole->sees[side] : NULL, ino};
}

static int note_change(void *context, const struct inode_change *change)
{
    (void)context;
    (void)change;
    return 1;
}

static int copy_changes(struct fs *fs, const struct whole_trees *whole, struct excerpts *sides)
{
    const struct overlay *sees = whole->sees;
    int err;
    for (uint64_t ino = ROOT_INO;
         !(err = version_seek_changed(&sees[SIDE_BEFORE], &sees[SIDE_AFTER], &ino)); ino++) {
        int changed = version_each_change(fs->seed, &sees[SIDE_BEFORE], &sees[SIDE_AFTER], ino,
                                          note_change, NULL);
        err = MIN(changed, 0);
        for (enum side side = 0; !err && changed && side < SIDES; side++)
            err = excerpts_put(sides, side, ino, find_in_whole(&whole->surroundings, ino, side),
                               &whole->surroundings);
        if (err)
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

/* The excerpts hold their pages, so the marks can go first. The mutex is kept in between. */
int thinning_to_excerpts(struct fs *fs, struct history_entry *entry)
{
    struct book book = history_book(fs->store);
    struct whole_trees whole = {{find_in_whole}, .sees = {{&whole.tree[0]}, {&whole.tree[1]}}};
    struct excerpts sides;
    int err = excerpts_begin(fs, NULL, &sides);
    if (!err && !(err = history_entry_version(book, entry->before, &whole.tree[SIDE_BEFORE])) &&
        !(err = history_entry_version(book, entry->after, &whole.tree[SIDE_AFTER])) &&
        !(err = copy_changes(fs, &whole, &sides)) && !(err = entries_forget(fs, entry))) {
        entry->latest = entry->before;
        entry->before = entry->after = 0;
        entry->is_excerpt = true;
        err = entries_save(fs, entry, &sides, true);
    }
    excerpts_end(&sides);
    return err;
}

typedef ARRAY(uint64_t) inode_list;

/* Whatever has one of its paths on the other side must go too, or an undo would only remove that.
 */
static int leave_out(struct excerpts *sides, inode_list *doomed)
{
    uint64_t ino = doomed->at[--doomed->count];
    int err = 0;
    for (enum side side = 0; !err && side < SIDES; side++) {
        const struct overlay *other =
            excerpts_side(sides, side == SIDE_BEFORE ? SIDE_AFTER : SIDE_BEFORE);
        struct entry link;
        for (uint64_t position = 0;
             !err && !link_seek(excerpts_side(sides, side), ino, &position, &link);) {
            struct place place;
            if (!place_find_in(other, sides->fs->seed, link.dir, link.name, &place) &&
                place.exists && place.inode.ino != ino && !S_ISDIR(place.inode.mode))
                err = array_push(doomed, place.inode.ino);
        }
        if (!err)
            err = excerpts_put(sides, side, ino, (struct inode_state){0}, NULL);
    }
    return err;
}

static int find_largest(const struct excerpts *sides, uint64_t least, inode_list *found)
{
    const struct overlay *before = excerpts_side(sides, SIDE_BEFORE);
    const struct overlay *after = excerpts_side(sides, SIDE_AFTER);
    int err;
    for (uint64_t ino = ROOT_INO; !(err = version_seek_changed(before, after, &ino)); ino++) {
        uint64_t pages[SIDES];
        if ((err = excerpts_count_own(before, after, ino, pages)) ||
            (MAX(pages[SIDE_BEFORE], pages[SIDE_AFTER]) >= least && (err = array_push(found, ino))))
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

int thinning_drop_largest(struct fs *fs, struct history_entry *entry)
{
    struct excerpts sides;
    inode_list doomed = {0};
    int err = excerpts_begin(fs, entry, &sides);
    if (!err)
        err = find_largest(&sides, MAX(entry->weight.largest / 2, HISTORY_HEAVY_PAGES), &doomed);
    if (!err && !doomed.count)
        err = -ENODATA;
    entry->left_out += doomed.count;
    while (!err && doomed.count)
        err = leave_out(&sides, &doomed);
    if (!err)
        err = entries_save(fs, entry, &sides, true);
    array_free(&doomed);
    excerpts_end(&sides);
    return err;
}
