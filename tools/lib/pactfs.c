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

#include "fs/private_ioctl.h"
#include "tools/lib/mount_point.h"
#include "tools/lib/view_path.h"

struct pactfs_txn {
    int control; /* takes the ioctls, and owns the transaction unless that is detached */
    int dir;     /* in the view, or -1 */
    uint64_t id, age;
    bool abort_at_close;
    pid_t beginner; /* a child that it forks shares `control`, but must not abort */
    bool is_barred; /* attached through a read-only mount, and may have changes */
    char view[PATH_MAX];
};

static int open_directory(const char *path)
{
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

/* Those that name a transaction depend on how that was reached: see call_on(). */
static bool is_change(unsigned long request, const void *argument)
{
    const struct pactfs_ioc_begin *begin = argument;
    const struct pactfs_ioc_history *history = argument;
    switch (request) {
    case PACTFS_IOC_BEGIN:
        return !(begin->flags & PACTFS_READ_ONLY);
    case PACTFS_IOC_HISTORY:
        return history->action != PACTFS_HISTORY_LIST && history->action != PACTFS_HISTORY_SHOW &&
               history->action != PACTFS_HISTORY_PAGE;
    default:
        return request == PACTFS_IOC_SNAPSHOT || request == PACTFS_IOC_NAMED;
    }
}

static int call(int fd, unsigned long request, void *argument)
{
    int err = is_change(request, argument) ? mount_point_check_writable(fd) : 0;
    if (err)
        return err;
    if (!ioctl(fd, request, argument))
        return 0;
    return errno == ENOSYS ? -ENOTTY : -errno;
}

static int call_on(const struct pactfs_txn *txn, unsigned long request, void *argument)
{
    return txn->is_barred ? -EROFS : call(txn->control, request, argument);
}

static int check_version(int fd)
{
    struct pactfs_ioc_hello hello = {PACTFS_IOCTL_VERSION, PACTFS_PROTOCOL};
    int err = call(fd, PACTFS_IOC_HELLO, &hello);
    return err == -EINVAL ? -EPROTONOSUPPORT : err;
}

/* Opens a directory for ioctls. What an unmount needs does without this, to suit any daemon. */
static int connect_to(const char *dir)
{
    int fd = open_directory(dir);
    int err = fd < 0 ? 0 : check_version(fd);
    if (err)
        close(fd);
    return err ? err : fd;
}

/* Takes a descriptor, or the error of opening it. */
static int call_and_close(int fd, unsigned long request, void *argument)
{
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

static int new_txn(const char *control, struct pactfs_txn **txn)
{
    int fd = connect_to(control);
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
        .id = options->flags & PACTFS_WARM ? options->job : 0,
    };
    snprintf(request.label, sizeof(request.label), "%s", options->label ? options->label : "");
    int err = call(txn->control, PACTFS_IOC_BEGIN, &request);
    if (err)
        return err;
    txn->id = request.id;
    txn->age = request.age;
    txn->abort_at_close = true;
    txn->beginner = getpid();
    return 0;
}

/* How much of a resolved path leads to the root of its mount or view. */
static int root_length(const char *resolved)
{
    char point[PATH_MAX];
    snprintf(point, sizeof(point), "%s", resolved);
    int err = mount_point_cut(point);
    return err ? err : (int)(strlen(point) + view_path_length(resolved + strlen(point)));
}

int pactfs_root(const char *dir, char **root)
{
    *root = NULL;
    char resolved[PATH_MAX];
    int fd = realpath(dir, resolved) ? connect_to(resolved) : -errno;
    if (fd < 0)
        return fd;
    close(fd);
    int length = root_length(resolved);
    if (length < 0)
        return length;
    *root = strndup(resolved, length ? (size_t)length : 1);
    return *root ? 0 : -ENOMEM;
}

/* Opens the view's twin of the directory `resolved`. */
static int enter(struct pactfs_txn *txn, const char *resolved)
{
    char path[PATH_MAX];
    int root = root_length(resolved);
    if (root < 0)
        return root;
    const char *below = resolved + root;
    if (snprintf(txn->view, PATH_MAX, "%.*s" VIEW_PATH_STEP "%" PRIu64, root, resolved, txn->id) >=
            PATH_MAX ||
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

/* The last id of a view's path, having moved all after "MOUNT/" to `steps`; or 0. */
static uint64_t cut_view_id(char *path, char steps[PATH_MAX])
{
    char *found = strstr(path, VIEW_PATH_STEP);
    size_t length = found ? view_path_length(found) : 0;
    if (!length)
        return 0;
    char *digits = (char *)memrchr(found, '/', length) + 1;
    char *end;
    uint64_t id = strtoull(digits, &end, 10);
    if (*digits < '1' || *digits > '9' || end != found + length || strstr(end, "/.."))
        return 0;
    snprintf(steps, PATH_MAX, "%.*s", (int)length, found);
    found[1] = '\0';
    return id;
}

/*
 * Finds the mount point, and the id unless the view is bound over that. By the path's text where
 * that will do: a lookup might wait behind the very transaction that is to be ended.
 */
static int locate(const char *view, char point[PATH_MAX], char steps[PATH_MAX], uint64_t *id)
{
    char path[PATH_MAX];
    if (snprintf(path, sizeof(path), "%s%s", *view == '/' ? "" : "./", view) >= PATH_MAX)
        return -ENAMETOOLONG;
    *id = cut_view_id(path, steps);
    if (!realpath(path, point))
        return -errno;
    if (!*id)
        *id = cut_view_id(point, steps);
    size_t length = strlen(point);
    if (point[length - 1] == '/')
        point[--length] = '\0';
    int err = mount_point_cut(point);
    return !err && *id && strlen(point) != length ? -EINVAL : err;
}

/* A quote inside a string is escaped, so only a member's name can match `key`. */
static int find_number(const char *json, const char *key, uint64_t *number)
{
    const char *member = strstr(json, key);
    if (member)
        *number = strtoull(member + strlen(key), NULL, 10);
    return member ? 0 : -EPROTO;
}

static int identify(struct pactfs_txn *txn)
{
    char *json;
    int err = query(txn->control, PACTFS_QUERY_TRANSACTION, txn->id, &json);
    if (err)
        return err == -ESRCH && !txn->id ? -EINVAL : err;
    err = find_number(json, "\"id\":", &txn->id);
    if (!err && !strstr(json, "\"scheduler\":\"read-only\""))
        err = mount_point_check_writable(txn->control);
    free(json);
    txn->is_barred = err == -EROFS;
    return txn->is_barred ? 0 : err;
}

int pactfs_attach(const char *view, struct pactfs_txn **txn)
{
    *txn = NULL;
    char point[PATH_MAX];
    char steps[PATH_MAX] = "";
    uint64_t id = 0;
    int err = locate(view, point, steps, &id);
    if (!err)
        err = new_txn(*point ? point : "/", txn);
    if (err || !*txn)
        return err;
    (*txn)->id = id;
    int length = snprintf((*txn)->view, PATH_MAX, "%s%s", point, steps);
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
    if (txn->is_barred)
        return -EROFS;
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
    int err = call_on(txn, how, &request);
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

int pactfs_vacate(struct pactfs_txn *txn)
{
    struct pactfs_ioc_end request = {.version = PACTFS_IOCTL_VERSION, .id = txn->id};
    return call_on(txn, PACTFS_IOC_VACATE, &request);
}

static int savepoint(struct pactfs_txn *txn, uint32_t action, int number)
{
    struct pactfs_ioc_savepoint request = {PACTFS_IOCTL_VERSION, action, txn->id, (uint64_t)number};
    int err = call_on(txn, PACTFS_IOC_SAVEPOINT, &request);
    return err || action != PACTFS_SAVEPOINT_SET ? err : (int)request.number;
}

int pactfs_savepoint(struct pactfs_txn *txn)
{
    return savepoint(txn, PACTFS_SAVEPOINT_SET, 0);
}

int pactfs_rollback(struct pactfs_txn *txn, int number)
{
    return savepoint(txn, PACTFS_SAVEPOINT_ROLLBACK, number);
}

int pactfs_release(struct pactfs_txn *txn, int number)
{
    return savepoint(txn, PACTFS_SAVEPOINT_RELEASE, number);
}

/* The first request has none, and so drops any that an earlier failure left. */
static int send_paths(int fd, const char *const *paths, size_t count)
{
    struct pactfs_ioc_paths request = {.version = PACTFS_IOCTL_VERSION};
    int err = call(fd, PACTFS_IOC_PATHS, &request);
    for (size_t sent = 0; !err && sent < count; sent += request.count) {
        request = (struct pactfs_ioc_paths){.version = PACTFS_IOCTL_VERSION};
        for (size_t used = 0; sent + request.count < count; request.count++) {
            size_t size = strlen(paths[sent + request.count]) + 1;
            if (size > sizeof(request.paths) - used)
                break;
            memcpy(request.paths + used, paths[sent + request.count], size);
            used += size;
        }
        err = request.count ? call(fd, PACTFS_IOC_PATHS, &request) : -ENAMETOOLONG;
    }
    return err;
}

int pactfs_keep_only(struct pactfs_txn *txn, const char *const *paths, size_t count)
{
    int err = count ? send_paths(txn->control, paths, count) : -EINVAL;
    return err ? err : savepoint(txn, PACTFS_SAVEPOINT_KEEP_ONLY, 0);
}

void pactfs_close(struct pactfs_txn *txn)
{
    if (!txn)
        return;
    /* Closing would abort too, but only some time after close() has returned. */
    if (txn->abort_at_close && txn->beginner == getpid())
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
    int fd = what == PACTFS_QUERY_STATUS ? open_directory(dir) : connect_to(dir);
    if (fd < 0)
        return fd;
    int err = query(fd, what, 0, json);
    close(fd);
    return err;
}

int pactfs_sync(const char *dir)
{
    return call_and_close(open_directory(dir), PACTFS_IOC_SYNC, NULL);
}

int pactfs_snapshot(const char *dir, uint32_t action, const char *name)
{
    struct pactfs_ioc_snapshot request = {.version = PACTFS_IOCTL_VERSION, .action = action};
    if (strlen(name) >= sizeof(request.name))
        return -ENAMETOOLONG;
    memcpy(request.name, name, strlen(name) + 1);
    return call_and_close(connect_to(dir), PACTFS_IOC_SNAPSHOT, &request);
}

int pactfs_history(const char *dir, const struct pactfs_history_request *request, char **json)
{
    struct pactfs_ioc_history in = {PACTFS_IOCTL_VERSION, request->action, request->flags,
                                    .entry = request->entry, .id = request->id};
    if (json)
        *json = NULL;
    bool sends_ahead = in.action == PACTFS_HISTORY_REPLAY || in.action == PACTFS_HISTORY_RESTORE;
    size_t within =
        sends_ahead ? request->count && in.action == PACTFS_HISTORY_RESTORE : request->count;
    for (size_t used = 0; in.count < within; in.count++) {
        size_t size = strlen(request->strings[in.count]) + 1;
        if (size > sizeof(in.strings) - used)
            return -E2BIG;
        memcpy(in.strings + used, request->strings[in.count], size);
        used += size;
    }
    int fd = connect_to(dir);
    if (fd < 0)
        return fd;
    int err = request->count > within
                  ? send_paths(fd, request->strings + within, request->count - within)
                  : 0;
    if (!err)
        err = json ? ask(fd, PACTFS_IOC_HISTORY, &in, json) : call(fd, PACTFS_IOC_HISTORY, &in);
    close(fd);
    return err;
}

int pactfs_named(const char *dir, const struct pactfs_named_request *request)
{
    struct pactfs_ioc_named in = {PACTFS_IOCTL_VERSION, request->action, request->flags,
                                  .id = request->id};
    if (strlen(request->name) >= sizeof(in.name))
        return -ENAMETOOLONG;
    memcpy(in.name, request->name, strlen(request->name) + 1);
    int fd = connect_to(dir);
    if (fd < 0)
        return fd;
    int err = request->count ? send_paths(fd, request->paths, request->count) : 0;
    if (!err)
        err = call(fd, PACTFS_IOC_NAMED, &in);
    close(fd);
    return err;
}

int pactfs_compare(int from, int to, char **json)
{
    uint64_t token = 0;
    *json = NULL;
    struct stat here;
    struct stat there;
    if (fstat(from, &here) || fstat(to, &there))
        return -errno;
    if (here.st_dev != there.st_dev)
        return -EXDEV;
    char *answer = NULL;
    int err = check_version(from);
    if (!err)
        err = query(from, PACTFS_QUERY_TOKEN, 0, &answer);
    if (!err)
        err = find_number(answer, "\"token\":", &token);
    free(answer);
    return err ? err : query(to, PACTFS_QUERY_DIFFERENCES, token, json);
}

int pactfs_scrub(int dir, char **json)
{
    *json = NULL;
    int err = check_version(dir);
    return err ? err : query(dir, PACTFS_QUERY_SCRUB, 0, json);
}
