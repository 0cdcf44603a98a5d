#include "fs/control/ioctl_request.h"

_Static_assert(PACTFS_READ_COMMITTED == ISOLATION_READ_COMMITTED &&
                   PACTFS_REPEATABLE_READ == ISOLATION_REPEATABLE_READ &&
                   PACTFS_SNAPSHOT == ISOLATION_SNAPSHOT,
               "isolation levels pass through as they are");
_Static_assert(_IOC_SIZE(PACTFS_IOC_LOCK) == PACTFS_IOC_LOCK_BYTES, "the size fits the number");

/* The bytes need not be aligned, so numbers are copied out and strings are pointed to. */
#define FIELD(type, bytes, member) ((const char *)(bytes) + offsetof(struct type, member))

static bool is_string(const char *field, size_t size)
{
    return memchr(field, '\0', size) != NULL;
}

static bool decode_begin(const void *bytes, struct ioctl_request *request)
{
    struct pactfs_ioc_begin in;
    memcpy(&in, bytes, sizeof(in));
    unsigned known = PACTFS_DETACHED | PACTFS_READ_ONLY | PACTFS_OPTIMISTIC | PACTFS_SAME_INODES |
                     PACTFS_YIELDING | PACTFS_RECORDED | PACTFS_NESTED | PACTFS_WARM |
                     (in.flags & PACTFS_NESTED ? PACTFS_STEP_KEPT | PACTFS_STEP_TURNS : 0) |
                     (in.flags & PACTFS_READ_ONLY ? PACTFS_BENEATH : 0);
    if ((in.flags & ~known) || in.reserved || in.isolation > PACTFS_READ_COMMITTED ||
        !is_string(in.label, sizeof(in.label)))
        return false;
    request->detached = in.flags & PACTFS_DETACHED;
    request->same_inodes = in.flags & PACTFS_SAME_INODES;
    request->recorded = in.flags & PACTFS_RECORDED;
    request->nested = in.flags & PACTFS_NESTED;
    request->warm = in.flags & PACTFS_WARM;
    request->id = in.id;
    request->options.read_only = in.flags & PACTFS_READ_ONLY;
    request->options.optimistic = in.flags & PACTFS_OPTIMISTIC;
    request->options.isolation = in.isolation;
    request->options.beneath = in.flags & PACTFS_BENEATH;
    request->options.yields = in.flags & PACTFS_YIELDING;
    request->options.outlasts_abort = in.flags & PACTFS_STEP_KEPT;
    request->options.takes_turns = in.flags & PACTFS_STEP_TURNS;
    request->options.age = in.age;
    _Static_assert(sizeof(in.label) == sizeof(request->options.label), "labels are copied whole");
    memcpy(request->options.label, in.label, sizeof(in.label));
    return true;
}

static bool decode_lock(const void *bytes, struct ioctl_request *request)
{
    struct pactfs_ioc_lock in;
    memcpy(&in, bytes, offsetof(struct pactfs_ioc_lock, paths));
    const char *at = FIELD(pactfs_ioc_lock, bytes, paths);
    const char *end = (const char *)bytes + PACTFS_IOC_LOCK_BYTES;
    request->id = in.id;
    for (; request->lock_count < in.count; at += strlen(at) + 1) {
        if (at == end || !is_string(at, (size_t)(end - at)) || at[0] == '\0' || at[1] == '/' ||
            (at[0] != PACTFS_LOCK_SHARED && at[0] != PACTFS_LOCK_EXCLUSIVE))
            return false;
        request->locks[request->lock_count++] =
            (struct path_lock){at + 1, at[0] == PACTFS_LOCK_EXCLUSIVE};
    }
    return true;
}

static bool decode_end(const void *bytes, struct ioctl_request *request)
{
    struct pactfs_ioc_end in;
    memcpy(&in, bytes, sizeof(in));
    request->id = in.id;
    return !in.reserved;
}

static bool decode_query(const void *bytes, struct ioctl_request *request)
{
    struct pactfs_ioc_query in;
    memcpy(&in, bytes, sizeof(in));
    request->what = in.what;
    request->id = in.id;
    request->name = FIELD(pactfs_ioc_query, bytes, name);
    request->since = in.since[0] ? FIELD(pactfs_ioc_query, bytes, since) : NULL;
    bool takes_id = in.what == PACTFS_QUERY_TRANSACTION || in.what == PACTFS_QUERY_CHANGES ||
                    in.what == PACTFS_QUERY_DIFFERENCES ||
                    (in.what == PACTFS_QUERY_BACKUP && in.id == PACTFS_BACKUP_SNAPSHOT_ONLY);
    bool is_known = (in.what >= PACTFS_QUERY_STATUS && in.what <= PACTFS_QUERY_BACKUP) ||
                    (in.what >= PACTFS_QUERY_RESCUED && in.what <= PACTFS_QUERY_SCRUB);
    return is_known && (takes_id || !in.id) && is_string(in.name, sizeof(in.name)) &&
           is_string(in.since, sizeof(in.since)) &&
           (in.what == PACTFS_QUERY_BACKUP || (!in.name[0] && !in.since[0]));
}

static bool decode_snapshot(const void *bytes, struct ioctl_request *request)
{
    struct pactfs_ioc_snapshot in;
    memcpy(&in, bytes, sizeof(in));
    request->what = in.action;
    request->name = FIELD(pactfs_ioc_snapshot, bytes, name);
    return in.action >= PACTFS_SNAPSHOT_CREATE && in.action <= PACTFS_SNAPSHOT_RESTORE &&
           is_string(in.name, sizeof(in.name)) && name_is_valid(in.name);
}

static bool decode_rescue(const void *bytes, struct ioctl_request *request)
{
    struct pactfs_ioc_rescue in;
    memcpy(&in, bytes, sizeof(in));
    request->what = in.action;
    request->id = in.id;
    request->file = in.file;
    request->link = in.link;
    request->force = in.flags & PACTFS_RESCUE_FORCE;
    if (in.action == PACTFS_RESCUE_APPLY)
        return !(in.flags & ~PACTFS_RESCUE_FORCE);
    return in.action == PACTFS_RESCUE_DISCARD && !in.flags && !in.id;
}

/* And none is empty. */
static bool fits(struct string_row strings, size_t size)
{
    const char *at = strings.first;
    const char *end = at + size;
    for (size_t i = 0; i < strings.count; i++, at += strlen(at) + 1)
        if (at == end || !is_string(at, (size_t)(end - at)) || at[0] == '\0')
            return false;
    return true;
}

static bool decode_history(const void *bytes, struct ioctl_request *request)
{
    static const struct {
        bool entry, id;
        uint32_t strings, flags;
    } takes[] = {
        [PACTFS_HISTORY_LIST] = {.strings = UINT32_MAX},
        [PACTFS_HISTORY_SHOW] = {.entry = true},
        [PACTFS_HISTORY_UNDO] = {.entry = true, .id = true, .strings = UINT32_MAX},
        [PACTFS_HISTORY_REDO] = {.entry = true, .id = true, .strings = UINT32_MAX},
        [PACTFS_HISTORY_FORGET] = {.entry = true},
        [PACTFS_HISTORY_FORGET_ALL] = {0},
        [PACTFS_HISTORY_RECORD] = {.id = true, .strings = 1},
        [PACTFS_HISTORY_REPLAY] = {.entry = true,
                                   .id = true,
                                   .flags = 2 * PACTFS_REPLAY_AS_WORK - 1},
        [PACTFS_HISTORY_RESTORE] = {.id = true, .strings = 1, .flags = PACTFS_REPLAY_EXCEPT},
        [PACTFS_HISTORY_PAGE] = {.entry = true, .strings = UINT32_MAX, .flags = UINT32_MAX},
        [PACTFS_HISTORY_TURN] = {.entry = true, .strings = 1},
        [PACTFS_HISTORY_HEARD] = {0},
    };
    struct pactfs_ioc_history in;
    memcpy(&in, bytes, offsetof(struct pactfs_ioc_history, strings));
    request->what = in.action;
    request->flags = in.flags;
    request->excepts = in.flags & PACTFS_REPLAY_EXCEPT;
    request->entry = in.entry;
    request->id = in.id;
    request->strings = (struct string_row){FIELD(pactfs_ioc_history, bytes, strings), in.count};
    if (!in.action || in.action >= COUNT_OF(takes) || (in.entry && !takes[in.action].entry) ||
        (in.id && !takes[in.action].id) || in.count > takes[in.action].strings ||
        (in.action == PACTFS_HISTORY_RESTORE && !in.count))
        return false;
    if (in.action == PACTFS_HISTORY_LIST ? in.flags > (in.count ? 0 : PACTFS_HISTORY_NEXT_REDO)
                                         : in.flags & ~takes[in.action].flags)
        return false;
    return fits(request->strings, sizeof(in.strings));
}

static bool decode_paths(const void *bytes, struct ioctl_request *request)
{
    struct pactfs_ioc_paths in;
    memcpy(&in, bytes, offsetof(struct pactfs_ioc_paths, paths));
    request->strings = (struct string_row){FIELD(pactfs_ioc_paths, bytes, paths), in.count};
    return fits(request->strings, sizeof(in.paths));
}

static bool decode_savepoint(const void *bytes, struct ioctl_request *request)
{
    struct pactfs_ioc_savepoint in;
    memcpy(&in, bytes, sizeof(in));
    request->what = in.action;
    request->id = in.id;
    request->entry = in.number;
    if (in.action == PACTFS_SAVEPOINT_SET || in.action == PACTFS_SAVEPOINT_KEEP_ONLY)
        return !in.number;
    return in.action == PACTFS_SAVEPOINT_ROLLBACK || in.action == PACTFS_SAVEPOINT_RELEASE;
}

static bool decode_named(const void *bytes, struct ioctl_request *request)
{
    static const uint32_t flags[] = {
        [PACTFS_NAMED_CREATE] = PACTFS_NAMED_SNAPSHOT,
        [PACTFS_NAMED_MERGE] = PACTFS_NAMED_EXCEPT | PACTFS_NAMED_FORCE,
    };
    struct pactfs_ioc_named in;
    memcpy(&in, bytes, sizeof(in));
    request->what = in.action;
    request->id = in.id;
    request->name = FIELD(pactfs_ioc_named, bytes, name);
    request->options.isolation =
        in.flags & PACTFS_NAMED_SNAPSHOT ? ISOLATION_SNAPSHOT : ISOLATION_SERIALIZABLE;
    request->excepts = in.flags & PACTFS_NAMED_EXCEPT;
    request->force = in.flags & PACTFS_NAMED_FORCE;
    return in.action && in.action < COUNT_OF(flags) && !(in.flags & ~flags[in.action]) &&
           !in.reserved && (!in.id || in.action == PACTFS_NAMED_MERGE) &&
           is_string(in.name, sizeof(in.name));
}

static bool decode_hello(const void *bytes, struct ioctl_request *request)
{
    (void)request;
    struct pactfs_ioc_hello in;
    memcpy(&in, bytes, sizeof(in));
    return in.protocol == PACTFS_PROTOCOL;
}

static bool decode_guard(const void *bytes, struct ioctl_request *request)
{
    struct pactfs_ioc_guard in;
    memcpy(&in, bytes, sizeof(in));
    request->id = in.id;
    request->what = in.flags;
    return in.flags == PACTFS_GUARD_REVIEWED || in.flags == PACTFS_GUARD_CLOSED ||
           in.flags == PACTFS_GUARD_DRY;
}

int ioctl_request_decode(unsigned command, const void *bytes, size_t size,
                         struct ioctl_request *request)
{
    static const struct {
        unsigned command;
        bool (*decode)(const void *bytes,
                       struct ioctl_request *request); /* NULL if it takes nothing */
    } decoders[] = {
        {PACTFS_IOC_BEGIN, decode_begin},
        {PACTFS_IOC_LOCK, decode_lock},
        {PACTFS_IOC_COMMIT, decode_end},
        {PACTFS_IOC_ABORT, decode_end},
        {PACTFS_IOC_SYNC, NULL},
        {PACTFS_IOC_QUERY, decode_query},
        {PACTFS_IOC_READ, NULL},
        {PACTFS_IOC_SNAPSHOT, decode_snapshot},
        {PACTFS_IOC_RESCUE, decode_rescue},
        {PACTFS_IOC_HISTORY, decode_history},
        {PACTFS_IOC_PATHS, decode_paths},
        {PACTFS_IOC_SAVEPOINT, decode_savepoint},
        {PACTFS_IOC_NAMED, decode_named},
        {PACTFS_IOC_VACATE, decode_end},
        {PACTFS_IOC_HELLO, decode_hello},
        {PACTFS_IOC_GUARD, decode_guard},
    };
    memset(request, 0, offsetof(struct ioctl_request, locks));
    request->command = command;
    for (size_t i = 0; i < COUNT_OF(decoders); i++) {
        if (decoders[i].command != command)
            continue;
        if (!decoders[i].decode)
            return 0;
        uint32_t version = 0;
        if (size == _IOC_SIZE(command))
            memcpy(&version, bytes, sizeof(version));
        return version == PACTFS_IOCTL_VERSION && decoders[i].decode(bytes, request) ? 0 : -EINVAL;
    }
    return _IOC_TYPE(command) == PACTFS_IOCTL_TYPE ? -EINVAL : -ENOTTY;
}

bool ioctl_request_writes(const struct ioctl_request *request)
{
    switch (request->command) {
    case PACTFS_IOC_BEGIN:
        return !request->options.read_only;
    case PACTFS_IOC_HISTORY:
        return request->what != PACTFS_HISTORY_LIST && request->what != PACTFS_HISTORY_SHOW &&
               request->what != PACTFS_HISTORY_RECORD && request->what != PACTFS_HISTORY_PAGE &&
               request->what != PACTFS_HISTORY_TURN;
    case PACTFS_IOC_SNAPSHOT:
    case PACTFS_IOC_RESCUE:
    case PACTFS_IOC_NAMED:
        return true;
    default:
        return false;
    }
}
