#include "fs/fuse/waiting/errand.h"

#include <linux/fuse.h>
#include <linux/openat2.h>
#include <sched.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "fs/fuse/kernel/probe.h"
#include "fs/fuse/kernel/wire.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/fuse/waiting/parking.h"

struct errands {
    struct list running;
    unsigned count; /* those, and the ones that are starting */
    int root;
    bool ending;
    pthread_cond_t wake;
};

struct runner {
    struct list link;
    pid_t thread;
    struct errand *errand;
};

struct errands *errands_create(void)
{
    struct errands *errands = calloc(1, sizeof(*errands));
    if (errands) {
        list_init(&errands->running);
        errands->root = -1;
        clock_cond_init(&errands->wake);
    }
    return errands;
}

void errands_use_mount(struct server *server, int root)
{
    server->errands->root = root;
}

int errands_end(struct server *server)
{
    struct errands *errands = server->errands;
    int root = errands->root;
    errands->root = -1;
    errands->ending = true;
    errands_wake(server);
    return root;
}

bool errands_have_ended(const struct server *server)
{
    return !server->errands->count;
}

/* Something else may have been mounted over it. */
static int open_mount_point(const struct server *server)
{
    struct statx st;
    int fd = (int)syscall(SYS_openat, AT_FDCWD, server->options.mountpoint, O_PATH | O_CLOEXEC);
    if (fd >= 0 && !statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &st) &&
        makedev(st.stx_dev_major, st.stx_dev_minor) == server->kernel->device)
        return fd;
    if (fd >= 0)
        errand_close(fd);
    return -1;
}

static void *run_errand(void *argument)
{
    struct errand *errand = argument;
    struct server *server = errand->server;
    struct errands *errands = server->errands;
    struct store *store = server->fs->store;
    struct runner runner = {.thread = gettid(), .errand = errand};
    store_lock(store);
    errand->thread = runner.thread;
    list_insert(&errands->running, &runner.link);
    /* The number stays taken, in case something is written to it by mistake. */
    bool is_apart = !errands->ending && !unshare(CLONE_FILES) &&
                    syscall(SYS_dup3, STDIN_FILENO, fuse_session_fd(server->session), 0) >= 0;
    int root = is_apart ? errands->root : -1;
    if (is_apart && root < 0) {
        store_unlock(store);
        root = open_mount_point(server);
        store_lock(store);
    }
    errand->root = root;
    errand->run(errand);
    list_remove(&runner.link);
    errands->count--;
    errands_wake(server);
    store_unlock(store);
    return NULL;
}

int errand_start(struct server *server, struct errand *errand)
{
    pthread_t thread;
    errand->server = server;
    int err =
        server->errands->ending ? ENOTCONN : pthread_create(&thread, NULL, run_errand, errand);
    if (err)
        return -err;
    pthread_detach(thread);
    server->errands->count++;
    return 0;
}

bool errand_must_end(const struct errand *errand)
{
    return errand->root < 0 || errand->server->errands->ending;
}

void errands_sleep(struct server *server, uint64_t until)
{
    store_wait(server->fs->store, &server->errands->wake, until);
}

void errands_wake(struct server *server)
{
    pthread_cond_broadcast(&server->errands->wake);
}

void errand_stir(struct errand *errand)
{
    parking_stir(errand->server);
    alarm_set(errand->server, 0);
}

int errand_open(int dir, const char *path, int flags)
{
    struct open_how how = {
        .flags = (unsigned)flags | O_NOFOLLOW | O_CLOEXEC,
        .resolve = RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS | RESOLVE_NO_XDEV,
    };
    return (int)syscall(SYS_openat2, dir, path, &how, sizeof(how));
}

/* Not close(3): ThreadSanitizer takes all threads to have the same descriptors. */
int errand_close(int fd)
{
    return (int)syscall(SYS_close, fd);
}

struct errand *errand_of_thread(const struct server *server, pid_t thread)
{
    list_each (runner, &server->errands->running, struct runner, link)
        if (runner->thread == thread)
            return runner->errand;
    return NULL;
}

/* Whatever the flags say, the daemon takes it for reading. */
static int open_in_name_only(struct call *call)
{
    struct handle *handle = handle_create(call->server, call->node, O_RDONLY);
    if (!handle)
        return -ENOMEM;
    handle->by_errand = true;
    call->node->errand_opens++;
    struct fuse_file_info info = {.fh = (uintptr_t)handle, .keep_cache = true, .noflush = true};
    if (fuse_reply_open(call->req, &info)) {
        handle_unlist(handle);
        handle_free(call->server, handle);
    }
    return 0;
}

int errand_serve(struct call *call)
{
    int err = call->errand->serve(call);
    if (err != ERRAND_AS_USUAL)
        return err;
    switch (call->opcode) {
    case FUSE_LOOKUP:
    case FUSE_GETATTR:
    case WIRE_STATX:
    case FUSE_GETXATTR:
        return call->handler(call);
    case FUSE_OPEN:
        return open_in_name_only(call);
    default:
        return -EPERM;
    }
}
