/* The parts of the kernel's protocol that libfuse 3.14 does not pass on. */
#pragma once

#include "pager/page.h"

#define WIRE_WRITE_HEADER_BYTES 80
/* A read of this size stays in the processor's cache while it is fetched, verified and sent. */
#define WIRE_READ_BYTES_MAX (256 * KIB)

struct server;

struct wire *wire_create(void);

/* Lets the answer to INIT ask for more than libfuse knows of. Call it once mounted. */
int wire_install(struct server *server);
void wire_remove(struct server *server);
void wire_note_request(struct server *server, const uint8_t *request, size_t size);

uint32_t wire_opcode(const uint8_t *request);

/* Of the WRITE or OPEN in hand: whether its caller lacks the right to keep set-id bits. */
bool wire_clears_setid(const uint8_t *request);

/* Makes the kernel distrust every cached name, without taking any lock. Linux 6.16 and later. */
bool wire_expire_all_names(struct server *server);

/* Makes it check one name again. Mounts below stay if that is still right. Takes `dir`'s lock. */
void wire_expire_name(struct server *server, uint64_t dir, const char *name);
