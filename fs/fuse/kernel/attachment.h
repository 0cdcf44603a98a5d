/*
 * The mount as the kernel's table has it, and how it ends.
 *
 * Unmounting discards the RELEASEs that are still queued, and their sessions must commit. Forcing
 * cuts the connection in the same way, with files half written, and theirs must not. To tell one
 * from the other the daemon holds the filesystem, though not the mount, which stays free to go.
 * It lets go once the mount has gone and every session has ended, so that only force can cut the
 * connection before that. Holding it takes root, or a user namespace.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

struct server;

struct attachment {
    dev_t device;
    bool detached;  /* from this mount namespace */
    bool read_only; /* the filesystem is, perhaps by a remount */
    int hold_fd;    /* or -1 */
    int table_fd;   /* has POLLPRI when mounts change; or -1 */
    int watch_fd;   /* has an event when the filesystem has gone; or -1 */
};

/* All of these are for the main thread, without the mutex. This one while there is no other. */
void attachment_start(struct attachment *attachment, struct server *server);

/* This one too. The root of a mount of the same filesystem that is the daemon's own; or -1. */
int attachment_copy_mount(const struct server *server);

/* Once requests are being served. */
void attachment_watch(struct attachment *attachment, struct server *server);

/* After POLLPRI on `table_fd`. */
void attachment_check(struct attachment *attachment);
void attachment_let_go(struct attachment *attachment);

/* Once the connection has ended: whether every file had been closed by then. */
bool attachment_ended_in_order(struct attachment *attachment);

/* Unmounts, if that is still to be done. */
void attachment_end(struct attachment *attachment, struct server *server);

/* For any thread. It sees only the daemon's mount namespace. */
bool attachment_has_mounts_inside(const struct server *server);
