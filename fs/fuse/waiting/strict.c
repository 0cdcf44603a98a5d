#include "fs/fuse/waiting/strict.h"

#include "fs/fuse/kernel/process.h"
#include "fs/views/access.h"
#include "fs/views/path.h"

struct strict {
    struct lock_manager opens;
    struct list openers;
};

struct opener {
    struct locker locker; /* its age is the process id */
    struct list link;
    struct list opens;
    bool denied; /* chosen to end a deadlock, and not yet told */
};

struct strict_open {
    struct list link;
    struct opener *opener;
    struct key key;
    enum lock_mode mode;
    pid_t last_writer;
    bool writer_killed, closer_killed;
};

/* Only the open that waits fails; the files that the process has open stay locked. */
static void evict(struct lock_manager *manager, const struct lock_conflict *conflict)
{
    container_of(conflict->victim, struct opener, locker)->denied = true;
    lock_cancel_waits(manager, conflict->victim);
}

struct strict *strict_create(void)
{
    struct strict *strict = calloc(1, sizeof(*strict));
    if (strict) {
        strict->opens.evict = evict;
        list_init(&strict->openers);
    }
    return strict;
}

struct lock_manager *strict_locks(const struct server *server)
{
    return &server->strict->opens;
}

void strict_stop(struct server *server)
{
    table_clear(&server->strict->opens.locks);
}

/* An unknown process is not the same as any other. */
static struct opener *opener_for(struct server *server, pid_t process)
{
    list_each (opener, &server->strict->openers, struct opener, link)
        if (process && opener->locker.age == (uint64_t)process)
            return opener;
    struct opener *opener = calloc(1, sizeof(*opener));
    if (!opener)
        return NULL;
    locker_init(&opener->locker, (uint64_t)process, false);
    list_init(&opener->opens);
    list_insert(&server->strict->openers, &opener->link);
    return opener;
}

static int enrol(struct server *server, struct handle *handle, pid_t thread)
{
    struct strict_open *open = calloc(1, sizeof(*open));
    struct opener *opener = open ? opener_for(server, process_of_thread(thread)) : NULL;
    if (!opener) {
        free(open);
        return -ENOMEM;
    }
    open->opener = opener;
    open->key = item_key(handle->node->ino, RESOURCE_OPEN, 0);
    open->mode =
        (handle->flags & O_ACCMODE) == O_RDONLY && !(handle->flags & O_TRUNC) ? MODE_S : MODE_X;
    list_insert(&opener->opens, &open->link);
    handle->strict = open;
    return 0;
}

int strict_open(struct server *server, struct handle *handle, pid_t thread)
{
    if (!server->options.strict || handle->node->view->kind != VIEW_PLAIN)
        return 0;
    int err = handle->strict ? 0 : enrol(server, handle, thread);
    if (err)
        return err;
    struct strict_open *open = handle->strict;
    struct opener *opener = open->opener;
    err = opener->denied ? -EDEADLK
                         : lock_acquire(&server->strict->opens, &opener->locker,
                                        (struct resource){open->key, NULL}, open->mode);
    opener->denied = false;
    return err;
}

static struct locker *waiter(const struct call *call)
{
    return &call->handle->strict->opener->locker;
}

static int time_out(struct call *call, const struct lock_conflict *conflict)
{
    struct fs *fs = call->server->fs;
    char *path = path_for_report(fs, NULL, key_ino(conflict->lock->key), NULL);
    logger_say(fs_logger(fs), LOG_WARNING, "%s: pid %d gave up waiting for pid %d to close it",
               path ? path : "a file", (int)conflict->victim->age, (int)conflict->other->age);
    free(path);
    return -EBUSY;
}

const struct wait strict_wait = {.locker = waiter, .time_out = time_out};

void strict_close(struct server *server, struct handle *handle)
{
    struct strict_open *open = handle->strict;
    if (!open)
        return;
    struct opener *opener = open->opener;
    list_remove(&open->link);
    enum lock_mode needed = MODE_NONE;
    list_each (other, &opener->opens, struct strict_open, link)
        if (key_equal(other->key, open->key))
            needed |= other->mode;
    lock_downgrade(&server->strict->opens, &opener->locker, open->key, needed);
    free(open);
    handle->strict = NULL;
    if (list_empty(&opener->opens)) {
        list_remove(&opener->link);
        free(opener);
    }
}

void strict_note_write(struct handle *handle, pid_t thread)
{
    if (handle->strict && thread) {
        handle->strict->last_writer = thread;
        handle->strict->writer_killed = false;
    }
}

/* A child that only inherited the descriptor may be killed without harm to the writer's work. */
void strict_note_close(struct handle *handle, pid_t thread)
{
    struct strict_open *open = handle->strict;
    if (!open)
        return;
    open->closer_killed = process_was_killed(thread);
    open->writer_killed |= open->closer_killed && thread == open->last_writer;
}

bool strict_writer_was_killed(const struct handle *handle)
{
    return handle->strict && (handle->strict->writer_killed || handle->strict->closer_killed);
}
