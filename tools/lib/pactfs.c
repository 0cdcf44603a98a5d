#include "tools/lib/pactfs.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define TXN_COMPONENTS "/" PACTFS_TXN_DIR "/"

struct pactfs_txn {
    int control; /* takes the ioctls, and owns the transaction unless that is detached */
    int dir;     /* in the view, or -1 */
    uint64_t id, age;
    bool abort_at_close;
    char view[PATH_MAX];
};

static int open_directory(const char *path)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

static int call(int fd, unsigned long request, void *argument)
{
    if (!ioctl(fd, request, argument))
        return 0;
    return errno == ENOSYS ? -ENOTTY : -errno;
}

static int call_at(const char *dir, unsigned long request, void *argument)
{
    int fd = open_directory(dir);
    if (fd < 0)
        return fd;
    int err = call(fd, request, argument);
    close(fd);
    return err;
}

static int read_answer(int fd, FILE *answer)
{
    struct pactfs_ioc_read part = {0};
    do {
        int err = call(fd, PACTFS_IOC_READ, &part);
        if (err)
            return err;
        if (part.size > sizeof(part.data))
            return -EPROTO;
        if (fwrite(part.data, 1, part.size, answer) != part.size)
            return -ENOMEM;
    } while (part.size);
    return 0;
}

/* Makes a request that starts an answer, and reads that. */
static int ask(int fd, unsigned long request, void *argument, char **json)
{
    *json = NULL;
    int err = call(fd, request, argument);
    if (err)
        return err;
    size_t size;
    FILE *answer = open_memstream(json, &size);
    if (!answer)
        return -ENOMEM;
    err = read_answer(fd, answer);
    if (fclose(answer) && !err)
        err = -ENOMEM;
    if (err) {
        free(*json);
        *json = NULL;
    }
    return err;
}

static int query(int fd, uint32_t what, uint64_t id, char **json)
{
    struct pactfs_ioc_query request = {.version = PACTFS_IOCTL_VERSION, .what = what, .id = id};
    return ask(fd, PACTFS_IOC_QUERY, &request, json);
}

/* Cuts a resolved path down to its mount point; "" stands for the root. */
static int cut_to_mount_point(char *path)
{
    for (char *slash; (slash = strrchr(path, '/')); *slash = '\0') {
        struct statx st;
        if (statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, 0, &st))
            return -errno;
        if (st.stx_attributes & STATX_ATTR_MOUNT_ROOT)
            break;
    }
    return 0;
}

static int new_txn(const char *control, struct pactfs_txn **txn)
{
    int fd = open_directory(control);
    if (fd < 0)
        return fd;
    *txn = calloc(1, sizeof(**txn));
    if (!*txn) {
        close(fd);
        return -ENOMEM;
    }
    (*txn)->control = fd;
    (*txn)->dir = -1;
    return 0;
}

static int drop_txn(struct pactfs_txn **txn, int err)
{
    pactfs_close(*txn);
    *txn = NULL;
    return err;
}

static int start(struct pactfs_txn *txn, const struct pactfs_options *options)
{
    struct pactfs_ioc_begin request = {
        .version = PACTFS_IOCTL_VERSION,
        .flags = options->flags,
        .isolation = options->isolation,
        .age = options->age,
    };
    snprintf(request.label, sizeof(request.label), "%s", options->label ? options->label : "");
    int err = call(txn->control, PACTFS_IOC_BEGIN, &request);
    if (err)
        return err;
    txn->id = request.id;
    txn->age = request.age;
    txn->abort_at_close = true;
    return 0;
}

/* Opens the view's twin of the directory `resolved`. */
static int enter(struct pactfs_txn *txn, const char *resolved)
{
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "%s", resolved);
    int err = cut_to_mount_point(path);
    if (err)
        return err;
    const char *below = resolved + strlen(path);
    if (snprintf(txn->view, PATH_MAX, "%s" TXN_COMPONENTS "%" PRIu64, path, txn->id) >= PATH_MAX ||
        snprintf(path, PATH_MAX, "%s%s", txn->view, below) >= PATH_MAX)
        return -ENAMETOOLONG;
    int fd = open_directory(path);
    if (fd == -ENOENT && access(txn->view, F_OK))
        return -EXDEV;
    txn->dir = fd < 0 ? -1 : fd;
    return fd;
}

int pactfs_begin(const char *dir, const struct pactfs_options *options, struct pactfs_txn **txn)
{
    static const struct pactfs_options defaults;
    if (!options)
        options = &defaults;
    *txn = NULL;
    char resolved[PATH_MAX];
    int err = realpath(dir, resolved) ? new_txn(resolved, txn) : -errno;
    if (err || !*txn)
        return err;
    err = start(*txn, options);
    if (err)
        return drop_txn(txn, err);
    /* Entering the view takes locks too, and to upgrade those afterwards could deadlock. */
    err = pactfs_lock(*txn, options->locks, options->lock_count);
    int fd = err ? err : enter(*txn, resolved);
    if (fd >= 0 && (options->flags & PACTFS_DETACHED))
        (*txn)->abort_at_close = false;
    return fd;
}

/* The id in MOUNT/.pactfs/txn/ID, having cut the path down to "MOUNT/"; or 0. */
static uint64_t cut_view_id(char *path)
{
    char *found = strstr(path, TXN_COMPONENTS);
    if (!found)
        return 0;
    char *digits = found + strlen(TXN_COMPONENTS);
    char *end;
    uint64_t id = strtoull(digits, &end, 10);
    if (*digits < '1' || *digits > '9' || (*end && *end != '/') || strstr(end, "/.."))
        return 0;
    found[1] = '\0';
    return id;
}

/*
 * Finds the mount point, and the id unless the view is bound over that. By the path's text where
 * that will do: a lookup might wait behind the very transaction that is to be ended.
 */
static int locate(const char *view, char point[PATH_MAX], uint64_t *id)
{
    char path[PATH_MAX];
    if (snprintf(path, sizeof(path), "%s%s", *view == '/' ? "" : "./", view) >= PATH_MAX)
        return -ENAMETOOLONG;
    *id = cut_view_id(path);
    if (!realpath(path, point))
        return -errno;
    if (!*id)
        *id = cut_view_id(point);
    size_t length = strlen(point);
    if (point[length - 1] == '/')
        point[--length] = '\0';
    int err = cut_to_mount_point(point);
    return !err && *id && strlen(point) != length ? -EINVAL : err;
}

static int identify(struct pactfs_txn *txn)
{
    char *json;
    int err = query(txn->control, PACTFS_QUERY_TRANSACTION, txn->id, &json);
    if (err)
        return err == -ESRCH && !txn->id ? -EINVAL : err;
    /* A quote inside a string is escaped, so only the member's name can match. */
    const char *member = strstr(json, "\"id\":");
    if (member)
        txn->id = strtoull(strchr(member, ':') + 1, NULL, 10);
    free(json);
    return member ? 0 : -EPROTO;
}

int pactfs_attach(const char *view, struct pactfs_txn **txn)
{
    *txn = NULL;
    char point[PATH_MAX];
    uint64_t id = 0;
    int err = locate(view, point, &id);
    if (!err)
        err = new_txn(*point ? point : "/", txn);
    if (err || !*txn)
        return err;
    (*txn)->id = id;
    int length = id ? snprintf((*txn)->view, PATH_MAX, "%s" TXN_COMPONENTS "%" PRIu64, point, id)
                    : snprintf((*txn)->view, PATH_MAX, "%s", point);
    err = length < PATH_MAX ? identify(*txn) : -ENAMETOOLONG;
    return err ? drop_txn(txn, err) : 0;
}

static int lock_from(int fd, uint64_t id, const struct pactfs_lock *locks, size_t count)
{
    struct pactfs_ioc_lock request = {.version = PACTFS_IOCTL_VERSION, .id = id};
    size_t used = 0;
    for (; request.count < count; request.count++) {
        const struct pactfs_lock *lock = &locks[request.count];
        size_t size = strlen(lock->path) + 1;
        if (size + 1 > PACTFS_IOC_LOCK_BYTES - offsetof(struct pactfs_ioc_lock, paths) - used)
            return -E2BIG;
        request.paths[used++] = (char)lock->mode;
        memcpy(request.paths + used, lock->path, size);
        used += size;
    }
    return call(fd, PACTFS_IOC_LOCK, &request);
}

int pactfs_lock(struct pactfs_txn *txn, const struct pactfs_lock *locks, size_t count)
{
    if (!count)
        return 0;
    bool attached = !txn->age;
    int fd = attached ? open_directory(txn->view) : txn->control;
    if (fd < 0)
        return fd;
    int err = lock_from(fd, txn->id, locks, count);
    if (attached)
        close(fd);
    return err;
}

static int end(struct pactfs_txn *txn, unsigned long how)
{
    struct pactfs_ioc_end request = {.version = PACTFS_IOCTL_VERSION, .id = txn->id};
    int err = call(txn->control, how, &request);
    if (!err)
        __atomic_store_n(&txn->abort_at_close, false, __ATOMIC_RELAXED);
    return err;
}

int pactfs_commit(struct pactfs_txn *txn)
{
    return end(txn, PACTFS_IOC_COMMIT);
}

int pactfs_abort(struct pactfs_txn *txn)
{
    return end(txn, PACTFS_IOC_ABORT);
}

void pactfs_close(struct pactfs_txn *txn)
{
    if (!txn)
        return;
    /* Closing would abort too, but only some time after close() has returned. */
    if (txn->abort_at_close)
        pactfs_abort(txn);
    if (txn->dir >= 0)
        close(txn->dir);
    close(txn->control);
    free(txn);
}

uint64_t pactfs_id(const struct pactfs_txn *txn)
{
    return txn->id;
}

uint64_t pactfs_age(const struct pactfs_txn *txn)
{
    return txn->age;
}

const char *pactfs_view(const struct pactfs_txn *txn)
{
    return txn->view;
}

int pactfs_describe(struct pactfs_txn *txn, uint32_t what, char **json)
{
    return query(txn->control, what, txn->id, json);
}

int pactfs_report(const char *dir, uint32_t what, char **json)
{
    *json = NULL;
    int fd = open_directory(dir);
    if (fd < 0)
        return fd;
    int err = query(fd, what, 0, json);
    close(fd);
    return err;
}

int pactfs_sync(const char *dir)
{
    return call_at(dir, PACTFS_IOC_SYNC, NULL);
}

int pactfs_snapshot(const char *dir, uint32_t action, const char *name)
{
    struct pactfs_ioc_snapshot request = {.version = PACTFS_IOCTL_VERSION, .action = action};
    if (strlen(name) >= sizeof(request.name))
        return -ENAMETOOLONG;
    memcpy(request.name, name, strlen(name) + 1);
    return call_at(dir, PACTFS_IOC_SNAPSHOT, &request);
}

int pactfs_history(const char *dir, const struct pactfs_history_request *request, char **json)
{
    struct pactfs_ioc_history in = {PACTFS_IOCTL_VERSION, request->action, request->flags,
                                    .entry = request->entry, .id = request->id};
    if (json)
        *json = NULL;
    for (size_t used = 0; in.count < request->count; in.count++) {
        size_t size = strlen(request->strings[in.count]) + 1;
        if (size > sizeof(in.strings) - used)
            return -E2BIG;
        memcpy(in.strings + used, request->strings[in.count], size);
        used += size;
    }
    int fd = open_directory(dir);
    if (fd < 0)
        return fd;
    int err = json ? ask(fd, PACTFS_IOC_HISTORY, &in, json) : call(fd, PACTFS_IOC_HISTORY, &in);
    close(fd);
    return err;
}
