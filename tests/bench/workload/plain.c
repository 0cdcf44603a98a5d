/* Workloads that run on any filesystem. */
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/bench/workload/workload.h"

/* Old pages are free for reuse only once their replacements are durable. */
#define OVERWRITES_PER_SYNC 256

static int open_file(const struct job *job, uint64_t file, int flags)
{
    struct file_name name = contents_name(job, file);
    return (int)workload_must(openat(job->dir, name.text, flags), "open", name.text);
}

void plain_populate(struct job *job, int dir)
{
    const struct settings *settings = job->settings;
    for (uint64_t i = 0; i < settings->dirs; i++) {
        char name[32];
        snprintf(name, sizeof name, "d%" PRIu64, i);
        workload_must(mkdirat(dir, name, 0755), "make", name);
    }
    for (; job->done < settings->files; latencies_count(job))
        contents_store(job, dir, contents_name(job, job->done).text,
                       (struct contents){job->done, settings->version},
                       job->done + 1 == settings->files);
}

void plain_create(struct job *job)
{
    plain_populate(job, job->dir);
}

static void read_file(struct job *job, uint64_t file)
{
    const struct settings *settings = job->settings;
    int fd = open_file(job, file, O_RDONLY);
    uint64_t offset = 0;
    size_t got;
    do {
        got = workload_must(read(fd, job->buffer, settings->call), "read in", job->path);
        contents_check(job, (struct contents){file, settings->version}, offset, job->buffer, got);
        offset += got;
    } while (got == settings->call);
    if (offset != settings->size)
        workload_fail("%s: wrong data: %" PRIu64 " bytes instead of %" PRIu64,
                      contents_name(job, file).text, offset, settings->size);
    workload_must(close(fd), "close in", job->path);
}

void plain_read(struct job *job)
{
    for (; job->done < job->settings->files; latencies_count(job))
        read_file(job, job->done);
}

void plain_remove(struct job *job)
{
    for (; job->done < job->settings->files; latencies_count(job)) {
        struct file_name name = contents_name(job, job->done);
        workload_must(unlinkat(job->dir, name.text, 0), "remove", name.text);
    }
}

/* Each job has a file of its own, empty at first. */
void plain_append(struct job *job)
{
    int fd = open_file(job, job->index, O_WRONLY | O_APPEND);
    for (; workload_has_time(job); latencies_count(job)) {
        contents_write(job, fd, (struct contents){job->index, 0}, job->done * BLOCK_BYTES,
                       BLOCK_BYTES);
        workload_must(fsync(fd), "sync in", job->path);
    }
    workload_must(close(fd), "close in", job->path);
}

/* Of all the files, in one directory. The last version is the number of replacements. */
void plain_replace(struct job *job)
{
    int parent = (int)workload_must(openat(job->dir, "d0", O_RDONLY | O_DIRECTORY), "open", "d0");
    for (; workload_has_time(job); latencies_count(job)) {
        for (uint64_t file = 0; file < job->settings->files; file++) {
            struct file_name name = contents_name(job, file);
            contents_store(job, parent, "new", (struct contents){file, job->done + 1}, true);
            workload_must(renameat(parent, "new", job->dir, name.text), "rename to", name.text);
        }
        workload_must(fsync(parent), "sync", "d0");
    }
    close(parent);
}

/* Writes random blocks of the first file again, unchanged, so that it can still be checked. */
void plain_age(struct job *job)
{
    int fd = open_file(job, 0, O_WRONLY);
    uint64_t blocks = job->settings->size / BLOCK_BYTES;
    if (blocks == 0)
        workload_fail("ageing needs a size of at least %d", BLOCK_BYTES);
    while (job->done < job->settings->count) {
        uint64_t offset = contents_random(&job->random) % blocks * BLOCK_BYTES;
        contents_write(job, fd, (struct contents){0, 0}, offset, BLOCK_BYTES);
        if (++job->done % OVERWRITES_PER_SYNC == 0)
            workload_must(fsync(fd), "sync in", job->path);
    }
    workload_must(close(fd), "close in", job->path);
}

/* Blocks of the first file. */
void plain_read_at_random(struct job *job)
{
    int fd = open_file(job, 0, O_RDONLY);
    uint64_t blocks = job->settings->size / BLOCK_BYTES;
    posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    for (; blocks && workload_has_time(job); latencies_count(job)) {
        uint64_t offset = contents_random(&job->random) % blocks * BLOCK_BYTES;
        if (pread(fd, job->buffer, BLOCK_BYTES, (off_t)offset) != BLOCK_BYTES)
            workload_fail("cannot read a whole block in %s", job->path);
        contents_check(job, (struct contents){0, 0}, offset, job->buffer, BLOCK_BYTES);
    }
    close(fd);
}

/* Says when it has begun, and reads the first file about every millisecond until SIGUSR1. */
void plain_watch_opens(struct job *job)
{
    sigset_t stop;
    sigemptyset(&stop);
    sigaddset(&stop, SIGUSR1);
    read_file(job, 0);
    puts("watching");
    fflush(stdout);
    do {
        job->began = job->last_done = clock_now();
        read_file(job, 0);
        latencies_count(job);
    } while (sigtimedwait(&stop, NULL, &(struct timespec){.tv_nsec = MILLISECOND}) < 0);
}
