/* What a commit gives file watchers to hear of. A watch keeps its inode in the kernel, so what the
 * kernel does not know is left out. */
#pragma once

#include "fs/fuse/daemon.h"

/* As many as the kernel queues for one watcher. */
#define EVENTS_MAX 16384

enum happening {
    CAME = 1,
    WENT = 2,
    WRITTEN = 4,
    TOUCHED = 8,
    ANNOUNCED = 16, /* a directory that came, whose own directories are still to be told of */
    NESTED = 32,    /* such a one */
};

struct event {
    struct list link;
    struct table_link by_name;
    uint64_t ino; /* a directory; or without a name, the inode itself */
    unsigned what;
    uint32_t type; /* of what went */
    char name[];
};

/* Just before the commit. What there is no room for is left out. */
void event_list_collect(struct server *server, const struct txn *txn, struct list *events);
void event_list_announce(struct server *server, uint64_t dir, struct list *events);
void event_list_nested(struct server *server, uint64_t dir, struct list *events);
void event_list_clear(struct list *events);
