#include <malloc.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <sys/inotify.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "fs/content.h"
#include "fs/fuse/detour.h"
#include "fs/fuse/publish.h"
#include "fs/fuse/strict.h"
#include "fs/fuse/wire.h"
#include "fs/pactfs_ioctl.h"
#include "fs/session.h"
#include "pager/syncer.h"

/* RELEASE is a background request, and must never queue behind others to keep its place. */
#define BACKGROUND_MAX 65535
#define READ_AHEAD_KIB 1024
#define DRAIN_PATIENCE SECOND
#define UNMOUNT_PATIENCE_MILLISECONDS 5000
#define STOP_CHECK_MICROSECONDS 500

static void on_init(void *context, struct fuse_conn_info *connection)
{
    (void)context;
    /* No writeback cache: with it the kernel would keep a file's size across a commit. */
    unsigned wanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_DONT_MASK |
                      FUSE_CAP_IOCTL_DIR | FUSE_CAP_READDIRPLUS | FUSE_CAP_READDIRPLUS_AUTO |
                      FUSE_CAP_ASYNC_DIO | FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_POSIX_ACL |
                      FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_EXPLICIT_INVAL_DATA;
    connection->want = wanted & connection->capable;
    connection->max_read = WIRE_READ_BYTES_MAX;
    connection->max_write = IO_BYTES_MAX;
    connection->max_background = connection->congestion_threshold = BACKGROUND_MAX;
}

static void on_doomed(void *server, struct view *view)
{
    publish_retire_view(server, view, NULL, true);
}

void server_set_alarm(struct server *server, uint64_t when)
{
    if (when < server->alarm_at) {
        server->alarm_at = 0;
        eventfd_write(server->alarm_fd, 1);
    }
}

static int create_session(struct server *server)
{
    struct fuse_lowlevel_ops ops = {.init = on_init};
    name_calls_register(&ops);
    attr_calls_register(&ops);
    open_calls_register(&ops);
    data_calls_register(&ops);
    ioctl_calls_register(&ops);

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
    uint64_t next = publish_watch(server);
    uint64_t sweep = publish_sweep(server, clock_now());
    next = MIN(next, sweep);
    uint64_t age = server->options.max_session;
    if (age && server->fs->sessions.count) {
        uint64_t due = session_commit_old(server->fs, age);
        next = MIN(next, MIN(due, clock_now() + age));
    }
    uint64_t expiry = call_expire_parked(server);
    return MIN(next, expiry);
}

/* The main thread's work, until a signal comes or the kernel hangs up. */
static void supervise(struct server *server, int signal_fd)
{
    struct store *store = server->fs->store;
    struct pollfd fds[] = {{signal_fd, POLLIN}, {server->alarm_fd, POLLIN}};
    store_lock(store);
    while (!server->workers.disconnected && !fds[0].revents) {
        uint64_t next = server->alarm_at = keep_time(server);
        store_unlock(store);
        uint64_t wait = divide_up(next - MIN(next, clock_now()), MILLISECOND);
        poll(fds, COUNT_OF(fds), next == NEVER ? -1 : (int)MIN(wait, INT_MAX));
        eventfd_t count;
        eventfd_read(server->alarm_fd, &count);
        store_lock(store);
    }
    store_unlock(store);
}

static bool is_drained(struct server *server)
{
    struct pollfd device = {server->workers.device_fd, POLLIN};
    return server->workers.disconnected || (!server->workers.leader && !poll(&device, 1, 0));
}

static bool is_quiet(struct server *server)
{
    return !server->workers.away && list_empty(&server->workers.jobs) && !server->durable.count;
}

static void wait_until(struct server *server, bool (*test)(struct server *server),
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
    wait_until(server, is_drained, clock_now() + DRAIN_PATIENCE);
    server->phase = PHASE_REFUSING;
    call_fail_parked(server, -ENOTCONN);
    wait_until(server, is_quiet, NEVER);
    store_unlock(server->fs->store);
}

/*
 * Unmounting discards the RELEASEs that are still queued. All files were closed by then, so their
 * sessions must commit; but not if the connection was cut with files still open. Only a real
 * unmount gives inotify an event.
 */
static bool was_unmounted(const struct server *server, int watch_fd)
{
    struct pollfd watch = {watch_fd, POLLIN};
    return server->workers.disconnected && server->fs->sessions.count &&
           (watch_fd < 0 || poll(&watch, 1, UNMOUNT_PATIENCE_MILLISECONDS) > 0);
}

static void close_handles(struct server *server, bool commit)
{
    struct worker self = {.server = server};
    store_lock(server->fs->store);
    server->phase = commit ? PHASE_SERVING : PHASE_REFUSING;
    list_each (handle, &server->handles, struct handle, link)
        handle_close(&self, handle);
    handle_answer_releases(server);
    publish_sweep(server, NEVER);
    struct job *job;
    while ((job = list_first(&server->workers.jobs, struct job, link))) {
        list_remove(&job->link);
        job->run(job, &self);
    }
    server->fs->client = (struct fs_client){0};
    detour_forget_all(server);
    nodes_stop(server);
    strict_stop(server);
    store_unlock(server->fs->store);
}

/* Returns once the mount has answered a request. Gives an inotify descriptor, or -1. */
static int touch_mount(const struct server *server)
{
    int root = open(server->options.mountpoint, O_PATH | O_CLOEXEC);
    /* A cached name can be followed even while a change that waits has the root locked. */
    faccessat(root, PACTFS_CONTROL_DIR, F_OK, 0);
    close(root);
    int fd = inotify_init1(IN_CLOEXEC);
    if (fd >= 0 && inotify_add_watch(fd, server->options.mountpoint, IN_DELETE_SELF) < 0) {
        close(fd);
        return -1;
    }
    return fd;
}

/* Asks no daemon. 0 if the path leads nowhere. */
static dev_t device_at(const char *path)
{
    struct statx st;
    return statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, 0, &st)
               ? 0
               : makedev(st.stx_dev_major, st.stx_dev_minor);
}

/*
 * While the connection lives, libfuse unmounts whatever is at the path; after a lazy unmount that
 * is somebody else's. A descriptor with no connection cuts ours, and makes libfuse leave it alone.
 */
static void unmount(struct server *server)
{
    dev_t found = device_at(server->options.mountpoint);
    int fd = fuse_session_fd(server->session);
    int unconnected =
        fd >= 0 && found && found != server->device ? open("/dev/fuse", O_RDWR | O_CLOEXEC) : -1;
    if (unconnected >= 0) {
        dup3(unconnected, fd, O_CLOEXEC);
        close(unconnected);
    }
    fuse_session_unmount(server->session);
}

/* INIT can only lower the kernel's 128 KiB. This takes root, and reading works without it. */
static void widen_read_ahead(const struct server *server)
{
    char path[64];
    snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u/read_ahead_kb", major(server->device),
             minor(server->device));
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd >= 0) {
        dprintf(fd, "%d", READ_AHEAD_KIB);
        close(fd);
    }
}

static int serve(struct server *server, int signal_fd)
{
    server->device = device_at(server->options.mountpoint);
    int err = wire_install(server);
    if (!err && !server->fs->store->options.read_only)
        err = syncer_start(server->fs->store, server->options.commit_interval);
    if (!err)
        err = nodes_start(server);
    if (err)
        return err;
    server->fs->client = (struct fs_client){server, node_in_use, on_doomed};
    int watch_fd = -1;
    err = workers_start(server);
    if (!err) {
        watch_fd = touch_mount(server);
        widen_read_ahead(server);
        if (server->options.ready)
            server->options.ready(server->options.context);
        supervise(server, signal_fd);
        wind_down(server);
    }
    workers_stop(server);
    bool commit = was_unmounted(server, watch_fd);
    /* From here on nothing that is sent to the kernel can block. */
    unmount(server);
    close_handles(server, commit);
    if (watch_fd >= 0)
        close(watch_fd);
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
}

int server_run(struct fs *fs, const struct server_options *options, struct problem *problem)
{
    struct server server = {
        .fs = fs,
        .options = *options,
        .owner = getuid(),
        .group = getgid(),
        .wire = {.pipe = {-1, -1}},
        .alarm_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
    };
    clock_gettime(CLOCK_REALTIME, &server.started);
    list_init(&server.handles);
    list_init(&server.mappable);
    list_init(&server.parked);
    list_init(&server.detours);
    durable_init(&server.durable);
    list_init(&server.publications);
    strict_start(&server);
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

    int err = signal_fd < 0 || server.alarm_fd < 0 ? -errno : create_session(&server);
    if (!err && fuse_session_mount(server.session, options->mountpoint))
        err = problem_set(problem, -EPERM, "FUSE refused the mount");
    else if (err || (err = serve(&server, signal_fd)))
        problem_set(problem, err, "cannot start the daemon: %s", strerror(-err));
    if (server.session) {
        fuse_session_unmount(server.session);
        fuse_session_destroy(server.session);
    }
    wire_remove(&server);
    close(signal_fd);
    close(server.alarm_fd);
    return err;
}
