/*
 * Errands: threads of the daemon that make system calls on its own mount, for the effects that
 * these have in the kernel and that no notice has.
 *
 * 1. Their requests are known by the thread, and never change anything: the errand answers them
 *    itself, or they only read, or they are refused.
 * 2. An errand has descriptors of its own, without the device. Otherwise a killed daemon would wait
 *    for ever for its own answer. So it must not reply, send notices, or start threads.
 * 3. Its paths never leave the filesystem.
 */
#pragma once

#include "fs/fuse/waiting/call.h"

/* From `serve`: the request is none that the errand expects. */
#define ERRAND_AS_USUAL 1

struct errand {
    /* In the new thread, with the mutex, which it lets go of for each system call. May free it. */
    void (*run)(struct errand *errand);
    /* In a worker, as a call's handler; or gives ERRAND_AS_USUAL. */
    int (*serve)(struct call *call);
    struct server *server;
    pid_t thread;           /* once it runs */
    int root;               /* of the mount, or -1; for `run` */
    bool hides_spare_names; /* for caches/spare_name.h */
};

struct errands *errands_create(void);

/* Takes over a descriptor of the mount's root. With -1 each errand opens the mount point. */
void errands_use_mount(struct server *server, int root);

/* Has all of them end, and starts no more. Returns that descriptor, to close without the mutex. */
int errands_end(struct server *server);
bool errands_have_ended(const struct server *server);

int errand_start(struct server *server, struct errand *errand);
bool errand_must_end(const struct errand *errand);

/* For errands, and for those who wait for them. Lets go of the mutex, and may return early. */
void errands_sleep(struct server *server, uint64_t until);
void errands_wake(struct server *server);

/* For errands: something that parked calls wait for has happened. */
void errand_stir(struct errand *errand);

/* Without the mutex. As openat(2), but it follows no link and enters no other mount. */
int errand_open(int dir, const char *path, int flags);
int errand_close(int fd);

/* For call.c: the errand behind a request, or NULL; and running a call of one. */
struct errand *errand_of_thread(const struct server *server, pid_t thread);
int errand_serve(struct call *call);
