#include "fs/ops/file.h"

#include <fcntl.h>
#include <unistd.h>

#include "fs/ops/attr.h"
#include "fs/ops/operation.h"
#include "fs/records/inode.h"
#include "fs/views/access.h"
#include "fs/views/session.h"

/* One call of fs_copy() holds the mutex for no more data than this. */
#define COPY_BYTES_MAX (16 * MIB)
/* Sharing a page counts as copying this many bytes. */
#define SHARING_COST 128
#define SHARE_PAGES_MAX ((uint64_t)64 * MAP_PAGES) /* of one operation */

static size_t pages_touched(uint64_t offset, size_t size)
{
    return size ? divide_up(offset % PAGE_BYTES + size, PAGE_BYTES) : 0;
}

static int read_regular(const struct overlay *sees, uint64_t ino, struct inode *inode)
{
    int err = inode_read(sees, ino, inode);
    if (err || S_ISREG(inode->mode))
        return err;
    return S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
}

static int read_range(struct op *op, const struct inode *inode, struct read_request *read,
                      bool may_unlock)
{
    assert(read->size <= IO_BYTES_MAX);
    uint64_t left = inode->size - MIN(read->offset, inode->size);
    size_t size = MIN(read->size, left);
    uint64_t first = read->offset / PAGE_BYTES;
    size_t count = pages_touched(read->offset, size);
    int err = size < read->size ? access_attributes(op_txn(op), inode, ACCESS_READ) : 0;
    if (!err)
        err = access_pages(op_txn(op), inode, first, count, ACCESS_READ, NULL);
    if (!err && count)
        err = content_read(op_sees(op, inode->ino), inode->ino, first, count, read->buffer,
                           may_unlock);
    if (err)
        return err;
    read->size = size;
    read->data = read->buffer + read->offset % PAGE_BYTES;
    return 0;
}

static int try_read(struct op *op, uint64_t ino, struct read_request *read, bool may_unlock)
{
    struct inode inode;
    int err = op_start(op);
    if (!err)
        err = read_regular(op_sees(op, ino), ino, &inode);
    return op_finish(op, err ? err : read_range(op, &inode, read, may_unlock));
}

int fs_read(struct op *op, uint64_t ino, struct read_request *read)
{
    int err = try_read(op, ino, read, read->may_unlock);
    return err == -EAGAIN ? try_read(op, ino, read, false) : err;
}

int fs_read_if_handy(struct op *op, uint64_t ino, struct read_request *read)
{
    struct inode inode;
    struct op brief = op_in(op->view, op->caller);
    brief.no_wait = true;
    int err = op_start(&brief);
    if (!err)
        err = read_regular(op_sees(&brief, ino), ino, &inode);
    if (!err)
        err = inode.size > read->size ? -EAGAIN : read_range(&brief, &inode, read, false);
    return op_finish(&brief, err);
}

int fs_readlink(struct op *op, uint64_t ino, char target[PATH_MAX])
{
    _Static_assert(PATH_MAX == PAGE_BYTES, "a target is one page, with zeros after it");
    struct inode inode;
    int err = op_start(op);
    if (!err)
        err = inode_read(op_sees(op, ino), ino, &inode);
    if (!err)
        err = S_ISLNK(inode.mode) ? access_attributes(op_txn(op), &inode, ACCESS_READ) : -EINVAL;
    if (!err)
        err = content_read(op_sees(op, ino), ino, 0, 1, (uint8_t *)target, false);
    if (!err)
        target[inode.size] = '\0';
    return op_finish(op, err);
}

/* A page is overwritten blindly if all of it is, and it lay within the file before. */
static int claim_for_write(struct txn *txn, const struct inode *inode, uint64_t offset, size_t size,
                           bool *obsolete)
{
    uint64_t first = offset / PAGE_BYTES;
    uint64_t end = first + pages_touched(offset, size);
    uint64_t blind_first = divide_up(offset, PAGE_BYTES);
    uint64_t blind_end = MAX(MIN(offset + size, inode->size) / PAGE_BYTES, blind_first);
    int err = offset + size > inode->size ? access_attributes(txn, inode, ACCESS_WRITE) : 0;
    if (!err)
        err = access_pages(txn, inode, first, blind_first - first, ACCESS_WRITE, NULL);
    if (!err)
        err = access_pages(txn, inode, blind_first, blind_end - blind_first, ACCESS_OVERWRITE,
                           obsolete + (blind_first - first));
    return err ? err : access_pages(txn, inode, blind_end, end - blind_end, ACCESS_WRITE, NULL);
}

static mode_t setid_to_clear(const struct op *op, const struct inode *inode, unsigned flags)
{
    return flags & WRITE_CLEAR_SETID ? attr_setid_to_clear(&op->caller, inode) : 0;
}

static int finish_change(struct op *op, const struct inode *before, struct inode *inode,
                         mode_t setid)
{
    struct txn *txn = op_txn_for(op, inode->ino);
    txn->serves_users |= op->caller.uid != 0;
    inode->mtime = inode->ctime = op->now;
    int err = attr_drop_privileges(txn, inode, setid);
    return err ? err : inode_save(txn, before, inode, false);
}

static int write_range(struct op *op, uint64_t ino, struct write_request *write)
{
    struct txn *txn = op_txn_for(op, ino);
    struct inode before;
    int err = read_regular(&txn->sees, ino, &before);
    if (err)
        return err;
    uint64_t offset = write->flags & WRITE_APPEND ? before.size : write->offset;
    size_t size = write->size;
    if (write->flags & WRITE_FROM_CACHE)
        size = MIN(size, before.size - MIN(offset, before.size));
    if (size == 0 || offset > FILE_SIZE_MAX - size)
        return size ? -EFBIG : 0;

    bool obsolete[IO_PAGES_MAX] = {0};
    mode_t setid = setid_to_clear(op, &before, write->flags);
    err = claim_for_write(txn, &before, offset, size, obsolete);
    if (!err)
        err = attr_claim_privileges(txn, &before, setid);
    if (err)
        return err;
    struct inode inode = before;
    inode.size = MAX(inode.size, offset + size);
    err = content_write(txn, &inode, offset, write->data, size, obsolete);
    if (!err)
        err = finish_change(op, &before, &inode, setid);
    session_note_write(op, offset + size, size, write->flags & WRITE_APPEND);
    write->offset = offset;
    write->mode_changed = inode.mode != before.mode;
    return err;
}

/* A session remembers how its last write went. */
static int finish_write(struct op *op, uint64_t ino, int err)
{
    err = op_finish(op, err);
    struct session *session = op->view->kind == VIEW_PLAIN ? session_find(op->view->fs, ino) : NULL;
    if (session && err != -EWAITING)
        session->write_error = err;
    return err;
}

int fs_write(struct op *op, uint64_t ino, struct write_request *write)
{
    assert(write->size <= IO_BYTES_MAX);
    op->is_write = true;
    int err = op_start_change(op, write->size / PAGE_BYTES + 2, ROOM_TO_GROW);
    op->is_write = false;
    return finish_write(op, ino, err ? err : write_range(op, ino, write));
}

static int allocate(struct op *op, uint64_t ino, int mode, uint64_t start, uint64_t end,
                    unsigned flags)
{
    struct txn *txn = op_txn_for(op, ino);
    struct inode before;
    int err = read_regular(&txn->sees, ino, &before);
    if (err)
        return err;
    bool clears = mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE);
    uint64_t pages = mode & FALLOC_FL_PUNCH_HOLE ? 0 : (end - start) / PAGE_BYTES;
    if (pages > before.pages && pages - before.pages > store_usage(op->view->fs->store).available)
        return -ENOSPC;
    mode_t setid = setid_to_clear(op, &before, flags);
    err = clears && start < before.size ? access_tree(txn, &before, ACCESS_WRITE)
                                        : access_attributes(txn, &before, ACCESS_WRITE);
    if (!err)
        err = attr_claim_privileges(txn, &before, setid);
    if (err)
        return err;
    struct inode inode = before;
    if (!(mode & FALLOC_FL_KEEP_SIZE))
        inode.size = MAX(inode.size, end);
    if (clears || inode.size != before.size)
        session_note_rewrite(op);
    if (clears && start < before.size)
        err = content_clear(txn, &inode, start,
                            end < before.size ? end : roundup(before.size, PAGE_BYTES));
    return err ? err : finish_change(op, &before, &inode, setid);
}

int fs_allocate(struct op *op, uint64_t ino, int mode, uint64_t offset, uint64_t length,
                unsigned flags)
{
    if (mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        return -EOPNOTSUPP;
    uint64_t cleared = mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE) ? length : 0;
    int err = length > FILE_SIZE_MAX || offset > FILE_SIZE_MAX - length
                  ? -EFBIG
                  : op_start_clearing(op, ino, offset, offset + cleared, ROOM_TO_SHRINK);
    return finish_write(op, ino,
                        err ? err : allocate(op, ino, mode, offset, offset + length, flags));
}

/* Gives the size where there is no more data. */
static int seek(struct op *op, const struct inode *inode, bool data, uint64_t *offset)
{
    uint64_t page = *offset / PAGE_BYTES;
    int err = content_seek(op_sees(op, inode->ino), inode->ino, data, &page);
    *offset = err ? inode->size : MIN(MAX(*offset, page * PAGE_BYTES), inode->size);
    return err == -ENXIO ? 0 : err;
}

static int start_on_whole_file(struct op *op, uint64_t ino, struct inode *inode)
{
    int err = op_start(op);
    if (!err)
        err = read_regular(op_sees(op, ino), ino, inode);
    return err ? err : access_tree(op_txn(op), inode, ACCESS_READ);
}

int fs_seek(struct op *op, uint64_t ino, int whence, uint64_t *offset)
{
    struct inode inode;
    int err = start_on_whole_file(op, ino, &inode);
    if (!err)
        err = *offset < inode.size ? seek(op, &inode, whence == SEEK_DATA, offset) : -ENXIO;
    if (!err && whence == SEEK_DATA && *offset == inode.size)
        err = -ENXIO;
    return op_finish(op, err);
}

/* Reads the data at the start of the range, or else only measures the hole there. */
static int read_for_copy(struct op *op, uint64_t ino, uint64_t most, struct read_request *read,
                         uint64_t *hole)
{
    struct inode inode;
    uint64_t next = read->offset;
    int err = start_on_whole_file(op, ino, &inode);
    if (!err && read->offset < inode.size)
        err = seek(op, &inode, true, &next);
    *hole = MIN(next - read->offset, most);
    if (err || *hole || read->offset >= inode.size)
        return op_finish(op, err);
    /* Up to the next hole, looking no further than one read goes. */
    size_t limit = MIN(most, IO_BYTES_MAX);
    uint64_t page = read->offset / PAGE_BYTES;
    err =
        content_seek_hole_within(op_sees(op, ino), ino, &page, pages_touched(read->offset, limit));
    read->size = MIN(page * PAGE_BYTES - read->offset, limit);
    return op_finish(op, err ? err : read_range(op, &inode, read, false));
}

/* Unlike fallocate(2), punching here may extend the file. */
static int write_hole(struct op *op, uint64_t ino, uint64_t offset, uint64_t length, unsigned flags)
{
    int err = offset > FILE_SIZE_MAX - length
                  ? -EFBIG
                  : op_start_clearing(op, ino, offset, offset + length, ROOM_TO_GROW);
    if (!err)
        err = allocate(op, ino, FALLOC_FL_PUNCH_HOLE, offset, offset + length, flags);
    return finish_write(op, ino, err);
}

/* Whole pages; and the source's last, if nothing is to follow it. */
static uint64_t pages_to_share(uint64_t size, uint64_t left_in_source, uint64_t left_in_target)
{
    bool takes_last = size >= left_in_source && left_in_source >= left_in_target;
    size = MIN(size, left_in_source);
    return MIN(takes_last ? divide_up(size, PAGE_BYTES) : size / PAGE_BYTES, SHARE_PAGES_MAX);
}

static int claim_for_sharing(struct txn *txn, const struct inode *inode, uint64_t offset,
                             uint64_t size)
{
    if (size > IO_BYTES_MAX)
        return access_tree(txn, inode, ACCESS_WRITE);
    int err = offset + size > inode->size ? access_attributes(txn, inode, ACCESS_WRITE) : 0;
    return err ? err
               : access_pages(txn, inode, offset / PAGE_BYTES, pages_touched(offset, size),
                              ACCESS_WRITE, NULL);
}

static int share_range(struct op *op, struct op *reading, const struct inode *source,
                       struct copy_request *piece)
{
    struct txn *txn = op_txn_for(op, piece->to_ino);
    struct inode before;
    int err = read_regular(&txn->sees, piece->to_ino, &before);
    if (err)
        return err;
    uint64_t left = source->size - MIN(piece->from_offset, source->size);
    uint64_t count =
        pages_to_share(piece->size, left, before.size - MIN(piece->to_offset, before.size));
    piece->size = MIN(count * PAGE_BYTES, left);
    if (!count || piece->to_offset > FILE_SIZE_MAX - piece->size)
        return count ? -EFBIG : 0;
    mode_t setid = setid_to_clear(op, &before, piece->flags);
    err = claim_for_sharing(txn, &before, piece->to_offset, piece->size);
    if (!err)
        err = attr_claim_privileges(txn, &before, setid);
    struct inode inode = before;
    if (!err)
        err =
            content_share(txn, &inode, piece->to_offset / PAGE_BYTES, op_sees(reading, source->ino),
                          source->ino, piece->from_offset / PAGE_BYTES, &count);
    piece->size = MIN(count * PAGE_BYTES, left);
    if (err || !count)
        return err;
    session_note_rewrite(op);
    inode.size = MAX(inode.size, piece->to_offset + piece->size);
    return finish_change(op, &before, &inode, setid);
}

/* The source is read in an operation of its own, as it would be for a copy. */
static int start_on_source(struct op *reading, const struct copy_request *piece,
                           struct inode *source, bool *has_data)
{
    uint64_t next = piece->from_offset;
    reading->no_wait = true;
    int err = start_on_whole_file(reading, piece->from_ino, source);
    if (!err && next < source->size)
        err = seek(reading, source, true, &next);
    *has_data = !err && next == piece->from_offset && next < source->size;
    return op_finish(reading, err);
}

/* Lowers the size to what it has shared, which is 0 where the data must be copied. */
static int share_piece(struct op *op, struct copy_request *piece)
{
    uint64_t maps = divide_up(MIN(piece->size / PAGE_BYTES, SHARE_PAGES_MAX), MAP_PAGES);
    struct op reading = op_in(piece->from_view ? piece->from_view : op->view, op->caller);
    struct inode source;
    bool has_data = false;
    int err = op_start_change(op, maps / 2, ROOM_TO_GROW);
    if (!err)
        err = start_on_source(&reading, piece, &source, &has_data);
    if (has_data)
        err = share_range(op, &reading, &source, piece);
    else
        piece->size = 0;
    return finish_write(op, piece->to_ino, err == -EAGAIN ? 0 : err);
}

/* -ENODATA at the end of the source. */
static int copy_piece(struct op *op, struct copy_request *piece, uint8_t *buffer, uint64_t *cost)
{
    struct read_request read = {.offset = piece->from_offset};
    read.buffer = buffer;
    uint64_t hole;
    struct op other = op_in(piece->from_view, op->caller);
    other.no_wait = true; /* a call can wait in the name of one transaction only */
    int err =
        read_for_copy(piece->from_view ? &other : op, piece->from_ino, piece->size, &read, &hole);
    if (err || !(hole + read.size))
        return err ? err : -ENODATA;
    struct write_request write = {piece->to_offset, read.size, read.data, piece->flags};
    piece->size = hole + read.size;
    *cost += MAX(read.size, PAGE_BYTES);
    return hole ? write_hole(op, piece->to_ino, piece->to_offset, hole, piece->flags)
                : fs_write(op, piece->to_ino, &write);
}

/* Does the start of the request, and lowers its size to that. */
static int share_or_copy(struct op *op, struct copy_request *piece, uint8_t *buffer, uint64_t *cost)
{
    uint64_t within = piece->from_offset % PAGE_BYTES;
    bool is_in_step = within == piece->to_offset % PAGE_BYTES;
    if (is_in_step && within) {
        piece->size = MIN(piece->size, PAGE_BYTES - within);
    } else if (is_in_step) {
        struct copy_request shared = *piece;
        int err = share_piece(op, &shared);
        if (err || shared.size) {
            piece->size = shared.size;
            *cost += PAGE_BYTES + shared.size / PAGE_BYTES * SHARING_COST;
            return err;
        }
    }
    return copy_piece(op, piece, buffer, cost);
}

int fs_copy(struct op *op, struct copy_request *copy)
{
    uint8_t *buffer = malloc(READ_BUFFER_BYTES);
    uint64_t done = 0;
    uint64_t cost = 0;
    int err = buffer ? 0 : -ENOMEM;
    while (!err && done < copy->size && cost < COPY_BYTES_MAX) {
        struct copy_request piece = *copy;
        piece.from_offset += done;
        piece.to_offset += done;
        piece.size -= done;
        err = share_or_copy(op, &piece, buffer, &cost);
        done += err ? 0 : piece.size;
    }
    free(buffer);
    if (err && err != -ENODATA && !done)
        return err;
    if (err == -EWAITING)
        op_cancel(op);
    copy->size = done;
    return 0;
}
