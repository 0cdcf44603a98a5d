#include "fs/fuse/waiting/late_closes.h"

#include "fs/fuse/kernel/probe.h"
#include "fs/fuse/waiting/parking.h"

#define QUIET_ROUNDS 2

struct late_closes {
    bool suspected;      /* since the queue was last empty, or a barrier began */
    unsigned background; /* requests, in the same time */
    unsigned reads[2];   /* under way on writers' descriptors, by the round that they began in */

    uint64_t begun, finished, wanted; /* barriers */
    uint64_t newest_handle;           /* when this one began */
    unsigned round, quiet_rounds;
    bool marker_out;
};

struct late_closes *late_closes_create(void)
{
    return calloc(1, sizeof(struct late_closes));
}

static bool has_barrier(const struct late_closes *closes)
{
    return closes->finished < closes->begun;
}

/*
 * Asks for none of a file's cached bytes, which the kernel answers with a request. False if no file
 * is open for writing any more, or the kernel has gone.
 */
static bool send_marker(struct server *server)
{
    handles_answer_releases(server);
    for (struct handle *handle = NULL; (handle = handles_next(server, handle));)
        if (handle->writer && handle->serial <= server->late_closes->newest_handle &&
            !fuse_lowlevel_notify_retrieve(server->session, handle->node->id, 0, 0, server))
            return true;
    return false;
}

static void begin_barrier(struct server *server)
{
    struct late_closes *closes = server->late_closes;
    closes->begun++;
    closes->newest_handle = handles_newest_serial(server);
    closes->suspected = closes->reads[0] || closes->reads[1];
    closes->background = closes->quiet_rounds = 0;
}

/* Begins the next round, once the marker and the reads of the one before are in. */
static void advance(struct server *server)
{
    struct late_closes *closes = server->late_closes;
    while (closes->finished < closes->wanted && !closes->marker_out &&
           !closes->reads[(closes->round + 1) % 2]) {
        if (!has_barrier(closes))
            begin_barrier(server);
        closes->round++;
        closes->marker_out = closes->quiet_rounds++ < QUIET_ROUNDS && send_marker(server);
        if (!closes->marker_out) {
            closes->finished = closes->begun;
            parking_stir(server);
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
    server->late_closes->marker_out = false;
    advance(server);
}

void late_closes_register(struct fuse_lowlevel_ops *ops)
{
    ops->retrieve_reply = on_marker;
}

static bool have_come(const struct call *call)
{
    return call->server->late_closes->finished >= call->barrier;
}

static const struct wait for_closes = {have_come, .is_harmless = true};

int late_closes_await(struct call *call)
{
    struct server *server = call->server;
    struct late_closes *closes = server->late_closes;
    if (call->barrier || !server->fs->sessions.count || !(closes->suspected || has_barrier(closes)))
        return 0;
    call->barrier = closes->wanted = closes->begun + 1;
    advance(server);
    return have_come(call) ? 0 : call_wait(call, &for_closes);
}

static void count_background(struct server *server)
{
    server->late_closes->suspected |=
        ++server->late_closes->background >= server->kernel->background_max;
}

unsigned *late_closes_read_begins(struct server *server, const struct handle *handle)
{
    struct late_closes *closes = server->late_closes;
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
    if (handle->serial <= server->late_closes->newest_handle)
        server->late_closes->quiet_rounds = 0;
}

void late_closes_note_lull(struct server *server)
{
    server->late_closes->suspected = false;
    server->late_closes->background = 0;
}
