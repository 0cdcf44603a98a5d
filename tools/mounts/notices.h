/* Saying for whom a transaction waits, once it has waited a second. */
#pragma once

#include <stdint.h>

struct notices;

/* `path` is a directory of the mount. An `id` of 0 means those that this process begins. */
struct notices *notices_start(const char *path, uint64_t id);
void notices_stop(struct notices *notices);

/* Between these two the thread that watches does not exist. */
void notices_pause(struct notices *notices);
void notices_resume(struct notices *notices);
