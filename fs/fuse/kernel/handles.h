/* The files and directories that the kernel has open. */
#pragma once

#include "fs/fuse/kernel/nodes.h"
#include "fs/views/selection.h"
#include "pager/base/byte_source.h"

struct handle {
    struct list link;
    struct list mappable;
    struct node *node;
    uint64_t serial;
    int flags;
    pid_t opener;   /* only for messages; 0 if unknown */
    bool writer;    /* counts in the file's session */
    bool is_locker; /* a writer that has locked the file exclusively */
    bool by_errand;
    bool direct;                /* bypasses the kernel's page cache */
    uint64_t refused;           /* 1 + where it was refused its last read, ahead; or 0 */
    unsigned refusals;          /* of listings, since its transaction has ended */
    struct view *owned;         /* the transaction that was begun on it */
    struct byte_source *answer; /* of its last query */
    struct selection *paths;    /* of PACTFS_IOC_PATHS; or NULL */
    struct scrub *scrub;
    struct strict_open *strict;
    struct {
        uid_t uid; /* who opened it */
        gid_t gid;
        uint32_t failed; /* the step that its last write got to */
    } batch;             /* of PACTFS_APPLY_FILE */
};

static inline struct handle *handle_of(const struct fuse_file_info *info)
{
    return info ? (struct handle *)(uintptr_t)info->fh : NULL;
}

/* Gives what PACTFS_IOC_PATHS has added, for the caller to clear. */
struct selection handle_take_paths(struct handle *handle);

struct handles *handles_create(void);

struct handle *handle_create(struct server *server, struct node *node, int flags);

/* Closing has these two steps, with whatever may wait between. The second may let go of the mutex.
 */
void handle_unlist(struct handle *handle);
void handle_free(struct server *server, struct handle *handle);

/* These walk all handles, and those in transactions that may have dirty mappings, from NULL. */
struct handle *handles_next(const struct server *server, struct handle *after);
struct handle *handles_next_mappable(const struct server *server, struct handle *after);

uint64_t handles_newest_serial(const struct server *server);

/* Nobody waits for the replies to RELEASE, so they are left until no request is queued. */
void handles_answer_later(struct server *server, fuse_req_t req);
void handles_answer_releases(struct server *server);
bool handles_owe_answers(const struct server *server);
