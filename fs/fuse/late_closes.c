#include "fs/fuse/late_closes.h"

#include "fs/fuse/publish.h"

#define QUIET_ROUNDS 2

static bool is_combing(const struct late_closes *closes)
{
    return closes->finished < closes->begun;
}

/*
 * Asks for none of a file's cached bytes, which the kernel answers with a request. False if no file
 * is open for writing any more, or the kernel has gone.
 */
static bool send_marker(struct server *server)
{
    handle_answer_releases(server);
    list_each (handle, &server->handles, struct handle, link)
        if (handle->writer && handle->serial <= server->closes.newest_handle &&
            !fuse_lowlevel_notify_retrieve(server->session, node_id(server, handle->node), 0, 0,
                                           server))
            return true;
    return false;
}

static void begin_combing(struct server *server)
{
    struct late_closes *closes = &server->closes;
    closes->begun++;
    closes->newest_handle = server->handles_made;
    closes->suspected = closes->reads[0] || closes->reads[1];
    closes->background = closes->quiet_rounds = 0;
}

/* Begins the next round, once the marker and the reads of the one before are in. */
static void advance(struct server *server)
{
    struct late_closes *closes = &server->closes;
    while (closes->finished < closes->wanted && !closes->marker_out &&
           !closes->reads[(closes->round + 1) % 2]) {
        if (!is_combing(closes))
            begin_combing(server);
        closes->round++;
        closes->marker_out = closes->quiet_rounds++ < QUIET_ROUNDS && send_marker(server);
        if (!closes->marker_out) {
            closes->finished = closes->begun;
            server->stirred = true;
        }
    }
}

static void on_marker(fuse_req_t req, void *cookie, fuse_ino_t id, off_t offset,
                      struct fuse_bufvec *nothing)
{
    (void)id;
    (void)offset;
    (void)nothing;
    struct server *server = cookie;
    fuse_reply_none(req);
    server->closes.marker_out = false;
    advance(server);
}

void late_closes_register(struct fuse_lowlevel_ops *ops)
{
    ops->retrieve_reply = on_marker;
}

int late_closes_await(struct call *call)
{
    struct server *server = call->server;
    struct late_closes *closes = &server->closes;
    if (call->combing || !server->fs->sessions.count || !(closes->suspected || is_combing(closes)))
        return 0;
    call->combing = closes->wanted = closes->begun + 1;
    advance(server);
    return late_closes_have_come(call) ? 0 : call_wait(call, WAIT_FOR_CLOSES);
}

bool late_closes_have_come(const struct call *call)
{
    return call->server->closes.finished >= call->combing;
}

static void count_background(struct server *server)
{
    server->closes.suspected |= ++server->closes.background >= server->kernel.background_max;
}

unsigned *late_closes_read_begins(struct server *server, const struct handle *handle)
{
    struct late_closes *closes = &server->closes;
    count_background(server);
    if (!handle->writer || handle->direct)
        return NULL;
    closes->suspected = true;
    closes->reads[closes->round % 2]++;
    return &closes->reads[closes->round % 2];
}

void late_closes_read_ends(struct server *server, unsigned *reads)
{
    if (reads && --*reads == 0)
        advance(server);
}

void late_closes_note_release(struct server *server, const struct handle *handle)
{
    count_background(server);
    if (handle->serial <= server->closes.newest_handle)
        server->closes.quiet_rounds = 0;
}

void late_closes_note_lull(struct server *server)
{
    server->closes.suspected = false;
    server->closes.background = 0;
}
