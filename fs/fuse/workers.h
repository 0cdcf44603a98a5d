/*
 * The threads that serve requests.
 *
 * 1. One worker at a time, the leader, reads requests, and it runs each before reading the next.
 *    So they take effect in the kernel's order: a RELEASE, which nobody waits for, still comes
 *    before whatever was asked after close() returned.
 * 2. A worker steps aside before it blocks on the disk or on the kernel. Another takes over only
 *    if a request arrives meanwhile, so a lone client never pays for waking a second thread.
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
    uint8_t *scratch; /* READ_BUFFER_BYTES for building a reply */
};

/* Work for whichever worker is free next, ahead of new requests. */
struct job {
    struct list link;
    void (*run)(struct job *job, struct worker *worker);
};

struct workers {
    struct list all, jobs;
    struct worker *leader; /* or NULL */
    unsigned idle, away;
    unsigned processors;
    int device_fd, epoll_fd, job_fd, stop_fd;
    bool watched;      /* the device is in the epoll set */
    bool armed;        /* a request will wake an idle worker */
    bool disconnected; /* the kernel has ended the connection */
    bool stopping;
    bool awaits_drain; /* there is work for when no request is queued */
    uint64_t requests;
    /* The leader's own, and used without the mutex: */
    uint64_t next_offer; /* of its processor to others, while it polls */
    unsigned misses;     /* recent polls that found nothing */
    unsigned rest;       /* how many more times to sleep at once, without polling */
};

/* Call these two without the mutex. Stopping runs the jobs that are left. */
int workers_start(struct server *server);
void workers_stop(struct server *server);

void workers_add_job(struct server *server, struct job *job);

/* For those who are not workers, after adding jobs. */
void workers_nudge(struct server *server);

void worker_step_aside(struct worker *worker);

/* Takes the lead again if it is free. Before a reply, that spares the next request a waking. */
void worker_return(struct worker *worker);
