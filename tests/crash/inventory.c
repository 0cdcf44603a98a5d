#include "tests/crash/inventory.h"

#include <stdio.h>

#include "fs/named/named.h"
#include "fs/ops/names.h"
#include "fs/ops/xattr_ops.h"
#include "fs/records/inode.h"
#include "fs/records/save.h"
#include "fs/records/xattr.h"
#include "fs/views/view.h"
#include "pager/snapshot.h"

#define NAMES_MAX 300
#define LEVELS_MAX 8
#define BATCH 8

struct walk {
    struct op op;
    uint8_t *buffer;
    unsigned names;
    uint64_t digest;
    uint64_t copy; /* among rescued files: inventory_copy() of the directory at hand */
    int err;
};

struct batch {
    struct entry entry[BATCH];
    size_t count;
};

uint64_t inventory_name(const char *name, const struct facts *facts)
{
    return checksum_seeded(facts, sizeof(*facts), checksum(name, strlen(name)));
}

uint64_t inventory_snapshot(const char *name, uint64_t digest_of_names)
{
    return checksum_seeded(name, strlen(name), digest_of_names);
}

uint64_t inventory_named(const char *name, uint64_t settled, uint64_t head)
{
    return inventory_snapshot(name, hash_number(settled) + head);
}

uint64_t inventory_bytes(const void *bytes, size_t size)
{
    return size ? checksum(bytes, size) : 0;
}

uint64_t inventory_copy(const char *name, mode_t mode)
{
    return checksum_seeded(name, strlen(name), mode);
}

static bool succeeds(struct walk *walk, int err)
{
    if (!walk->err)
        walk->err = err;
    return !err;
}

static uint64_t sum_contents(struct walk *walk, const struct inode *inode)
{
    char *target = (char *)walk->buffer;
    struct read_request read = {.size = IO_BYTES_MAX, .buffer = walk->buffer};
    if (S_ISLNK(inode->mode) && succeeds(walk, fs_readlink(&walk->op, inode->ino, target)))
        return inventory_bytes(target, strlen(target));
    if (S_ISREG(inode->mode) && succeeds(walk, fs_read(&walk->op, inode->ino, &read)))
        return inventory_bytes(read.data, read.size);
    return 0;
}

static uint64_t sum_xattr(struct walk *walk, uint64_t ino)
{
    ssize_t size = fs_listxattr(&walk->op, ino, (char *)walk->buffer, XATTR_LIST_MAX);
    if (size > 0)
        size = fs_getxattr(&walk->op, ino, INVENTORY_XATTR, walk->buffer, XATTR_SIZE_MAX);
    return succeeds(walk, (int)MIN(size, 0)) ? inventory_bytes(walk->buffer, (size_t)size) : 0;
}

static void walk_directory(struct walk *walk, uint64_t dir, unsigned level);

static void walk_rescued(struct walk *walk, const char *name, struct facts *facts, unsigned level)
{
    char former[NAME_MAX + 1] = "";
    const char *suffix = strstr(name, ".~");
    snprintf(former, sizeof(former), "%.*s", suffix ? (int)(suffix - name) : NAME_MAX, name);
    facts->dir = walk->copy;
    if (!S_ISDIR(facts->mode)) {
        walk->digest += inventory_name(former, facts);
        return;
    }
    walk->copy = inventory_copy(former, (mode_t)facts->mode);
    walk_directory(walk, facts->ino, level + 1);
    walk->copy = facts->dir;
}

static void walk_name(struct walk *walk, uint64_t dir, const char *name, unsigned level)
{
    struct inode inode;
    if (!succeeds(walk, fs_lookup(&walk->op, dir, name, &inode)))
        return;
    struct facts facts = {
        .dir = dir,
        .ino = inode.ino,
        .mode = inode.mode,
        .links = S_ISDIR(inode.mode) ? 0 : inode.nlink,
        .size = S_ISDIR(inode.mode) ? 0 : inode.size,
        .contents = sum_contents(walk, &inode),
    };
    facts.xattr = sum_xattr(walk, inode.ino);
    if (walk->op.view->kind == VIEW_RESCUED) {
        walk_rescued(walk, name, &facts, level);
        return;
    }
    walk->digest += inventory_name(name, &facts);
    if (S_ISDIR(inode.mode))
        walk_directory(walk, inode.ino, level + 1);
}

static bool collect(void *context, const struct entry *entry)
{
    struct batch *batch = context;
    if (batch->count == BATCH)
        return false;
    batch->entry[batch->count++] = *entry;
    return true;
}

static void walk_directory(struct walk *walk, uint64_t dir, unsigned level)
{
    struct batch batch;
    for (uint64_t position = 2;; position = batch.entry[BATCH - 1].position + 1) {
        batch.count = 0;
        if (!succeeds(walk, level > LEVELS_MAX || walk->names > NAMES_MAX ? -E2BIG : 0) ||
            !succeeds(walk, fs_list(&walk->op, dir, position, collect, &batch)))
            return;
        walk->names += batch.count;
        for (size_t i = 0; i < batch.count; i++)
            walk_name(walk, dir, batch.entry[i].name, level);
        if (batch.count < BATCH)
            return;
    }
}

static uint64_t walk_view(struct walk *walk, struct view *view)
{
    walk->op = op_in(view, (struct caller){0});
    walk->digest = 0;
    walk_directory(walk, ROOT_INO, 0);
    return walk->digest;
}

static uint64_t walk_version(struct walk *walk, const struct named *named, uint64_t seq)
{
    struct view *view;
    if (!succeeds(walk, view_of_entry(named->fs, named_book(named), seq, &view)))
        return 0;
    uint64_t digest = walk_view(walk, view);
    view_release(view);
    return digest;
}

int inventory(struct fs *fs, uint8_t buffer[READ_BUFFER_BYTES], uint64_t *digest)
{
    struct walk walk = {0};
    walk.buffer = buffer;
    store_lock(fs->store);
    *digest = walk_view(&walk, &fs->plain);
    struct snapshot snapshot = {0};
    int err;
    while (!(err = snapshot_next(fs->store, snapshot.seq, &snapshot))) {
        struct view *view;
        if (!succeeds(&walk, view_of_snapshot(fs, snapshot.name, &view)))
            continue;
        *digest += inventory_snapshot(snapshot.name, walk_view(&walk, view));
        view_release(view);
    }
    list_each (named, &fs->named, struct named, link) {
        uint64_t settled = walk_version(&walk, named, named->settled.seq);
        *digest += inventory_named(named->header.name, settled,
                                   walk_version(&walk, named, named->head.seq));
    }
    store_unlock(fs->store);
    succeeds(&walk, err == -ENOENT ? 0 : err);
    return walk.err;
}

int inventory_of_view(struct view *view, uint8_t buffer[READ_BUFFER_BYTES], uint64_t *digest)
{
    struct walk walk = {0};
    walk.buffer = buffer;
    *digest = walk_view(&walk, view);
    return walk.err;
}

int inventory_rescued(struct fs *fs, uint8_t buffer[READ_BUFFER_BYTES], uint64_t *digest)
{
    struct walk walk = {0};
    walk.buffer = buffer;
    store_lock(fs->store);
    struct save save = {0};
    int err;
    while (!(err = save_next(fs->store, save.id, &save)))
        succeeds(&walk, save.rescued || fs->store->options.read_only ? 0 : -EAGAIN);
    succeeds(&walk, err == -ENOENT ? 0 : err);
    struct overlay saves = saves_of(fs);
    err = inode_read(&saves, ROOT_INO, &(struct inode){0});
    *digest = err != -ESTALE && succeeds(&walk, err) ? walk_view(&walk, &fs->rescued) : 0;
    store_unlock(fs->store);
    return walk.err;
}
