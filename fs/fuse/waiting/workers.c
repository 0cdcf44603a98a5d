#include "fs/fuse/waiting/workers.h"

#include <poll.h>
#include <sched.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/sysinfo.h>
#include <unistd.h>

#include "fs/fuse/kernel/wire.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/fuse/waiting/backlog.h"
#include "fs/fuse/waiting/bystanders.h"
#include "fs/fuse/waiting/durable.h"
#include "fs/fuse/waiting/late_closes.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/ops/file.h"

#define REQUEST_BYTES (IO_BYTES_MAX + PAGE_BYTES)
/* After each poll that finds nothing, sleep at once twice as many times, up to 2 to this power. */
#define MISSES_MAX 6
#define OFFER_TAKEN_AFTER (4 * MICROSECOND)
#define OFFER_INTERVAL (50 * MICROSECOND)
#define SLOW_READ (200 * MICROSECOND)
#define SLOW_READ_PER_BYTE 1 /* nanoseconds */
#define COLD_READS 64
#define COLD_READERS_MAX 8
#define BACKLOG_CHECK_MILLISECONDS 1

struct workers {
    struct list all, jobs;
    struct worker *leader;    /* or NULL */
    struct worker *displaced; /* a leader that has given way only to take a breath; or NULL */
    unsigned idle, away;
    unsigned processors;
    int device_fd, epoll_fd, job_fd, stop_fd;
    bool watched;      /* the device is in the epoll set */
    bool armed;        /* a request will wake an idle worker */
    bool disconnected; /* the kernel has ended the connection */
    bool stopping;
    bool awaits_drain;   /* there is work for when no request is queued */
    unsigned cold_reads; /* how many more reads to expect to wait for the disk */
    uint64_t requests;
    /* The leader's own, and used without the mutex: */
    uint64_t next_offer; /* of its processor to others, while it polls */
    unsigned misses;     /* recent polls that found nothing */
    unsigned rest;       /* how many more times to sleep at once, without polling */
    struct backlog backlog;
};

struct workers *workers_create(void)
{
    struct workers *workers = calloc(1, sizeof(*workers));
    if (workers) {
        list_init(&workers->all);
        list_init(&workers->jobs);
        workers->processors = (unsigned)get_nprocs();
    }
    return workers;
}

static struct store *store_of(const struct worker *worker)
{
    return worker->server->fs->store;
}

/* `armed` may be true still for an event that is on its way, so this is never skipped. */
static void arm(struct workers *workers)
{
    struct epoll_event event = {.events = EPOLLIN | EPOLLONESHOT, .data.fd = workers->device_fd};
    workers->armed = !epoll_ctl(workers->epoll_fd, workers->watched ? EPOLL_CTL_MOD : EPOLL_CTL_ADD,
                                workers->device_fd, &event);
    workers->watched |= workers->armed;
    if (!workers->armed) /* the kernel is short of memory: somebody must look without being told */
        eventfd_write(workers->job_fd, 1);
}

/* Asking for no events would not do: the device wakes its watchers without saying for which. */
static void disarm(struct workers *workers)
{
    if (!workers->armed)
        return;
    epoll_ctl(workers->epoll_fd, EPOLL_CTL_DEL, workers->device_fd, NULL);
    workers->armed = workers->watched = false;
}

/* A yield delays the next request, so while nobody takes the offer it is made only now and then. */
static void offer_processor(struct workers *workers)
{
    uint64_t began = clock_now();
    if (began < workers->next_offer)
        return;
    sched_yield();
    uint64_t ended = clock_now();
    workers->next_offer = ended - began < OFFER_TAKEN_AFTER ? ended + OFFER_INTERVAL : 0;
}

/*
 * Waking an idle processor costs more than serving a request, so look for the next one for a
 * while. Yielding leaves the processor to anyone who has a better use for it.
 */
static ssize_t receive(struct worker *worker, bool may_poll)
{
    struct workers *workers = worker->server->workers;
    ssize_t size = read(workers->device_fd, worker->request, REQUEST_BYTES);
    if (size >= 0 || errno != EAGAIN || !may_poll)
        return size < 0 ? -errno : size;
    if (workers->rest) {
        workers->rest--;
        return -EAGAIN;
    }
    for (uint64_t until = clock_now() + worker->server->options.poll; clock_now() < until;) {
        offer_processor(workers);
        size = read(workers->device_fd, worker->request, REQUEST_BYTES);
        if (size >= 0 || errno != EAGAIN) {
            workers->misses = 0;
            return size < 0 ? -errno : size;
        }
    }
    workers->rest = (1U << workers->misses) - 1;
    workers->misses += workers->misses < MISSES_MAX;
    return -EAGAIN;
}

static void stop_holding_back(struct worker *worker)
{
    if (worker->server->workers->displaced == worker)
        worker->server->workers->displaced = NULL;
}

static bool is_held_back(const struct server *server)
{
    return server->fs->store->breaths.is_taken || server->workers->displaced;
}

static void come_back(struct worker *worker)
{
    stop_holding_back(worker);
    breath_forbid(store_of(worker));
    worker->server->workers->away -= worker->away;
    worker->away = false;
    parking_wake(worker->server);
    durable_tend(worker->server, worker->server->workers->disconnected);
}

static bool run_job(struct worker *worker)
{
    struct job *job = list_first(&worker->server->workers->jobs, struct job, link);
    if (!job)
        return false;
    list_remove(&job->link);
    job->run(job, worker);
    come_back(worker);
    return true;
}

static void run_request(struct worker *worker, size_t size)
{
    struct server *server = worker->server;
    server->workers->requests++;
    worker->opcode = wire_translate(worker->request);
    fuse_session_process_buf(server->session,
                             &(struct fuse_buf){.size = size, .mem = worker->request});
}

static void dispatch(struct worker *worker, size_t size)
{
    struct server *server = worker->server;
    bool is_ahead = is_held_back(server) || !backlog_is_empty(&server->workers->backlog);
    if (is_ahead && !bystanders_admit(server, worker->request)) {
        backlog_add(&server->workers->backlog, worker->request, size);
        return;
    }
    run_request(worker, size);
    if (!server->fs->store->breaths.is_taken)
        come_back(worker);
}

/* A long backlog is long work too, so newcomers get every other turn. */
static void work_off_backlog(struct worker *worker)
{
    struct workers *workers = worker->server->workers;
    run_request(worker, backlog_take(&workers->backlog, worker->request));
    come_back(worker);
}

/* While there is a backlog, or may come to be, the leader neither sleeps nor finds a lull. */
static void lead_past_long_work(struct worker *worker)
{
    struct server *server = worker->server;
    struct workers *workers = server->workers;
    if (!is_held_back(server)) {
        work_off_backlog(worker);
        if (workers->leader != worker)
            return;
    }
    bool may_read = backlog_has_room(&workers->backlog, REQUEST_BYTES);
    int patience = is_held_back(server) ? BACKLOG_CHECK_MILLISECONDS : 0;
    store_unlock(store_of(worker));
    poll(&(struct pollfd){may_read ? workers->device_fd : -1, POLLIN}, 1, patience);
    ssize_t size = may_read ? receive(worker, false) : -EAGAIN;
    store_visit(store_of(worker));
    if (size > 0)
        dispatch(worker, (size_t)size);
}

/*
 * No request is queued. Returns whether there was anything to do. The releases come first, since
 * the kernel sends a file's FORGET only after the answer. `alone`: no other worker can have
 * answered anything since the queue was looked at.
 */
static bool use_lull(struct server *server, bool alone)
{
    if (alone && !handles_owe_answers(server))
        late_closes_note_lull(server);
    if (handles_owe_answers(server)) {
        handles_answer_releases(server);
    } else if (server->workers->awaits_drain) {
        server->workers->awaits_drain = false;
        parking_wake_drained(server);
    } else {
        return durable_tend(server, true);
    }
    return true;
}

/* Returns true if it ran out of requests, false if it stepped aside. */
static bool lead(struct worker *worker)
{
    struct server *server = worker->server;
    struct workers *workers = server->workers;
    while (workers->leader == worker && !workers->stopping) {
        if (!is_held_back(server) && run_job(worker))
            continue;
        if (is_held_back(server) || !backlog_is_empty(&workers->backlog)) {
            lead_past_long_work(worker);
            continue;
        }
        bool draining = workers->awaits_drain || handles_owe_answers(server);
        bool alone = !workers->away;
        store_unlock(store_of(worker));
        ssize_t size = receive(worker, server->options.poll && !draining);
        store_visit(store_of(worker));
        if (size > 0) {
            dispatch(worker, (size_t)size);
        } else if (is_held_back(server) || (size == -EAGAIN && use_lull(server, alone))) {
            continue;
        } else if (size != -EINTR && size != -ENOENT) { /* ENOENT: withdrawn as it was read */
            workers->disconnected = size != -EAGAIN;
            if (workers->disconnected)
                alarm_set(server, 0);
            else
                arm(workers);
            durable_tend(server, true);
            break;
        }
    }
    if (workers->leader != worker)
        return false;
    workers->leader = NULL;
    return true;
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    struct workers *workers = worker->server->workers;
    store_visit(store_of(worker));
    workers->idle--;
    for (bool drained = false;;) {
        if (!drained)
            worker_return(worker);
        if (workers->leader == worker) {
            drained = lead(worker);
            continue;
        }
        if (store_of(worker)->breaths.is_taken) {
            breath_outwait(store_of(worker));
            drained = false;
            continue;
        }
        if (!workers->displaced && run_job(worker)) {
            drained = false;
            continue;
        }
        if (workers->stopping)
            break;
        struct epoll_event event = {.data.fd = -1};
        workers->idle++;
        store_unlock(store_of(worker));
        epoll_wait(workers->epoll_fd, &event, 1, -1);
        store_visit(store_of(worker));
        workers->idle--;
        if (event.data.fd == workers->device_fd)
            workers->armed = false;
        drained = false;
    }
    store_unlock(store_of(worker));
    return NULL;
}

static int hire(struct server *server)
{
    struct worker *worker = calloc(1, sizeof(*worker));
    uint8_t *memory = aligned_alloc(PAGE_BYTES, READ_BUFFER_BYTES + PAGE_BYTES + REQUEST_BYTES);
    int err = worker && memory ? 0 : -ENOMEM;
    if (!err) {
        worker->server = server;
        worker->scratch = memory;
        /* This puts the data of a write on a page boundary. */
        worker->request = memory + READ_BUFFER_BYTES + PAGE_BYTES - WIRE_WRITE_HEADER_BYTES;
        err = -pthread_create(&worker->thread, NULL, work, worker);
    }
    if (err) {
        free(worker);
        free(memory);
        return err;
    }
    list_insert(&server->workers->all, &worker->link);
    server->workers->idle++;
    return 0;
}

void workers_add_job(struct server *server, struct job *job)
{
    list_insert(&server->workers->jobs, &job->link);
}

static void keep_one_idle(struct server *server)
{
    int err = server->workers->idle || server->workers->stopping ? 0 : hire(server);
    if (err)
        logger_say(fs_logger(server->fs), LOG_WARNING, "cannot start another thread: %s",
                   strerror(-err));
}

void workers_nudge(struct server *server)
{
    bool needs_leader = !server->workers->leader && durable_is_put_off(server);
    if (list_empty(&server->workers->jobs) && !needs_leader)
        return;
    keep_one_idle(server);
    eventfd_write(server->workers->job_fd, 1);
}

static void find_leader(struct server *server)
{
    if (!server->workers->leader && !server->workers->disconnected) {
        keep_one_idle(server);
        arm(server->workers);
    }
    if (!server->workers->leader && !backlog_is_empty(&server->workers->backlog))
        eventfd_write(server->workers->job_fd, 1);
}

static void give_way(struct worker *worker)
{
    struct workers *workers = worker->server->workers;
    workers->away += !worker->away;
    worker->away = true;
    if (workers->leader == worker)
        workers->leader = NULL;
}

void worker_step_aside(struct worker *worker)
{
    give_way(worker);
    stop_holding_back(worker);
    find_leader(worker->server);
    parking_wake(worker->server);
    workers_nudge(worker->server);
}

void workers_step_aside(void *server)
{
    list_each (worker, &((struct server *)server)->workers->all, struct worker, link)
        if (pthread_equal(worker->thread, pthread_self()))
            worker_step_aside(worker);
}

static void invite(void *context)
{
    struct server *server = context;
    struct worker *leader = server->workers->leader;
    if (leader && pthread_equal(leader->thread, pthread_self()))
        give_way(server->workers->displaced = leader);
    find_leader(server);
}

void worker_return(struct worker *worker)
{
    struct workers *workers = worker->server->workers;
    if (workers->leader || workers->disconnected || workers->stopping)
        return;
    workers->leader = worker;
    disarm(workers);
}

static int watch(struct workers *workers, int fd, uint32_t events)
{
    struct epoll_event event = {.events = events, .data.fd = fd};
    return fd < 0 || epoll_ctl(workers->epoll_fd, EPOLL_CTL_ADD, fd, &event) ? -errno : 0;
}

int workers_start(struct server *server)
{
    struct workers *workers = server->workers;
    workers->device_fd = fuse_session_fd(server->session);
    workers->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    workers->job_fd = eventfd(0, EFD_CLOEXEC);
    workers->stop_fd = eventfd(0, EFD_CLOEXEC);
    int err = fcntl(workers->device_fd, F_SETFL, O_NONBLOCK) ? -errno : 0;
    if (!err)
        err = watch(workers, workers->job_fd, EPOLLIN | EPOLLET);
    if (!err)
        err = watch(workers, workers->stop_fd, EPOLLIN);
    store_lock(server->fs->store);
    if (!err && !(err = hire(server))) {
        server->fs->store->breaths.invite = invite;
        server->fs->store->breaths.context = server;
    }
    store_unlock(server->fs->store);
    return err;
}

void workers_stop(struct server *server)
{
    struct workers *workers = server->workers;
    store_lock(server->fs->store);
    workers->stopping = true;
    server->fs->store->breaths.invite = NULL;
    store_unlock(server->fs->store);
    eventfd_write(workers->stop_fd, 1);
    list_each (worker, &workers->all, struct worker, link) {
        pthread_join(worker->thread, NULL);
        free(worker->scratch);
        free(worker);
    }
    close(workers->epoll_fd);
    close(workers->job_fd);
    close(workers->stop_fd);
    workers->epoll_fd = workers->job_fd = workers->stop_fd =
        -1; /* the last jobs are still to run */
}

struct worker *workers_leader(const struct server *server)
{
    return server->workers->leader;
}

void workers_await_drain(struct server *server)
{
    server->workers->awaits_drain = true;
}

void workers_note_read(struct server *server, uint64_t began, size_t size)
{
    struct workers *workers = server->workers;
    if (clock_now() - began > SLOW_READ + size * SLOW_READ_PER_BYTE)
        workers->cold_reads = COLD_READS;
    else if (workers->cold_reads)
        workers->cold_reads--;
}

bool workers_expect_disk(const struct server *server)
{
    return server->workers->cold_reads;
}

/* A second thread helps with the disk, or with a processor that this and the reader leave idle. */
bool workers_should_share(const struct server *server)
{
    const struct workers *workers = server->workers;
    return workers->away <
           (workers->cold_reads ? COLD_READERS_MAX : MAX(workers->processors, 2) - 2);
}

uint64_t workers_requests_served(const struct server *server)
{
    return server->workers->requests;
}

bool workers_disconnected(const struct server *server)
{
    return server->workers->disconnected;
}

bool workers_are_drained(const struct server *server)
{
    const struct workers *workers = server->workers;
    struct pollfd device = {workers->device_fd, POLLIN};
    return workers->disconnected ||
           (!workers->leader && backlog_is_empty(&workers->backlog) && !poll(&device, 1, 0));
}

bool workers_are_quiet(const struct server *server)
{
    return !server->workers->away && backlog_is_empty(&server->workers->backlog) &&
           list_empty(&server->workers->jobs) && !durable_has_waiters(server);
}

void workers_run_last_jobs(struct worker *self)
{
    struct job *job;
    while ((job = list_first(&self->server->workers->jobs, struct job, link))) {
        list_remove(&job->link);
        job->run(job, self);
    }
}
