#include "fs/records/rescued_dirs.h"

#include <stdio.h>

#include "fs/records/acl.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/place.h"
#include "fs/records/save.h"
#include "fs/records/xattr.h"

/* The items of one name: its entry, link and former name, without the name itself. */
#define NAME_ITEMS 3
#define NAME_BYTES (NAME_ITEMS * (NODE_SLOT_BYTES + 20))
#define INODE_BYTES 128

/* What decides who may search and list a directory. */
struct gate {
    struct inode inode;
    struct acl acl;
};

static int read_gate(struct fs *fs, const struct overlay *sees, uint64_t dir, struct gate *gate)
{
    int err = inode_read(sees, dir, &gate->inode);
    if (err || !S_ISDIR(gate->inode.mode))
        return err ? err : -EIO;
    ssize_t size = xattr_read(sees, fs->seed, &gate->inode, ACL_ACCESS_XATTR, gate->acl.bytes,
                              sizeof(gate->acl.bytes));
    gate->acl.size = (size_t)MAX(size, 0);
    return size < 0 && size != -ENODATA ? (int)size : 0;
}

static bool same_gate(const struct gate *a, const struct gate *b)
{
    return a->inode.mode == b->inode.mode && a->inode.uid == b->inode.uid &&
           a->inode.gid == b->inode.gid && a->acl.size == b->acl.size &&
           !memcmp(a->acl.bytes, b->acl.bytes, a->acl.size);
}

static int copy_directory(struct fs *fs, const struct overlay *from, struct inode inode,
                          uint64_t id)
{
    uint64_t acl = xattr_hash(fs->seed, ACL_ACCESS_XATTR);
    int err = save_copy_items(from, item_key(inode.ino, ITEM_XATTR, acl),
                              item_key(inode.ino, ITEM_XATTR, acl + XATTR_PARTS - 1), id);
    struct item item;
    inode.ino = id;
    inode.nlink = 1;
    inode_encode(&inode, &item);
    return err ? err : save_put_item(fs->store, &item);
}

static int look(struct fs *fs, uint64_t dir, const char *name, struct place *place)
{
    struct overlay saves = saves_of(fs);
    int err = place_find_in(&saves, fs->seed, dir, name, place);
    return !err && !place->entry.position ? -EIO : err;
}

static struct key key_of_link(const struct fs *fs, const struct entry *link, enum item_type type)
{
    return item_key(link->ino, type, link_hash(fs->seed, link->dir, link->name));
}

/* -ENOENT, and the name as it is, if it has never stepped aside. */
static int former_name(struct fs *fs, const struct entry *link, char name[NAME_MAX + 1])
{
    struct item item;
    int err = tree_get(&fs->store->saves, key_of_link(fs, link, ITEM_FORMER), &item);
    memmove(name, link->name, NAME_MAX + 1);
    return err ? err : former_decode(&item, name);
}

/* `former` may be NULL. */
static int put_name(struct fs *fs, const struct entry *entry, const char *former)
{
    struct item item;
    entry_encode(entry, &item);
    int err = save_put_item(fs->store, &item);
    link_encode(fs->seed, entry, &item);
    if (!err)
        err = save_put_item(fs->store, &item);
    if (err || !former)
        return err;
    return tree_put(&fs->store->saves, key_of_link(fs, entry, ITEM_FORMER), former, strlen(former));
}

static int delete_name(struct fs *fs, const struct entry *entry)
{
    struct tree *saves = &fs->store->saves;
    int err = tree_delete(saves, item_key(entry->dir, ITEM_ENTRY, entry->position));
    if (!err)
        err = tree_delete(saves, key_of_link(fs, entry, ITEM_LINK));
    return err ? err : tree_delete(saves, key_of_link(fs, entry, ITEM_FORMER));
}

/* Enters the inode of `like` in its directory, as the first of NAME.~1~ and so on that is free. */
static int put_numbered(struct fs *fs, const struct entry *like, const char *former)
{
    struct place place = {.exists = true};
    int err = 0;
    for (unsigned n = 1; !err && place.exists; n++) {
        char suffix[16];
        char name[NAME_MAX + 1];
        int room = NAME_MAX - snprintf(suffix, sizeof(suffix), ".~%u~", n);
        size_t kept = strnlen(like->name, (size_t)room);
        memcpy(mempcpy(name, like->name, kept), suffix, strlen(suffix) + 1);
        err = look(fs, like->dir, name, &place);
    }
    place.entry.ino = like->ino;
    place.entry.type = like->type;
    return err ? err : put_name(fs, &place.entry, former);
}

static int step_aside(struct fs *fs, const struct entry *entry)
{
    char former[NAME_MAX + 1];
    int err = former_name(fs, entry, former);
    if (!err || err == -ENOENT)
        err = delete_name(fs, entry);
    return err ? err : put_numbered(fs, entry, former);
}

static int move_entries(struct fs *fs, uint64_t from, uint64_t to)
{
    struct overlay saves = saves_of(fs);
    struct entry entry;
    int err;
    while (!(err = entry_seek(&saves, from, 0, UINT64_MAX, &entry))) {
        char former[NAME_MAX + 1];
        int missing = former_name(fs, &entry, former);
        err = missing && missing != -ENOENT ? missing : delete_name(fs, &entry);
        entry.dir = to;
        if (!err)
            err = put_name(fs, &entry, missing ? NULL : former);
        if (err)
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

/* `old` has no inode number if there is no root yet. */
static int read_roots(struct fs *fs, struct gate *old, struct gate *now)
{
    struct overlay saves = saves_of(fs);
    struct overlay files = fs_committed(fs);
    old->inode = (struct inode){0};
    int err = read_gate(fs, &saves, ROOT_INO, old);
    return err && err != -ESTALE ? err : read_gate(fs, &files, ROOT_INO, now);
}

static int make_root(struct fs *fs)
{
    struct overlay saves = saves_of(fs);
    struct overlay files = fs_committed(fs);
    struct gate old;
    struct gate now;
    int err = read_roots(fs, &old, &now);
    if (err || same_gate(&old, &now))
        return err;
    if (!old.inode.ino)
        return copy_directory(fs, &files, now.inode, ROOT_INO);
    struct entry aside = {.dir = ROOT_INO, .ino = fs->store->next_id++, .type = S_IFDIR};
    err = copy_directory(fs, &saves, old.inode, aside.ino);
    if (!err)
        err = move_entries(fs, ROOT_INO, aside.ino);
    if (!err)
        err = save_erase(fs->store, ROOT_INO);
    if (!err)
        err = copy_directory(fs, &files, now.inode, ROOT_INO);
    return err ? err : put_numbered(fs, &aside, "");
}

/* Sets `*fits` if what has the name can stand for the directory with this gate. */
static int try_place(struct fs *fs, const struct place *place, const struct gate *wanted,
                     bool *fits)
{
    struct overlay saves = saves_of(fs);
    struct gate found;
    char former[NAME_MAX + 1];
    *fits = false;
    if (!place->exists || !S_ISDIR(place->inode.mode))
        return 0;
    int err = former_name(fs, &place->entry, former);
    if (err != -ENOENT)
        return err;
    err = read_gate(fs, &saves, place->inode.ino, &found);
    *fits = !err && same_gate(&found, wanted);
    return err;
}

static int take_place(struct fs *fs, struct place *place, uint64_t id, uint32_t type)
{
    int err = place->exists ? step_aside(fs, &place->entry) : 0;
    place->entry.ino = id;
    place->entry.type = type;
    return err ? err : put_name(fs, &place->entry, NULL);
}

/* Finds the copy of the directory that `link` names, or the place for one, within `dir`. */
static int find_copy(struct fs *fs, uint64_t dir, const struct entry *link, struct gate *gate,
                     struct place *place, bool *fits)
{
    struct overlay files = fs_committed(fs);
    *fits = false;
    int err = read_gate(fs, &files, link->ino, gate);
    if (!err && dir)
        err = look(fs, dir, link->name, place);
    return err || !dir ? err : try_place(fs, place, gate, fits);
}

/* Moves `*dir` down into the copy of the directory that `link` names. */
static int descend(struct fs *fs, uint64_t *dir, const struct entry *link)
{
    struct overlay files = fs_committed(fs);
    struct gate gate;
    struct place place = {0};
    bool fits;
    int err = find_copy(fs, *dir, link, &gate, &place, &fits);
    if (err)
        return err;
    *dir = fits ? place.inode.ino : fs->store->next_id++;
    if (fits)
        return 0;
    err = copy_directory(fs, &files, gate.inode, *dir);
    return err ? err : take_place(fs, &place, *dir, S_IFDIR);
}

int link_chain_climb(const struct overlay *sees, const struct entry *link, link_chain *chain)
{
    struct ascent ascent = ascent_from(link->dir);
    struct entry above;
    int err = array_push(chain, *link);
    while (!err && !(err = ascend(sees, &ascent, &above)))
        err = array_push(chain, above);
    if (err != -ENOENT)
        return err;
    return ascent.ino == ROOT_INO ? 0 : -EIO;
}

int rescued_dirs_enter(struct fs *fs, const struct entry *link, uint64_t id)
{
    struct overlay files = fs_committed(fs);
    link_chain chain = {0};
    uint64_t dir = ROOT_INO;
    int err = link_chain_climb(&files, link, &chain);
    if (!err)
        err = make_root(fs);
    for (size_t i = chain.count; !err && i-- > 1;)
        err = descend(fs, &dir, &chain.at[i]);
    array_free(&chain);
    struct place place;
    if (!err)
        err = look(fs, dir, link->name, &place);
    return err ? err : take_place(fs, &place, id, S_IFREG);
}

/* A name, and one that steps aside for it. */
static void count_name(const char *name, uint64_t *keys, uint64_t *bytes)
{
    *keys += (uint64_t)2 * NAME_ITEMS;
    *bytes += 2 * (NAME_BYTES + NAME_ITEMS * strlen(name));
}

/* Leaves 0 in `*dir` if the root will be a new one. */
static int measure_root(struct fs *fs, uint64_t *dir, uint64_t *keys, uint64_t *bytes)
{
    struct overlay saves = saves_of(fs);
    struct gate old;
    struct gate now;
    int err = read_roots(fs, &old, &now);
    *dir = !err && same_gate(&old, &now) ? ROOT_INO : 0;
    if (err || *dir)
        return err;
    *bytes += 2 * (INODE_BYTES + now.acl.size);
    struct entry entry = {0};
    while (!(err = entry_seek(&saves, ROOT_INO, entry.position + 1, UINT64_MAX, &entry)))
        count_name(entry.name, keys, bytes);
    return err == -ENOENT ? 0 : err;
}

int rescued_dirs_measure(struct fs *fs, const struct entry *link, uint64_t *keys, uint64_t *bytes)
{
    struct overlay files = fs_committed(fs);
    link_chain chain = {0};
    struct place place;
    uint64_t dir = 0;
    int err = link_chain_climb(&files, link, &chain);
    if (!err)
        err = measure_root(fs, &dir, keys, bytes);
    for (size_t i = chain.count; !err && i-- > 1;) {
        struct gate gate;
        bool fits;
        err = find_copy(fs, dir, &chain.at[i], &gate, &place, &fits);
        dir = fits ? place.inode.ino : 0;
        if (!err && !fits) {
            count_name(chain.at[i].name, keys, bytes);
            *bytes += INODE_BYTES + gate.acl.size;
        }
    }
    array_free(&chain);
    count_name(link->name, keys, bytes);
    return err || !dir ? err : look(fs, dir, link->name, &place);
}

static int find_entry(struct fs *fs, const struct entry *link, struct entry *entry)
{
    struct place place;
    int err = look(fs, link->dir, link->name, &place);
    if (err || !place.exists || place.entry.ino != link->ino)
        return err ? err : -EIO;
    *entry = place.entry;
    return 0;
}

/* Removes the name, and then each directory above it that is left empty. */
static int remove_chain(struct fs *fs, const link_chain *chain)
{
    struct overlay saves = saves_of(fs);
    int err = 0;
    for (size_t i = 0; !err && i < chain->count; i++) {
        struct entry entry;
        err = find_entry(fs, &chain->at[i], &entry);
        if (!err)
            err = delete_name(fs, &entry);
        if (!err && i > 0)
            err = save_erase(fs->store, entry.ino);
        if (!err && entry_seek(&saves, entry.dir, 0, UINT64_MAX, &entry) != -ENOENT)
            return 0;
    }
    return err ? err : save_erase(fs->store, ROOT_INO);
}

static int read_chain(struct fs *fs, const link_chain *chain)
{
    struct overlay saves = saves_of(fs);
    int err = 0;
    for (size_t i = 0; !err && i < chain->count; i++) {
        struct entry entry;
        uint64_t dir = chain->at[i].dir;
        uint64_t bytes = 0;
        err = find_entry(fs, &chain->at[i], &entry);
        if (!err)
            err = save_measure(&saves, item_key(dir, 0, 0), item_last(dir, ITEM_XATTR), &bytes);
        if (!err)
            err = save_measure(&saves, item_key(dir, ITEM_INLINE, 0), item_last(dir, ITEM_MAP),
                               &bytes);
    }
    return err;
}

static int each_chain(struct fs *fs, uint64_t id,
                      int (*visit)(struct fs *fs, const link_chain *chain))
{
    struct overlay saves = saves_of(fs);
    struct entry link;
    link_chain chain = {0};
    int err;
    for (uint64_t position = 0; !(err = link_seek(&saves, id, &position, &link)) &&
                                !(err = link_chain_climb(&saves, &link, &chain)) &&
                                !(err = visit(fs, &chain));)
        chain.count = 0;
    array_free(&chain);
    return err == -ENOENT ? 0 : err;
}

int rescued_dirs_remove(struct fs *fs, uint64_t id)
{
    return each_chain(fs, id, remove_chain);
}

int rescued_dirs_rehearse_removal(struct fs *fs, uint64_t id)
{
    return each_chain(fs, id, read_chain);
}

int rescued_dirs_restore_names(struct fs *fs, link_chain *chain)
{
    size_t kept = 0;
    for (size_t i = 0; i < chain->count; i++) {
        struct entry link = chain->at[i];
        int err = former_name(fs, &chain->at[i], link.name);
        if (err && err != -ENOENT)
            return err;
        if (link.name[0])
            chain->at[kept++] = link;
        else if (i == 0)
            return -EIO;
    }
    chain->count = kept;
    return 0;
}

char *link_chain_join(const link_chain *chain)
{
    size_t size = 1;
    for (size_t i = 0; i < chain->count; i++)
        size += strlen(chain->at[i].name) + 1;
    char *path = calloc(size, 1);
    char *end = path;
    for (size_t i = chain->count; path && i-- > 0;)
        end = stpcpy(stpcpy(end, chain->at[i].name), i ? "/" : "");
    return path;
}
