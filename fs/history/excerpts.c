#include "fs/history/excerpts.h"

#include "fs/records/entry.h"
#include "fs/records/version.h"
#include "pager/branch.h"
#include "txn/nesting.h"

/* About what an inode takes in the two trees, with its name. */
#define EXCERPT_INODE_BYTES 256

typedef ARRAY(uint64_t) inode_list;

int excerpts_begin(struct fs *fs, const struct history_entry *entry, struct excerpts *excerpts)
{
    struct txn_options options = {.isolation = ISOLATION_SNAPSHOT};
    int err = 0;
    *excerpts = (struct excerpts){fs};
    for (enum side side = 0; !err && side < SIDES; side++) {
        struct tree *tree = &excerpts->tree[side];
        *tree = branch_tree(fs->store, (struct page_ref){0});
        if (entry)
            err = history_entry_version(history_book(fs->store),
                                        side == SIDE_BEFORE ? entry->before : entry->after, tree);
        if (!err && !(excerpts->txn[side] = txn_begin_on_branch(&fs->txns, &options, tree)))
            err = -ENOMEM;
    }
    return err;
}

void excerpts_end(struct excerpts *excerpts)
{
    for (enum side side = 0; side < SIDES; side++)
        txn_free(excerpts->txn[side]);
}

static int has(const struct excerpts *excerpts, enum side side, uint64_t ino)
{
    struct inode inode;
    return version_has(excerpts_side(excerpts, side), ino, &inode);
}

int excerpts_have(const struct excerpts *excerpts, uint64_t ino)
{
    int result = has(excerpts, SIDE_AFTER, ino);
    return result ? result : has(excerpts, SIDE_BEFORE, ino);
}

/* The next of an inode's items that is no entry of a directory. */
static int seek_own(const struct overlay *sees, uint64_t ino, struct key *at)
{
    struct item item;
    int err = overlay_seek(sees, item_key(ino, key_type(*at), at->minor), item_last(ino, ITEM_MAP),
                           &item);
    if (!err && key_type(item.key) == ITEM_ENTRY)
        return -ENOENT;
    *at = err ? *at : item.key;
    return err;
}

static struct key renumbered(struct key key, uint64_t ino)
{
    return item_key(ino, key_type(key), key.minor);
}

int excerpts_copy_inode(struct txn *txn, uint64_t ino, struct inode_state state)
{
    struct tree nothing = branch_tree(txn->manager->store, (struct page_ref){0});
    const struct overlay *source = state.sees ? state.sees : &(struct overlay){.base = &nothing};
    const struct overlay *holders[] = {&txn->sees, source};
    int err = -ENOENT;
    for (size_t i = 0; err == -ENOENT && i < COUNT_OF(holders); i++) {
        for (struct key at = item_key(0, ITEM_INODE, 0);
             !(err = seek_own(holders[i], i ? state.as : ino, &at)) &&
             !(err = version_restore_item(txn, source, renumbered(at, state.as),
                                          renumbered(at, ino)));)
            at = key_next(at);
    }
    return err == -ENOENT ? 0 : err;
}

/* Finds the entry with the link's name; or else a free position for it, and gives -ENOENT. */
static int find_entry(const struct txn *txn, const struct entry *link, struct entry *entry)
{
    uint64_t first = entry_hash(fs_of_txn(txn)->seed, link->name);
    uint64_t vacant = first;
    int err;
    for (uint64_t at = first;
         !(err = entry_seek(&txn->sees, link->dir, at, first + ENTRY_SLOTS - 1, entry)) &&
         strcmp(entry->name, link->name) != 0;
         at = entry->position + 1)
        vacant += vacant == entry->position;
    if (err == -ENOENT)
        entry->position = vacant;
    return err == -ENOENT && vacant == first + ENTRY_SLOTS ? -EMLINK : err;
}

int excerpts_unname(struct excerpts *excerpts, enum side side, uint64_t ino)
{
    struct txn *txn = excerpts->txn[side];
    struct entry link;
    struct entry entry;
    int err;
    for (uint64_t position = 0; !(err = link_seek(&txn->sees, ino, &position, &link));) {
        err = find_entry(txn, &link, &entry);
        if (err || (err = entry_delete(txn, &entry)))
            return err == -ENOENT ? -EIO : err;
    }
    return err == -ENOENT ? 0 : err;
}

/* With all that is left in it, which others must have moved or removed. */
static int erase(struct excerpts *excerpts, enum side side, uint64_t ino)
{
    inode_list doomed = {0};
    struct entry entry;
    int err = array_push(&doomed, ino);
    while (!err && doomed.count) {
        ino = doomed.at[doomed.count - 1];
        if ((err = excerpts_unname(excerpts, side, ino)))
            break;
        err = entry_seek(excerpts_side(excerpts, side), ino, 0, UINT64_MAX, &entry);
        if (!err) {
            err = array_push(&doomed, entry.ino);
        } else if (err == -ENOENT) {
            err = excerpts_copy_inode(excerpts->txn[side], ino, (struct inode_state){0});
            doomed.count--;
        }
    }
    array_free(&doomed);
    return err;
}

static int enter_name(struct excerpts *excerpts, enum side side, struct entry *link)
{
    struct txn *txn = excerpts->txn[side];
    struct entry found;
    int err = find_entry(txn, link, &found);
    if (!err && !(err = erase(excerpts, side, found.ino)))
        err = find_entry(txn, link, &found);
    link->position = found.position;
    return err == -ENOENT ? entry_put(txn, link) : (err ? err : -EIO);
}

/* Adds the directories of its names to `dirs`. */
static int put(struct excerpts *excerpts, enum side side, uint64_t ino, struct inode_state state,
               inode_list *dirs)
{
    struct txn *txn = excerpts->txn[side];
    struct inode inode;
    struct entry link;
    int err = state.sees ? version_has(state.sees, state.as, &inode) : 0;
    if (err <= 0)
        return err ? err : erase(excerpts, side, ino);
    if ((err = excerpts_unname(excerpts, side, ino)) ||
        (err = excerpts_copy_inode(txn, ino, state)))
        return err;
    for (uint64_t position = 0; !err && !(err = link_seek(&txn->sees, ino, &position, &link));) {
        link.type = inode.mode & S_IFMT;
        if (!(err = enter_name(excerpts, side, &link)))
            err = array_push(dirs, link.dir);
    }
    return err == -ENOENT ? 0 : err;
}

/* A directory that the other side lacks by now is one that the entry has made or removed. */
static int add_directory(struct excerpts *excerpts, enum side side, uint64_t dir,
                         const struct surroundings *surroundings, inode_list dirs[SIDES])
{
    enum side other = side == SIDE_BEFORE ? SIDE_AFTER : SIDE_BEFORE;
    int result = has(excerpts, side, dir);
    if (result)
        return MIN(result, 0);
    struct inode_state state = surroundings->find(surroundings, dir, side);
    if (!state.sees || (result = put(excerpts, side, dir, state, &dirs[side])))
        return state.sees ? result : -EIO;
    state = surroundings->find(surroundings, dir, other);
    result = state.sees ? has(excerpts, other, dir) : 1;
    return result ? MIN(result, 0) : put(excerpts, other, dir, state, &dirs[other]);
}

/* Directories that others have moved meanwhile may have come to lie in a ring. */
static int check_way_up(const struct overlay *sees, uint64_t ino)
{
    struct ascent ascent = ascent_from(ino);
    struct entry link;
    int err;
    while (!(err = ascend(sees, &ascent, &link)))
        continue;
    return err == -ENOENT ? 0 : err;
}

int excerpts_put(struct excerpts *excerpts, enum side side, uint64_t ino, struct inode_state state,
                 const struct surroundings *surroundings)
{
    inode_list dirs[SIDES] = {0};
    struct inode inode;
    int err = put(excerpts, side, ino, state, &dirs[side]);
    while (!err && (dirs[SIDE_BEFORE].count || dirs[SIDE_AFTER].count)) {
        enum side next = dirs[SIDE_BEFORE].count ? SIDE_BEFORE : SIDE_AFTER;
        err = add_directory(excerpts, next, dirs[next].at[--dirs[next].count], surroundings, dirs);
    }
    array_free(&dirs[SIDE_BEFORE]);
    array_free(&dirs[SIDE_AFTER]);
    if (err || (err = version_has(excerpts_side(excerpts, side), ino, &inode)) <= 0)
        return err;
    return S_ISDIR(inode.mode) ? check_way_up(excerpts_side(excerpts, side), ino) : 0;
}

/* The pages of the file that only `own` has. */
static int count_own(const struct overlay *own, const struct overlay *other, uint64_t ino,
                     uint64_t *pages)
{
    struct item item;
    int err;
    *pages = 0;
    for (struct key at = item_key(ino, ITEM_MAP, 0);
         !(err = overlay_seek(own, at, item_last(ino, ITEM_MAP), &item)); at = key_next(item.key)) {
        struct page_map maps[2];
        if ((err = overlay_map(own, item.key, &maps[0])) ||
            (err = overlay_map(other, item.key, &maps[1])))
            return err;
        *pages +=
            (uint64_t)__builtin_popcountll(maps[0].present & ~map_same_slots(&maps[0], &maps[1]));
    }
    return err == -ENOENT ? 0 : err;
}

int excerpts_count_own(const struct overlay *before, const struct overlay *after, uint64_t ino,
                       uint64_t pages[SIDES])
{
    int err = count_own(before, after, ino, &pages[SIDE_BEFORE]);
    return err ? err : count_own(after, before, ino, &pages[SIDE_AFTER]);
}

int excerpts_weigh(const struct overlay *before, const struct overlay *after,
                   struct history_entry *entry)
{
    struct weight *weight = &entry->weight;
    uint64_t bytes = 0;
    struct item item;
    int err;
    *weight = (struct weight){0};
    for (uint64_t ino = ROOT_INO; !(err = version_seek_changed(before, after, &ino)); ino++) {
        uint64_t pages[SIDES];
        if ((err = excerpts_count_own(before, after, ino, pages)))
            return err;
        weight->before += pages[SIDE_BEFORE];
        weight->after += pages[SIDE_AFTER];
        weight->largest = MAX(weight->largest, MAX(pages[SIDE_BEFORE], pages[SIDE_AFTER]));
        bytes += EXCERPT_INODE_BYTES + (pages[SIDE_BEFORE] + pages[SIDE_AFTER]) * sizeof(uint64_t);
        bytes += overlay_get(before, item_key(ino, ITEM_INLINE, 0), &item) ? 0 : item.size;
        bytes += overlay_get(after, item_key(ino, ITEM_INLINE, 0), &item) ? 0 : item.size;
    }
    weight->nodes = SIDES + bytes / PAGE_BYTES;
    return err == -ENOENT ? 0 : err;
}
