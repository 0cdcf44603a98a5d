/*
 * What differs between kernels. It is found out by trying, once mounted: distributions move fixes
 * and faults between versions. Until then, and where trying fails, the worst is assumed.
 */
#pragma once

#include <jansson.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

struct server;

/* In the control directory, and never there: the name that the probe has the kernel cache. */
#define KERNEL_PROBE_NAME "probe"

struct kernel {
    dev_t device; /* of the mount */
    size_t page_bytes;
    unsigned background_max;   /* requests in the background beyond this many may be overtaken */
    bool forgets_absent_names; /* when told to; or else it must not cache them */
    bool expires_all_names;    /* when told to, with no lock */
    bool maps_uncached_files;  /* shared mappings work in read-committed views */
    bool tells_forced_unmount; /* from an orderly one: see attachment.h */
    unsigned probes;           /* lookups of KERNEL_PROBE_NAME */
};

struct kernel *kernel_create(void);

/* Call it without the mutex, with the workers running. `root` is the mount's. */
void kernel_probe(struct server *server, int root);

/* For the status. NULL if out of memory. */
json_t *kernel_report(const struct server *server);
