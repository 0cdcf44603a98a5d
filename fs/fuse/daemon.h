/*
 * What the parts of the FUSE adapter share. The store's mutex guards all of it.
 *
 *   server.c   mounting, stopping and keeping time    workers.c  threads, and reading requests
 *   call.c     running a request, and making it wait  nodes.c    the inodes the kernel knows
 *   *_calls.c  the requests themselves                publish.c  keeping the kernel's caches true
 *   control.c  the .pactfs directory                  strict.c   sessions=strict
 */
#pragma once

#define FUSE_USE_VERSION 314
#include <fuse_lowlevel.h>

#include "fs/fuse/attachment.h"
#include "fs/fuse/durable.h"
#include "fs/fuse/kernel.h"
#include "fs/fuse/late_closes.h"
#include "fs/fuse/removed_names.h"
#include "fs/fuse/server.h"
#include "fs/fuse/wire.h"
#include "fs/fuse/workers.h"
#include "fs/views/op.h"

#define RELEASES_MAX 16

enum phase {
    PHASE_SERVING,
    PHASE_REFUSING, /* about to stop: requests fail, and no session commits any more */
};

struct server {
    struct fs *fs;
    struct server_options options;
    struct fuse_session *session;
    enum phase phase;
    struct attachment attachment;
    struct kernel kernel;
    uid_t owner;
    gid_t group;
    struct timespec started;
    int alarm_fd;      /* makes the main thread look at the time */
    uint64_t alarm_at; /* when it will anyway */
    struct wire wire;
    struct workers workers;

    struct table nodes;
    struct node *root;
    struct list handles;
    uint64_t handles_made;
    struct list mappable;              /* handles in transactions that may have dirty mappings */
    fuse_req_t releases[RELEASES_MAX]; /* carried out, and not yet answered */
    unsigned release_count;
    unsigned cold_reads; /* how many more reads to expect to wait for the disk */

    struct list parked; /* calls that wait */
    bool stirred;       /* something that they wait for, other than a lock, has happened */
    struct list retries;
    struct removed_names removed;
    struct late_closes closes;
    struct durable durable;

    struct list publications;
    struct publication *sweep; /* of ended views: waits for `sweep_at`. Or NULL */
    uint64_t sweep_at;

    struct lock_manager opens; /* of sessions=strict */
    struct list openers;
};

/* An open file or directory. */
struct handle {
    struct list link;
    struct list mappable;
    struct node *node;
    uint64_t serial;
    int flags;
    bool writer;                /* counts in the file's session */
    bool direct;                /* bypasses the kernel's page cache */
    uint64_t refused;           /* 1 + where it was refused its last read, ahead; or 0 */
    unsigned refusals;          /* of listings, since its transaction has ended */
    struct view *owned;         /* the transaction that was begun on it */
    struct byte_source *answer; /* of its last query */
    struct strict_open *strict;
};

static inline struct handle *handle_of(const struct fuse_file_info *info)
{
    return info ? (struct handle *)(uintptr_t)info->fh : NULL;
}

struct handle *handle_create(struct server *server, struct node *node, int flags);

/* Ends all that the handle holds. May step aside. */
void handle_close(struct worker *worker, struct handle *handle);

/* Nobody waits for these replies, so they are left until no request is queued. */
void handle_answer_releases(struct server *server);

/* Aborts an open transaction, and retires its view. */
void ioctl_abort(struct server *server, struct view *view);

/* Judges by how long a read took whether the next ones will wait for the disk. */
void server_note_read(struct server *server, uint64_t began, size_t size);

/* Has the main thread wake by then. */
void server_set_alarm(struct server *server, uint64_t when);

void name_calls_register(struct fuse_lowlevel_ops *ops);
void attr_calls_register(struct fuse_lowlevel_ops *ops);
void open_calls_register(struct fuse_lowlevel_ops *ops);
void data_calls_register(struct fuse_lowlevel_ops *ops);
void ioctl_calls_register(struct fuse_lowlevel_ops *ops);
