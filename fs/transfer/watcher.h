/* How long work tells its caller what is happening. */
#pragma once

#include <stdint.h>

/* Each function may be NULL. */
struct watcher {
    void *context;
    /* That many more bytes are dealt with. Called often, also with 0 for a file without data. */
    void (*progress)(void *context, uint64_t bytes);
    /* Something is left out. `path` is from the top of the copy; neither text is escaped. */
    void (*loss)(void *context, const char *path, const char *what);
};

static inline void watcher_progress(const struct watcher *watcher, uint64_t bytes)
{
    if (watcher->progress)
        watcher->progress(watcher->context, bytes);
}
