/* The fcntl(2) locks on one file, as system calls show and change them. All go without the mutex.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#define RANGES_MAX 64

/* What does not fit is left out. */
struct ranges {
    size_t count;
    struct range {
        int64_t first, last;
        bool exclusive;
    } at[RANGES_MAX];
};

/* The locks that others than this descriptor hold. */
void ranges_read(int fd, struct ranges *ranges);

void ranges_add(struct ranges *ranges, const struct ranges *more);
bool ranges_have_exclusive(const struct ranges *ranges);

/* Has the descriptor hold just these, where they are free. Without `writable`, all are shared. */
void ranges_hold(int fd, bool writable, struct ranges *ranges);

/* Locks the whole file, if `writable`. False if somebody has a lock on it, and then says who. */
bool ranges_take_all(int fd, bool writable, pid_t *holder);
