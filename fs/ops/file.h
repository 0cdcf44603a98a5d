/* The operations on the data of regular files and symbolic links. */
#pragma once

#include "fs/records/content.h"
#include "fs/state.h"
#include "fs/views/op.h"

#define READ_BUFFER_BYTES (IO_PAGES_MAX * PAGE_BYTES)

enum write_flags {
    WRITE_TRUNCATE = 1,    /* for opening */
    WRITE_APPEND = 2,      /* at the end, whatever the offset */
    WRITE_CLEAR_SETID = 4, /* the caller may not keep the set-id bits */
    WRITE_FROM_CACHE = 8,  /* from a mapping: whole pages, which never extend the file */
};

/* In the plain view these begin and end a session; in the others, opening only truncates. */
int fs_open_writer(struct op *op, uint64_t ino, unsigned flags);

/*
 * The last close commits the session, or rolls it back, which sets `*rolled_back`. May let go of
 * the mutex if space is short.
 */
void fs_close_writer(struct view *view, uint64_t ino, bool *rolled_back);

/* Commits the file's session, if it has one, and starts the next. fs_sync() makes it durable. */
int fs_commit_file(struct op *op, uint64_t ino);

struct read_request {
    uint64_t offset;
    size_t size;     /* at most IO_BYTES_MAX; on return, how much there was */
    uint8_t *buffer; /* room for every page touched; READ_BUFFER_BYTES is always enough */
    bool may_unlock; /* the mutex may be let go during the disk's part */
    uint8_t *data;   /* on return: where in the buffer the bytes are */
};

int fs_read(struct op *op, uint64_t ino, struct read_request *read);

/* Reads a whole file of at most `size` bytes. -EAGAIN if it is larger, or it would have to wait. */
int fs_read_if_handy(struct op *op, uint64_t ino, struct read_request *read);

int fs_readlink(struct op *op, uint64_t ino, char target[PATH_MAX]);

struct write_request {
    uint64_t offset; /* on return, where it went */
    size_t size;     /* at most IO_BYTES_MAX; all is written, or none */
    const uint8_t *data;
    unsigned flags;
    bool mode_changed; /* on return */
};

int fs_write(struct op *op, uint64_t ino, struct write_request *write);

/* `mode` is that of fallocate(2). Space is checked, not set aside: every write needs new pages. */
int fs_allocate(struct op *op, uint64_t ino, int mode, uint64_t offset, uint64_t length,
                unsigned flags);

/* SEEK_DATA or SEEK_HOLE. */
int fs_seek(struct op *op, uint64_t ino, int whence, uint64_t *offset);

struct copy_request {
    uint64_t from_ino, from_offset, to_ino, to_offset;
    uint64_t size; /* on return, how much was copied: as with copy_file_range(2), maybe less */
    unsigned flags;
    struct view *from_view; /* NULL for the op's own */
};

/*
 * Holes stay holes, and committed pages are shared where the offsets allow. -EAGAIN if the source
 * is in another view, and would have to wait there.
 */
int fs_copy(struct op *op, struct copy_request *copy);
