/* What the handlers of the ioctls share. */
#pragma once

#include "fs/control/ioctl_request.h"
#include "fs/control/report.h"
#include "fs/fuse/waiting/call.h"
#include "fs/fuse/waiting/durable.h"
#include "fs/fuse/waiting/strict.h"
#include "fs/ops/rescued.h"

static inline int ioctl_reply(struct call *call, const void *data, size_t size)
{
    fuse_reply_ioctl(call->req, 0, data, size);
    return 0;
}

static inline int ioctl_reply_when_durable(struct call *call)
{
    durable_reply(call->worker, (struct durable_answer){call->req, DURABLE_IOCTL});
    return 0;
}

static inline struct audience ioctl_audience(const struct call *call)
{
    return (struct audience){call->server->fs,      call->op.caller.uid,
                             call_by_manager(call), strict_locks(call->server),
                             &call->op.caller,      call->node->view->named};
}

static inline struct asker ioctl_asker(const struct call *call)
{
    return (struct asker){call->op.caller, call_by_manager(call)};
}

/* Begins a transaction in the caller's name; inside `outer`, unless that is NULL. */
int ioctl_begin_view(struct call *call, struct view *outer, struct txn_options *options,
                     struct view **view);

/* Moves the call into the transaction that the request names. */
int ioctl_enter(struct call *call, uint64_t id);

/*
 * For long work: lets go of the mutex now and then, and allows breaths. -EINTR if the work is to
 * stop. `*turn_ends` starts as 0.
 */
int ioctl_give_turn(struct call *call, uint64_t *turn_ends);

/* PACTFS_IOC_COMMIT, PACTFS_IOC_ABORT and PACTFS_IOC_VACATE: commit_calls.c. */
int ioctl_commit(struct call *call, const struct ioctl_request *request);
int ioctl_abort_request(struct call *call, const struct ioctl_request *request);
int ioctl_vacate(struct call *call, const struct ioctl_request *request);

/* Each commits the transaction that the call is in, and answers once it is durable. */
int ioctl_commit_view(struct call *call, struct durable_answer answer);
int ioctl_commit_and_reply(struct call *call);

/* PACTFS_IOC_QUERY and PACTFS_IOC_READ: queries.c. */
int ioctl_query(struct call *call, const struct ioctl_request *request);
int ioctl_read_answer(struct call *call);

/* Makes the report the descriptor's answer, and replies. Takes it over. */
int ioctl_answer_with(struct call *call, struct report report);

/* PACTFS_IOC_GUARD: guard_calls.c. */
int ioctl_guard(struct call *call, const struct ioctl_request *request);

struct file_writer {
    uint64_t ino;
    pid_t pid;
};

typedef ARRAY(struct file_writer) writer_list;

/* The files that are open for writing in the view. */
int ioctl_list_writers(const struct server *server, const struct view *view, writer_list *writers);

/* -ETXTBSY, and an obstacle, if the view's commit would take one of those; by `merge`, if given. */
struct merge;
int ioctl_check_writers(struct view *view, const writer_list *writers, const struct merge *merge);

/* Both, for the call's transaction, if that has PACTFS_GUARD_CLOSED. */
int ioctl_check_own_writers(struct call *call);

/* PACTFS_IOC_HISTORY: history_calls.c. */
int ioctl_history(struct call *call, const struct ioctl_request *request);

/* Restoring a snapshot: restore_calls.c. The first is a whole transaction, the second a part of
 * one. */
int ioctl_restore_whole(struct call *call, const char *name);
int ioctl_restore(struct call *call, const struct ioctl_request *request);

/* PACTFS_IOC_SAVEPOINT, and the commit of the inner transaction that a call is in: nested_calls.c.
 */
int ioctl_savepoint(struct call *call, const struct ioctl_request *request);
int ioctl_commit_inner(struct call *call);

/* PACTFS_IOC_NAMED: named_calls.c. */
int ioctl_named(struct call *call, const struct ioctl_request *request);

/* Makes a step of the work in the named transaction's view that the call was made in, if any. */
int ioctl_save_named(struct call *call);
