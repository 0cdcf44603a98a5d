#include "fs/transfer/extract.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "fs/records/acl.h"
#include "fs/records/content.h"
#include "fs/records/xattr.h"
#include "pager/data.h"

#define MAP_BYTES (MAP_PAGES * PAGE_BYTES)

void extract_loss(struct extractor *x, int err, const char *format, ...)
{
    char what[512];
    va_list args;
    va_start(args, format);
    vsnprintf(what, sizeof(what), format, args);
    va_end(args);
    size_t length = strlen(what);
    snprintf(what + length, sizeof(what) - length, ": %s",
             err ? strerror(-err) : "damaged in the image");
    x->totals.losses++;
    if (x->watcher.loss)
        x->watcher.loss(x->watcher.context, host_path(&x->walk, x->name), what);
}

/* As a loss, but after these errors every further file would be lost too. */
static void write_failed(struct extractor *x, int err, const char *what)
{
    extract_loss(x, err, "%s", what);
    if (err == -ENOSPC || err == -EDQUOT || err == -EROFS || err == -EIO || err == -ENOMEM)
        x->error = err;
}

/* Where the keys end that the way down to `key` stops at: at its leaf, or at a damaged node. */
static struct key reach_of(const struct tree *tree, struct key key)
{
    struct tree_path path = {0};
    if (!tree_descend(tree, key, &path))
        return path.height ? path.step[0].bound : KEY_LAST;
    for (unsigned level = 1; level < path.height; level++) {
        const struct tree_step *step = &path.step[level];
        if (step->page)
            return step->index + 1 < node_count(step->page->bytes)
                       ? node_key(step->page->bytes, step->index + 1)
                       : step->bound;
    }
    return KEY_LAST;
}

bool extract_next(struct extractor *x, struct item_scan *scan, struct item *item)
{
    while (!x->error && !key_less(scan->last, scan->at) && key_less(scan->at, KEY_LAST)) {
        int err = overlay_seek(x->from, scan->at, scan->last, item);
        if (!err)
            scan->at = key_next(item->key);
        if (!err || err == -ENOENT)
            return !err;
        scan->skipped = true;
        scan->at = reach_of(x->from->base, scan->at);
    }
    return false;
}

/* Reads page 0 into the buffer if the tree holds it. Returns the bytes there were, or -EIO. */
static ssize_t read_inline(struct extractor *x, uint64_t ino)
{
    struct item item;
    int err = overlay_get(x->from, item_key(ino, ITEM_INLINE, 0), &item);
    memset(x->buffer, 0, PAGE_BYTES);
    if (err)
        return err == -ENOENT ? 0 : -EIO;
    memcpy(x->buffer, item.value, item.size);
    return (ssize_t)item.size;
}

static bool read_target(struct extractor *x, const struct inode *inode)
{
    bool read = !content_read(x->from, inode->ino, 0, 1, x->buffer, false);
    x->buffer[inode->size] = '\0';
    return read && strlen((const char *)x->buffer) == inode->size;
}

/* A regular file while its data is being written. */
struct output {
    const struct host_file *file;
    uint64_t size;
    uint64_t lost, first_lost; /* the bytes that could not be read, and where they start */
    int error;
};

static void write_buffer(struct extractor *x, struct output *out, uint64_t offset, size_t size)
{
    if (out->error || offset >= out->size)
        return;
    size = MIN(size, out->size - offset);
    out->error = host_write(out->file, x->buffer, size, offset);
    x->totals.bytes += size;
    watcher_progress(&x->watcher, size);
}

static void copy_run(struct extractor *x, struct output *out, const struct page_ref *refs,
                     size_t count, uint64_t offset)
{
    if (!data_read(x->from->base->store, refs, count, x->buffer)) {
        write_buffer(x, out, offset, count * PAGE_BYTES);
    } else if (count > 1) {
        for (size_t i = 0; i < count; i++)
            copy_run(x, out, refs + i, 1, offset + i * PAGE_BYTES);
    } else if (offset < out->size) {
        out->first_lost = out->lost ? out->first_lost : offset;
        out->lost += MIN(PAGE_BYTES, out->size - offset);
    }
}

/* Returns whether all of the file's maps could be read. */
static bool copy_maps(struct extractor *x, struct output *out, uint64_t ino)
{
    struct item_scan scan = item_scan_of(ino, ITEM_MAP);
    scan.last.minor = (out->size - 1) / MAP_BYTES;
    struct item item;
    while (!out->error && extract_next(x, &scan, &item)) {
        struct page_map map;
        struct reader r = reader_on(item.value, item.size);
        scan.skipped |= map_decode(&r, &map) != 0;
        for (uint64_t slots = map.present; slots;) {
            struct extent run;
            unsigned first = map_take_run(&map, &slots, &run);
            copy_run(x, out, &map.page[first], run.count,
                     item.key.minor * MAP_BYTES + first * PAGE_BYTES);
        }
    }
    return !scan.skipped;
}

static void copy_data(struct extractor *x, const struct host_file *file, const struct inode *inode)
{
    struct output out = {file, inode->size};
    ssize_t inline_bytes = read_inline(x, inode->ino);
    /* First, so that a page of the map takes its place. */
    if (inline_bytes > 0)
        write_buffer(x, &out, 0, PAGE_BYTES);
    if (!copy_maps(x, &out, inode->ino) || inline_bytes < 0)
        extract_loss(x, 0, "an unknown part of its data is left as zeros");
    if (out.lost)
        extract_loss(x, 0, "%" PRIu64 " bytes, the first at offset %" PRIu64 ", are left as zeros",
                     out.lost, out.first_lost);
    if (!out.error && ftruncate(file->fd, (off_t)inode->size))
        out.error = -errno;
    if (out.error)
        write_failed(x, out.error, "its data is incomplete");
}

/* Gathers into the buffer the value whose first part is `item`. */
static bool read_xattr(struct extractor *x, const struct item *item, struct xattr_head *head)
{
    return !xattr_head_decode(item, head) && !xattr_gather(x->from, item->key, head, x->buffer);
}

static void copy_xattr(struct extractor *x, const struct host_file *file,
                       const struct xattr_head *head)
{
    int err = host_set_xattr(file, head->name, x->buffer, head->size);
    if (err)
        extract_loss(x, err, "its attribute '%s' is left out", head->name);
}

static void copy_xattrs(struct extractor *x, const struct host_file *file, uint64_t ino)
{
    struct item_scan scan = item_scan_of(ino, ITEM_XATTR);
    struct xattr_head head;
    struct item item;
    struct item acl = {0};
    while (extract_next(x, &scan, &item)) {
        if (item.key.minor % XATTR_PARTS != 0)
            continue;
        if (!read_xattr(x, &item, &head))
            scan.skipped = true;
        else if (!strcmp(head.name, ACL_ACCESS_XATTR))
            acl = item; /* it may take away the permission that setting the others needs */
        else if (!host_xattr_is_private(head.name))
            copy_xattr(x, file, &head);
    }
    if (acl.size && read_xattr(x, &acl, &head))
        copy_xattr(x, file, &head);
    if (scan.skipped)
        extract_loss(x, 0, "some of its extended attributes are left out");
}

/* Returns the mode to give it: a set-id bit must not pass to another user or group. */
static mode_t copy_owner(struct extractor *x, const struct host_file *file,
                         const struct inode *inode)
{
    bool nameable = inode->uid != (uid_t)-1 && inode->gid != (gid_t)-1;
    if (nameable && !host_set_owner(file, inode->uid, inode->gid))
        return inode->mode;
    x->totals.disowned++;
    bool has_group = nameable && !host_set_owner(file, (uid_t)-1, inode->gid);
    /* Another group gets no more than all others had. */
    mode_t of_group = S_ISGID | (S_IRWXG & ~(inode->mode << 3));
    return inode->mode & ~(mode_t)(has_group ? S_ISUID : S_ISUID | of_group);
}

void extract_attributes(struct extractor *x, const struct host_file *file,
                        const struct inode *inode)
{
    mode_t mode = copy_owner(x, file, inode);
    if (inode->flags & INODE_HAS_XATTRS)
        copy_xattrs(x, file, inode->ino);
    int err = host_set_mode(file, mode);
    if (err)
        extract_loss(x, err, "its mode is not set");
    err = host_set_times(file, inode);
    if (err)
        extract_loss(x, err, "its times are not set");
}

bool extract_create(struct extractor *x, struct host_file *file, const struct inode *inode)
{
    *file = (struct host_file){.dir = x->walk.fd, .name = x->name};
    int err = host_create(file, inode, (const char *)x->buffer);
    if (err)
        write_failed(x, err, "left out");
    return !err;
}

bool extract_file(struct extractor *x, const struct inode *inode)
{
    if (S_ISLNK(inode->mode) && !read_target(x, inode)) {
        extract_loss(x, 0, "left out");
        return false;
    }
    struct host_file file;
    if (!extract_create(x, &file, inode))
        return false;
    if (S_ISREG(inode->mode) && inode->size)
        copy_data(x, &file, inode);
    extract_attributes(x, &file, inode);
    if (file.fd >= 0 && close(file.fd))
        write_failed(x, -errno, "its data is incomplete");
    return true;
}
