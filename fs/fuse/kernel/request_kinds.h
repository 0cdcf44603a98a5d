/* What the kernel holds while it waits for each kind of request, and what must come before it. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Invalidating a name needs its directory's lock, and so does whoever is queued for an inode's. */
enum kernel_lock {
    HOLDS_NODE = 1,   /* the lock of the inode that the request is addressed to */
    HOLDS_OTHER = 2,  /* that of the other inode that it names */
    HOLDS_RENAME = 4, /* the mount's one mutex for renames, if it is between directories */
};

struct request_kind {
    unsigned holds;
    bool follows_closes; /* it commits, or tells what has committed: see late_closes.h */
    bool ends_walk;      /* and may be a second try: see retry.h */
};

struct request_kind request_kind_of(uint32_t opcode);
