/* The requests of flock(2) and of fcntl(2)'s locks. */
#include <sys/file.h>

#include "fs/fuse/locks/file_locks.h"
#include "fs/fuse/requests/reply.h"
#include "fs/fuse/requests/requests.h"

static int change(struct call *call)
{
    return reply_status(call, file_locks_change(call));
}

static int test(struct call *call)
{
    struct flock found;
    int err = file_locks_test(call, &found);
    if (!err)
        fuse_reply_lock(call->req, &found);
    return err;
}

static void run(struct call *call, const struct fuse_file_info *info, const struct flock *lock)
{
    call->handle = handle_of(info);
    call->lock.first = lock->l_start;
    call->lock.last = lock->l_len ? lock->l_start + (lock->l_len - 1) : INT64_MAX;
    call->lock.owner = info->lock_owner;
    call->lock.pid = lock->l_pid;
    call->lock.type = lock->l_type;
    call_run(call);
}

static void on_getlk(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info, struct flock *lock)
{
    struct call call = call_on(req, id, test);
    run(&call, info, lock);
}

static void on_setlk(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info, struct flock *lock,
                     int waits)
{
    struct call call = call_on(req, id, change);
    call.lock.waits = waits && lock->l_type != F_UNLCK;
    run(&call, info, lock);
}

static void on_flock(fuse_req_t req, fuse_ino_t id, struct fuse_file_info *info, int operation)
{
    struct call call = call_on(req, id, change);
    struct flock lock = {.l_type = F_UNLCK, .l_pid = call.op.caller.pid};
    if (!(operation & LOCK_UN))
        lock.l_type = operation & LOCK_EX ? F_WRLCK : F_RDLCK;
    call.lock.is_flock = true;
    call.lock.waits = !(operation & (LOCK_NB | LOCK_UN));
    run(&call, info, &lock);
}

void lock_calls_register(struct fuse_lowlevel_ops *ops)
{
    ops->getlk = on_getlk;
    ops->setlk = on_setlk;
    ops->flock = on_flock;
}
