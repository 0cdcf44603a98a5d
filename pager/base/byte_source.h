/* Bytes that are made as they are read: a report, or a backup. Used with the mutex held. */
#pragma once

#include <sys/types.h>

struct byte_source {
    /* The number of bytes given, 0 at the end, or an error. Does a bounded amount of work. */
    ssize_t (*read)(struct byte_source *source, void *buffer, size_t size);
    void (*close)(struct byte_source *source);
};
