/* What the files are called and what they hold. */
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "pager/base/minmax.h"
#include "tests/bench/workload/workload.h"

uint64_t contents_random(uint64_t *state)
{
    *state = *state * UINT64_C(6364136223846793005) + 1;
    return *state >> 32;
}

struct file_name contents_name(const struct job *job, uint64_t file)
{
    struct file_name name;
    snprintf(name.text, sizeof name.text, "d%" PRIu64 "/f%" PRIu64,
             file * job->settings->dirs / job->settings->files, file);
    return name;
}

/* A block is its stamp, then a slice of the pool: as cheap to make and check as a copy. */
struct block {
    struct {
        uint64_t file, version, offset;
    } stamp;
    size_t stamp_size, slice_size;
    const uint8_t *slice;
};

static struct block block_at(const struct job *job, struct contents contents, uint64_t offset,
                             size_t left)
{
    struct block block = {.stamp = {contents.file, contents.version, offset}};
    uint64_t state = contents.file + contents.version + offset;
    block.stamp_size = MIN(left, sizeof block.stamp);
    block.slice_size = MIN(left, BLOCK_BYTES) - block.stamp_size;
    block.slice = job->pool + contents_random(&state) % POOL_BYTES;
    return block;
}

void contents_fill(struct job *job, struct contents contents, uint64_t offset, size_t size)
{
    for (size_t at = 0; at < size; at += BLOCK_BYTES) {
        struct block block = block_at(job, contents, offset + at, size - at);
        memcpy(job->buffer + at, &block.stamp, block.stamp_size);
        memcpy(job->buffer + at + block.stamp_size, block.slice, block.slice_size);
    }
}

void contents_check(const struct job *job, struct contents contents, uint64_t offset,
                    const uint8_t *data, size_t size)
{
    for (size_t at = 0; at < size; at += BLOCK_BYTES) {
        struct block block = block_at(job, contents, offset + at, size - at);
        if (memcmp(data + at, &block.stamp, block.stamp_size) != 0 ||
            memcmp(data + at + block.stamp_size, block.slice, block.slice_size) != 0)
            workload_fail("%s: wrong data in the block at %" PRIu64,
                          contents_name(job, contents.file).text, offset + at);
    }
}

void contents_write(struct job *job, int fd, struct contents contents, uint64_t offset,
                    uint64_t size)
{
    for (uint64_t end = offset + size; offset < end;) {
        size_t part = MIN(end - offset, job->settings->call);
        contents_fill(job, contents, offset, part);
        for (size_t at = 0; at < part;) {
            ssize_t written = pwrite(fd, job->buffer + at, part - at, (off_t)(offset + at));
            at += workload_must(written, "write in", job->path);
        }
        offset += part;
    }
}

void contents_store(struct job *job, int dir, const char *name, struct contents contents, bool sync)
{
    int fd = openat(dir, name, O_WRONLY | O_CREAT | O_TRUNC, 0644);
    workload_must(fd, "create", name);
    contents_write(job, fd, contents, 0, job->settings->size);
    if (sync)
        workload_must(fsync(fd), "sync", name);
    workload_must(close(fd), "close", name);
}
