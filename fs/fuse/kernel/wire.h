/* The parts of the kernel's protocol that libfuse 3.14 does not pass on. */
#pragma once

#include "fs/fuse/daemon.h"

#define WIRE_WRITE_HEADER_BYTES 80
/* A read of this size stays in the processor's cache while it is fetched, verified and sent. */
#define WIRE_READ_BYTES_MAX (256 * KIB)

struct wire *wire_create(void);

/* Answers INIT, asking for more than libfuse knows of. Call it once mounted, before any worker. */
int wire_install(struct server *server);
void wire_remove(struct server *server);

/* As fuse_reply_buf(), but quicker for much data. It needs no mutex. */
void wire_reply_data(struct server *server, fuse_req_t req, const void *data, size_t size);

/* Newer than the kernel headers that this must build with. */
#define WIRE_TMPFILE 51
#define WIRE_STATX 52

/*
 * Makes those two a CREATE and a GETATTR, which they begin like, so that any libfuse passes them
 * on. Returns the opcode that the request came with.
 */
uint32_t wire_translate(uint8_t *request);

/* The answer to WIRE_STATX. `birth` is in nanoseconds, or 0. */
void wire_reply_statx(fuse_req_t req, const struct stat *st, uint64_t birth, double seconds);

/* Of the WRITE or OPEN in hand: whether its caller lacks the right to keep set-id bits. */
bool wire_clears_setid(const uint8_t *request);

/* Makes the kernel distrust every cached name, without taking any lock. Linux 6.16 and later. */
bool wire_expire_all_names(struct server *server);

/* Makes it check one name again. Mounts below stay if that is still right. Takes `dir`'s lock. */
void wire_expire_name(struct server *server, uint64_t dir, const char *name);
