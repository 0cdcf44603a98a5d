#include "fs/fuse/server.h"

#include <malloc.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/signalfd.h>
#include <unistd.h>

#include "fs/fs.h"
#include "fs/fuse/caches/events.h"
#include "fs/fuse/caches/publish.h"
#include "fs/fuse/caches/removed_names.h"
#include "fs/fuse/caches/warm.h"
#include "fs/fuse/kernel/attachment.h"
#include "fs/fuse/kernel/probe.h"
#include "fs/fuse/kernel/process.h"
#include "fs/fuse/kernel/wire.h"
#include "fs/fuse/locks/deadlocks.h"
#include "fs/fuse/locks/ranges.h"
#include "fs/fuse/requests/requests.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/fuse/waiting/bystanders.h"
#include "fs/fuse/waiting/durable.h"
#include "fs/fuse/waiting/errand.h"
#include "fs/fuse/waiting/late_closes.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/fuse/waiting/rename_mutex.h"
#include "fs/fuse/waiting/retry.h"
#include "fs/fuse/waiting/strict.h"
#include "fs/named/named.h"
#include "fs/records/content.h"
#include "pager/syncer.h"

/* RELEASE is a background request, and must never queue behind others to keep its place. */
#define BACKGROUND_MAX 65535
#define DRAIN_PATIENCE SECOND
/* A program that was signalled too may yet open a file, to save its state. */
#define STOP_QUIET SECOND
#define STOP_CHECK_INTERVAL (20 * MILLISECOND)
#define STOP_CHECK_MICROSECONDS 500

static void on_init(void *context, struct fuse_conn_info *connection)
{
    (void)context;
    /*
     * No writeback cache: with it the kernel would keep a file's size across a commit. No
     * asynchronous direct I/O: most kernels leave what was read ahead meanwhile in their cache.
     * No EXPLICIT_INVAL_DATA: a thread that is late in applying a smaller size zeroes the rest of a
     * page, which by then may be a newer version's, and with that flag the page would stay.
     */
    unsigned wanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_DONT_MASK |
                      FUSE_CAP_IOCTL_DIR | FUSE_CAP_READDIRPLUS | FUSE_CAP_READDIRPLUS_AUTO |
                      FUSE_CAP_POSIX_ACL | FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_POSIX_LOCKS |
                      FUSE_CAP_FLOCK_LOCKS | FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_SPLICE_WRITE;
    connection->want = wanted & connection->capable;
    connection->max_read = WIRE_READ_BYTES_MAX;
    connection->max_write = IO_BYTES_MAX;
    connection->max_background = connection->congestion_threshold = BACKGROUND_MAX;
}

static void on_doomed(void *server, struct view *view)
{
    publish_retire_view(server, view, NULL, true);
}

static void on_wake(void *server, uint64_t when)
{
    alarm_set(server, when);
}

static int create_session(struct server *server)
{
    struct fuse_lowlevel_ops ops = {.init = on_init};
    name_calls_register(&ops);
    attr_calls_register(&ops);
    open_calls_register(&ops);
    data_calls_register(&ops);
    lock_calls_register(&ops);
    ioctl_calls_register(&ops);
    late_closes_register(&ops);

    char *source = NULL;
    char *options = NULL;
    struct fuse_args args = FUSE_ARGS_INIT(0, NULL);
    const char *given = server->options.mount_options;
    if (asprintf(&source, "fsname=%s", server->options.image) < 0)
        return -ENOMEM;
    char fixed[64];
    snprintf(fixed, sizeof(fixed), "subtype=pactfs,default_permissions,max_read=%u",
             (unsigned)WIRE_READ_BYTES_MAX);
    if (!fuse_opt_add_opt(&options, fixed) && !fuse_opt_add_opt_escaped(&options, source) &&
        (!given[0] || !fuse_opt_add_opt(&options, given)) && !fuse_opt_add_arg(&args, "pactfs") &&
        !fuse_opt_add_arg(&args, "-o") && !fuse_opt_add_arg(&args, options))
        server->session = fuse_session_new(&args, &ops, sizeof(ops), server);
    fuse_opt_free_args(&args);
    free(options);
    free(source);
    return server->session ? 0 : -EINVAL;
}

static uint64_t keep_time(struct server *server)
{
    uint64_t next = retry_expire(server, clock_now());
    uint64_t names = removed_names_expire(server->removed_names, clock_now());
    uint64_t stuck = publish_watch(server);
    next = MIN(next, MIN(names, stuck));
    uint64_t cooling = warm_expire(server, clock_now());
    uint64_t sweep = publish_sweep(server, clock_now());
    next = MIN(next, MIN(cooling, sweep));
    uint64_t timers = timers_run(server->fs, &server->options.timers);
    next = MIN(next, timers);
    uint64_t renames = rename_mutex_watch(server);
    uint64_t deadlocks = deadlocks_break(server);
    next = MIN(next, MIN(renames, deadlocks));
    uint64_t expiry = parking_expire(server);
    return MIN(next, expiry);
}

/* After a signal: programs that are being stopped too get the time to finish. */
struct stopping {
    uint64_t deadline; /* NEVER until then */
    uint64_t quiet_seq, quiet_since;
    bool interrupted;
};

static void take_signal(struct server *server, int signal_fd, struct stopping *stopping)
{
    struct signalfd_siginfo info;
    if (read(signal_fd, &info, sizeof(info)) != sizeof(info))
        return;
    bool at_once = (info.ssi_code == SI_QUEUE && info.ssi_int == SERVER_STOP_NOW) ||
                   (info.ssi_signo == SIGINT && stopping->interrupted);
    stopping->interrupted |= info.ssi_signo == SIGINT;
    if (at_once) {
        stopping->deadline = 0;
    } else if (stopping->deadline == NEVER) {
        stopping->quiet_since = clock_now();
        stopping->deadline = stopping->quiet_since + server->options.stop_timeout;
        logger_say(fs_logger(server->fs), LOG_INFO,
                   "stopping once writers have finished, or in %g s",
                   (double)server->options.stop_timeout / SECOND);
    }
}

/* A detached transaction has nobody who is about to end it. */
static bool has_writers(const struct fs *fs)
{
    list_each (view, &fs->views, struct view, link)
        if (view->txn && view->txn->state == TXN_ACTIVE && !view->detached &&
            txn_has_changes(view->txn))
            return true;
    return fs->sessions.count;
}

static bool may_stop(const struct fs *fs, struct stopping *stopping)
{
    if (stopping->deadline == NEVER)
        return false;
    uint64_t now = clock_now();
    if (stopping->quiet_seq != fs->store->seq || has_writers(fs)) {
        stopping->quiet_seq = fs->store->seq;
        stopping->quiet_since = now;
    }
    return now >= MIN(stopping->deadline, stopping->quiet_since + STOP_QUIET);
}

/* The kernel tells nobody of a remount. At a shutdown the power may go soon after. */
static void follow_remount(struct server *server, const struct attachment *attachment)
{
    bool is_news = attachment->read_only && !server->is_remounted_read_only;
    server->is_remounted_read_only = attachment->read_only;
    if (!is_news || !store_is_writable(server->fs->store))
        return;
    named_save_all(server->fs);
    fs_sync(server->fs);
}

/* The main thread's work, until it is time to stop or the kernel hangs up. */
static void supervise(struct server *server, struct attachment *attachment, int signal_fd)
{
    struct store *store = server->fs->store;
    struct stopping stopping = {.deadline = NEVER};
    store_lock(store);
    while (!workers_disconnected(server) && !may_stop(server->fs, &stopping)) {
        alarm_clear(server);
        uint64_t next = keep_time(server);
        bool is_held = attachment->detached && attachment->hold_fd >= 0;
        bool lets_go = is_held && !server->fs->sessions.count;
        if (is_held || stopping.deadline != NEVER)
            next = MIN(next, clock_now() + STOP_CHECK_INTERVAL);
        int alarm_fd = alarm_expect(server, next);
        int copy = attachment->detached ? errands_end(server) : -1;
        store_unlock(store);
        if (copy >= 0)
            close(copy);
        if (lets_go)
            attachment_let_go(attachment);
        struct pollfd fds[] = {
            {signal_fd, POLLIN}, {attachment->table_fd, POLLPRI}, {alarm_fd, POLLIN}};
        uint64_t wait = divide_up(next - MIN(next, clock_now()), MILLISECOND);
        poll(fds, COUNT_OF(fds), next == NEVER ? -1 : (int)MIN(wait, INT_MAX));
        if (fds[1].revents)
            attachment_check(attachment);
        store_lock(store);
        follow_remount(server, attachment);
        if (fds[0].revents)
            take_signal(server, signal_fd, &stopping);
    }
    store_unlock(store);
}

static void wait_until(struct server *server, bool (*test)(const struct server *server),
                       uint64_t deadline)
{
    while (!test(server) && clock_now() < deadline) {
        store_unlock(server->fs->store);
        usleep(STOP_CHECK_MICROSECONDS);
        store_lock(server->fs->store);
    }
}

/*
 * Files that were closed commit first. Workers that wait for the kernel need it served to the end.
 */
static void wind_down(struct server *server)
{
    store_lock(server->fs->store);
    wait_until(server, workers_are_drained, clock_now() + DRAIN_PATIENCE);
    server->phase = PHASE_REFUSING;
    int copy = errands_end(server);
    parking_fail_all(server, -ENOTCONN);
    wait_until(server, workers_are_quiet, NEVER);
    wait_until(server, errands_have_ended, NEVER);
    store_unlock(server->fs->store);
    if (copy >= 0)
        close(copy);
}

static void close_handles(struct server *server, bool commit)
{
    struct worker self = {.server = server};
    store_lock(server->fs->store);
    server->phase = commit ? PHASE_SERVING : PHASE_REFUSING;
    for (struct handle *handle; (handle = handles_next(server, NULL));)
        handle_close(&self, handle);
    handles_answer_releases(server);
    warm_expire(server, NEVER);
    publish_sweep(server, NEVER);
    workers_run_last_jobs(&self);
    server->fs->client = (struct fs_client){0};
    retry_expire(server, NEVER);
    removed_names_expire(server->removed_names, NEVER);
    nodes_stop(server);
    strict_stop(server);
    events_stop(server);
    ranges_stop(server);
    deadlocks_stop(server);
    store_unlock(server->fs->store);
}

/* Returns once the mount has answered requests. */
static void touch_mount(struct server *server)
{
    int root = open(server->options.mountpoint, O_PATH | O_CLOEXEC);
    /* This also caches .pactfs, which can then be followed while a change has the root locked. */
    kernel_probe(server, root);
    close(root);
}

static int serve(struct server *server, int signal_fd)
{
    struct attachment attachment;
    attachment_start(&attachment, server);
    int err = wire_install(server);
    if (!err && !server->fs->store->options.read_only)
        err = syncer_start(server->fs->store, server->options.commit_interval);
    if (!err)
        err = nodes_start(server);
    if (err) {
        attachment_end(&attachment, server);
        return err;
    }
    server->fs->client = (struct fs_client){server,           node_in_use, on_doomed,
                                            warm_note_commit, on_wake,     workers_step_aside};
    errands_use_mount(server, attachment_copy_mount(server));
    err = workers_start(server);
    if (!err) {
        touch_mount(server);
        attachment_watch(&attachment, server);
        if (server->options.ready)
            server->options.ready(server->options.context);
        supervise(server, &attachment, signal_fd);
        wind_down(server);
    }
    workers_stop(server);
    bool commit = workers_disconnected(server) && server->fs->sessions.count &&
                  attachment_ended_in_order(&attachment);
    /* From here on nothing that is sent to the kernel can block. */
    attachment_end(&attachment, server);
    close_handles(server, commit);
    return err;
}

/*
 * The threads allocate under one mutex, so they can share one arena. The others would grow by a
 * system call for each page.
 */
static void tune_allocator(void)
{
    mallopt(M_ARENA_MAX, 1);
    mallopt(M_TOP_PAD, MIB);
    mallopt(M_MXFAST, 0); /* or the blocks that a large commit frees are all merged at one go */
}

static bool create_parts(struct server *server)
{
    return (server->kernel = kernel_create()) && (server->wire = wire_create()) &&
           (server->nodes = nodes_create()) && (server->handles = handles_create()) &&
           (server->alarm = alarm_create()) && (server->workers = workers_create()) &&
           (server->parking = parking_create()) && (server->retries = retries_create()) &&
           (server->rename_mutex = rename_mutex_create()) &&
           (server->late_closes = late_closes_create()) && (server->durable = durable_create()) &&
           (server->strict = strict_create()) && (server->publications = publications_create()) &&
           (server->removed_names = removed_names_create()) &&
           (server->errands = errands_create()) && (server->bystanders = bystanders_create()) &&
           (server->events = events_create()) && (server->warm = warm_create()) &&
           (server->ranges = ranges_create()) && (server->deadlocks = deadlocks_create());
}

static void free_parts(struct server *server)
{
    if (server->wire)
        wire_remove(server);
    alarm_free(server->alarm);
    free(server->kernel);
    free(server->wire);
    free(server->nodes);
    free(server->handles);
    free(server->workers);
    free(server->parking);
    free(server->retries);
    free(server->rename_mutex);
    free(server->late_closes);
    free(server->durable);
    free(server->strict);
    free(server->publications);
    free(server->removed_names);
    free(server->errands);
    free(server->bystanders);
    free(server->events);
    free(server->warm);
    free(server->ranges);
    free(server->deadlocks);
}

int server_run(struct fs *fs, const struct server_options *options, struct problem *problem)
{
    struct server server = {
        .fs = fs,
        .options = *options,
        .owner = getuid(),
        .group = getgid(),
    };
    clock_gettime(CLOCK_REALTIME, &server.started);
    tune_allocator();

    /* They stay blocked, so that one more cannot cut the closing of the image short. */
    sigset_t stops;
    sigemptyset(&stops);
    sigaddset(&stops, SIGTERM);
    sigaddset(&stops, SIGINT);
    sigaddset(&stops, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &stops, NULL);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    int signal_fd = signalfd(-1, &stops, SFD_CLOEXEC);

    int err = signal_fd < 0 || !create_parts(&server) ? -errno : create_session(&server);
    if (!err && fuse_session_mount(server.session, options->mountpoint))
        err = problem_set(problem, -EPERM, "FUSE refused the mount");
    else if (err || (err = serve(&server, signal_fd)))
        problem_set(problem, err, "cannot start the daemon: %s", strerror(-err));
    if (server.session) {
        fuse_session_unmount(server.session);
        fuse_session_destroy(server.session);
    }
    free_parts(&server);
    close(signal_fd);
    return err;
}
