#include "fs/fuse/requests/batch_calls.h"

#include "fs/control/batch_request.h"
#include "fs/fuse/requests/ioctl.h"
#include "fs/fuse/requests/requests.h"
#include "fs/fuse/waiting/late_closes.h"
#include "fs/history/history.h"

static void abandon(struct call *call)
{
    ioctl_abort(call->server, call->held);
}

/* A set-id program that was handed the descriptor must not lend its rights to what it prints. */
static bool is_by_opener(const struct call *call)
{
    return !call->cannot_fail && call->op.caller.uid == call->handle->batch.uid &&
           call->op.caller.gid == call->handle->batch.gid;
}

static int begin(struct call *call)
{
    struct batch_request request;
    struct view *view;
    int err = is_by_opener(call) ? late_closes_await(call) : -EPERM;
    if (!err)
        err = batch_request_decode(call->data, call->size, &request);
    if (!err)
        err = ioctl_begin_view(call, NULL, &(struct txn_options){.label = "pactfs_apply"}, &view);
    if (err)
        return err;
    if (request.recorded)
        history_enrol(view, NULL);
    call->op.view = call->held = view;
    call->op.caller.umask = 0;
    call->abandon = abandon;
    call->offset = request.first;
    call->other_offset = 0;
    return 0;
}

/* The call's two offsets are those of the next step, in bytes and in steps. */
int batch_calls_write(struct call *call)
{
    uint64_t turn_ends = 0;
    struct batch_trail trail = {0};
    call->handle->batch.failed = 0;
    int err = call->held ? 0 : begin(call);
    while (!err && call->offset < call->size) {
        struct batch_step step;
        size_t next = call->offset;
        if (!(err = batch_request_next(call->data, call->size, &next, &step)) &&
            !(err = batch_run_step(&call->op, &step, &trail))) {
            call->offset = next;
            call->other_offset++;
            err = ioctl_give_turn(call, &turn_ends);
        }
    }
    if (call->held)
        call->handle->batch.failed = (uint32_t)call->other_offset;
    return err ? err
               : ioctl_commit_view(call,
                                   (struct durable_answer){call->req, DURABLE_WRITE, call->size});
}

int batch_calls_read(struct call *call)
{
    const uint32_t *failed = &call->handle->batch.failed;
    fuse_reply_buf(call->req, (const char *)failed,
                   call->offset ? 0 : MIN(call->size, sizeof(*failed)));
    return 0;
}
