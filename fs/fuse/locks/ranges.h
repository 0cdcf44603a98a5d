/*
 * The table of file locks: who has which bytes of which file. flock(2) locks all the bytes, in a
 * family of its own. Each lock is of one of two sorts:
 *
 *   held  by a program, until it unlocks or closes the file
 *   kept  by a transaction, from when a program in it takes the lock until the transaction ends
 *
 * The ranges of one holder neither overlap nor, if they are of one type, touch. A transaction keeps
 * its shared and its exclusive ranges apart, as two holders.
 */
#pragma once

#include "fs/fuse/kernel/handles.h"

/* Also a request for one. */
struct file_lock {
    struct table_link link;
    uint64_t ino;
    int64_t first, last;
    short type; /* F_RDLCK or F_WRLCK; in a request, also F_UNLCK */
    bool is_flock;
    bool by_onlooker;      /* taken by a guest who may not write the file */
    struct handle *handle; /* through which it is held; NULL if it is kept */
    struct view *keeper;   /* a reference, if it is kept */
    uint64_t owner;        /* the kernel's name for a process, or for an open file */
    pid_t pid;             /* for reports; 0 if unknown */
};

struct ranges *ranges_create(void);
void ranges_stop(struct server *server);

static inline struct view *file_lock_view(const struct file_lock *lock)
{
    return lock->handle ? lock->handle->node->view : lock->keeper;
}

/* Whether `view` is `outer`, or that of a transaction inside it. */
bool view_is_within(const struct view *view, const struct view *outer);

/* Old versions and read-only transactions have locks of their own: nothing can harm them. */
bool view_shares_locks(const struct view *view);

/* Walks the locks on one file, or with 0 all locks, from NULL. */
struct file_lock *ranges_next(const struct server *server, uint64_t ino,
                              const struct file_lock *after);

/* The body may drop `it`. */
#define ranges_each(it, server, ino)                                           \
    for (struct file_lock * (it) = ranges_next(server, ino, NULL), *it##_next; \
         (it) && (it##_next = ranges_next(server, ino, it), true); (it) = it##_next)

/* Whether the two could not be had together by different holders. */
bool ranges_clash(const struct file_lock *a, const struct file_lock *b);

/* Walks the locks that are in the way of a request, from NULL. */
const struct file_lock *ranges_next_blocker(const struct server *server,
                                            const struct file_lock *request,
                                            const struct file_lock *after);

/* Gives the holder that range as that type, whatever is in the way. 0 or -ENOLCK. */
int ranges_set(struct server *server, const struct file_lock *request);

/* Has a transaction keep the same range. 0 or -ENOLCK. */
int ranges_keep(struct server *server, const struct file_lock *lock, struct view *keeper);

void ranges_drop(struct server *server, struct file_lock *lock);
