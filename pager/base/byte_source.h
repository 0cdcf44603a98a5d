/* Bytes that are made as they are read: a report, or a backup. Used with the mutex held. */
#pragma once

#include <sys/types.h>

struct stream {
    /* The number of bytes given, 0 at the end, or an error. Does a bounded amount of work. */
    ssize_t (*read)(struct stream *stream, void *buffer, size_t size);
    void (*close)(struct stream *stream);
};
