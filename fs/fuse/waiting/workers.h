/*
 * The threads that serve requests.
 *
 * 1. One worker at a time, the leader, reads requests, and it runs each before reading the next.
 *    So they take effect in the kernel's order: a RELEASE, which nobody waits for, still comes
 *    before whatever was asked after close() returned.
 * 2. A worker steps aside before it blocks on the disk or on the kernel. Another takes over only
 *    if a request arrives meanwhile, so a lone client never pays for waking a second thread.
 * 3. During a breath of long work the leader serves only bystanders, and the rest keep their order
 *    in a backlog. If that work is a leader's, so it stays until that ends or steps aside.
 */
#pragma once

#include <pthread.h>

#include "pager/base/list.h"
#include "pager/page.h"

struct server;

struct worker {
    struct server *server;
    struct list link;
    pthread_t thread;
    bool away;        /* has stepped aside */
    uint8_t *request; /* the kernel's message, while it is being run */
    uint32_t opcode;  /* that this came with */
    uint8_t *scratch; /* READ_BUFFER_BYTES for building a reply */
};

/* Work for whichever worker is free next, ahead of new requests. */
struct job {
    struct list link;
    void (*run)(struct job *job, struct worker *worker);
};

struct workers *workers_create(void);

/* Call these two without the mutex. Stopping runs the jobs that are left. */
int workers_start(struct server *server);
void workers_stop(struct server *server);

void workers_add_job(struct server *server, struct job *job);

/* For those who are not workers, after adding jobs. */
void workers_nudge(struct server *server);

void worker_step_aside(struct worker *worker);

/* The same for the calling thread, if that is a worker. For struct fs_client. */
void workers_step_aside(void *server);

/* Takes the lead again if it is free. Before a reply, that spares the next request a waking. */
void worker_return(struct worker *worker);

/* The worker whose request is being decoded. */
struct worker *workers_leader(const struct server *server);

/* Has parking_wake_drained() called once no request is queued. */
void workers_await_drain(struct server *server);

/* Judges by how long a read took whether the next ones will wait for the disk. */
void workers_note_read(struct server *server, uint64_t began, size_t size);
bool workers_expect_disk(const struct server *server);

/* Whether a read that lets go of the mutex should let another worker lead, too. */
bool workers_should_share(const struct server *server);

uint64_t workers_requests_served(const struct server *server);

/* For stopping: the kernel has ended the connection; no request is queued; none is under way. */
bool workers_disconnected(const struct server *server);
bool workers_are_drained(const struct server *server);
bool workers_are_quiet(const struct server *server);

/* Once they have stopped, for the jobs that closing adds. */
void workers_run_last_jobs(struct worker *self);
