#include "fs/fuse/locks/ranges.h"

#include <fcntl.h>
#include <stdlib.h>

#include "pager/base/bytes.h"

static struct flock describe(short type, int64_t first, int64_t last)
{
    return (struct flock){.l_type = type,
                          .l_whence = SEEK_SET,
                          .l_start = first,
                          .l_len = last == INT64_MAX ? 0 : last - first + 1};
}

/* The kernel names any one lock that is in the way, so the search goes on to both sides of it. */
static void read_within(int fd, int64_t first, int64_t last, struct ranges *ranges)
{
    struct flock lock = describe(F_WRLCK, first, last);
    if (ranges->count == RANGES_MAX || fcntl(fd, F_OFD_GETLK, &lock) || lock.l_type == F_UNLCK)
        return;
    struct range found = {MAX(lock.l_start, first),
                          lock.l_len ? MIN(lock.l_start + (lock.l_len - 1), last) : last,
                          lock.l_type == F_WRLCK};
    ranges->at[ranges->count++] = found;
    if (found.first > first)
        read_within(fd, first, found.first - 1, ranges);
    if (found.last < last)
        read_within(fd, found.last + 1, last, ranges);
}

void ranges_read(int fd, struct ranges *ranges)
{
    ranges->count = 0;
    read_within(fd, 0, INT64_MAX, ranges);
}

void ranges_add(struct ranges *ranges, const struct ranges *more)
{
    for (size_t i = 0; i < more->count && ranges->count < RANGES_MAX; i++)
        ranges->at[ranges->count++] = more->at[i];
}

bool ranges_have_exclusive(const struct ranges *ranges)
{
    for (size_t i = 0; i < ranges->count; i++)
        if (ranges->at[i].exclusive)
            return true;
    return false;
}

static bool set(int fd, short type, int64_t first, int64_t last)
{
    struct flock lock = describe(type, first, last);
    return !fcntl(fd, F_OFD_SETLK, &lock);
}

static int compare(const void *left, const void *right)
{
    const struct range *a = left;
    const struct range *b = right;
    return (a->first > b->first) - (a->first < b->first);
}

/* It lets go only of the gaps, so that what stays locked is never free for a moment. */
void ranges_hold(int fd, bool writable, struct ranges *ranges)
{
    qsort(ranges->at, ranges->count, sizeof(*ranges->at), compare);
    int64_t covered = -1;
    for (size_t i = 0; i < ranges->count; i++) {
        const struct range *range = &ranges->at[i];
        if (range->first - 1 > covered)
            set(fd, F_UNLCK, covered + 1, range->first - 1);
        set(fd, range->exclusive && writable ? F_WRLCK : F_RDLCK, range->first, range->last);
        covered = MAX(covered, range->last);
    }
    if (covered < INT64_MAX)
        set(fd, F_UNLCK, covered + 1, INT64_MAX);
}

bool ranges_take_all(int fd, bool writable, pid_t *holder)
{
    if (writable && set(fd, F_WRLCK, 0, INT64_MAX))
        return true;
    struct flock lock = describe(F_WRLCK, 0, INT64_MAX);
    bool is_free = fcntl(fd, F_OFD_GETLK, &lock) || lock.l_type == F_UNLCK;
    *holder = is_free ? 0 : MAX(lock.l_pid, 0);
    return is_free && !writable;
}
