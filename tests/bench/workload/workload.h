/*
 * The timed part of the benchmark. A workload that meets an error or a wrong byte ends the
 * program: no rate is printed for work that was not done.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "pager/base/clock.h"

#define BLOCK_BYTES 4096
#define POOL_BYTES 65536
#define JOBS_MAX 64

/* The arguments, given as NAME=NUMBER. */
struct settings {
    uint64_t files, dirs; /* file i is "d<i * dirs / files>/f<i>" */
    uint64_t size;        /* of each file */
    uint64_t call;        /* bytes in each read or write: a multiple of BLOCK_BYTES */
    uint64_t version;     /* of the contents */
    uint64_t count;       /* of overwrites to make, or of transfers to find */
    uint64_t ms;          /* how long to go on repeating */
    uint64_t jobs;        /* threads that repeat */
    uint64_t optimistic;
};

/* One thread's work. */
struct job {
    const struct settings *settings;
    const uint8_t *pool; /* POOL_BYTES + BLOCK_BYTES random bytes */
    const char *path;
    int dir;
    uint64_t index, random;
    uint8_t *buffer; /* `call` bytes */
    uint64_t began, ended, last_done;
    uint64_t done, aborts;
    struct latencies *latencies; /* of all jobs */
};

typedef void workload_fn(struct job *job);

/* main.c */
_Noreturn void workload_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
int64_t workload_must(int64_t result, const char *doing, const char *name); /* of a system call */
bool workload_has_time(const struct job *job);

/* latencies.c. Counts one operation as done, and notes the time since the one before. */
struct latencies *latencies_new(void);
void latencies_count(struct job *job);

/* In seconds, and at most a sixteenth too much. A `share` of 1 gives the longest. */
double latencies_quantile(const struct latencies *latencies, double share);

/* contents.c. Each block depends on its file, its version and its place, and none compresses. */
struct contents {
    uint64_t file, version;
};

struct file_name {
    char text[64];
};

uint64_t contents_random(uint64_t *state);
struct file_name contents_name(const struct job *job, uint64_t file);
void contents_fill(struct job *job, struct contents contents, uint64_t offset, size_t size);
void contents_check(const struct job *job, struct contents contents, uint64_t offset,
                    const uint8_t *data, size_t size);
void contents_write(struct job *job, int fd, struct contents contents, uint64_t offset,
                    uint64_t size);
/* Creates or truncates a file and gives it `size` bytes. */
void contents_store(struct job *job, int dir, const char *name, struct contents contents,
                    bool sync);

/* plain.c */
void plain_populate(struct job *job, int dir);
workload_fn plain_create, plain_read, plain_remove, plain_append, plain_replace, plain_age,
    plain_read_at_random, plain_watch_opens;

/* atomic.c */
workload_fn atomic_create, atomic_replace, atomic_apply, atomic_append, atomic_deposit,
    atomic_transfer, atomic_audit;

/* blobs.c */
workload_fn blobs_replace;
