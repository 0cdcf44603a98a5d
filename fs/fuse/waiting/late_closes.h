/*
 * close() returns once its RELEASE is queued, and the queue keeps its order, so whatever is asked
 * afterwards finds the file committed. Twice it does not: the RELEASE waits for reads ahead on the
 * same descriptor, and it waits in a second queue while too many others are unanswered.
 *
 * When either may have happened, requests that must follow closes wait for a barrier.
 * A marker is sent round through the kernel, behind all that is queued. Answering what came before
 * it lets late RELEASEs in, ahead of the next marker. Two rounds that bring none end the wait.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct call;
struct fuse_lowlevel_ops;
struct handle;
struct server;

struct late_closes *late_closes_create(void);
void late_closes_register(struct fuse_lowlevel_ops *ops);

/* 0, or -EWAITING; once for each call. */
int late_closes_await(struct call *call);

/* Around a read, up to its reply. The first gives what the second takes. */
unsigned *late_closes_read_begins(struct server *server, const struct handle *handle);
void late_closes_read_ends(struct server *server, unsigned *reads);

void late_closes_note_release(struct server *server, const struct handle *handle);

/* The queue is empty, and every RELEASE has been answered. */
void late_closes_note_lull(struct server *server);
