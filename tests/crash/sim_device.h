/*
 * A sparse image file in memory, whose power can be cut and whose calls can fail.
 *
 * 1. Reads see every write. A power cut keeps only those that a finished sync began after; of
 *    the rest, and of growth and releases, it keeps whatever it likes.
 * 2. A failed sync loses the writes it covered, as Linux does: no later sync makes up for it.
 * 3. Copies share pages until they are written, so taking one costs a pointer a page.
 *
 * Free one with device_close(&sim->device). Running out of real memory aborts.
 */
#pragma once

#include <pthread.h>

#include "pager/base/array.h"
#include "pager/device.h"

#define SIM_SECTOR_BYTES ((size_t)512)

enum sim_call {
    SIM_READ,
    SIM_WRITE,
    SIM_SYNC,
    SIM_RESERVE,
    SIM_RELEASE, /* cannot fail */
    SIM_CALLS,
};

/* What a power cut does to the changes that were not synced. */
enum sim_cut {
    SIM_LOSE_ALL,
    SIM_KEEP_ALL,
    SIM_KEEP_LAST, /* the newest call overtook all the others */
    SIM_LOSE_ONE,  /* one page is missing */
    SIM_TEAR_ONE,  /* one page is missing some sectors */
    SIM_SCATTER,   /* each page is kept, lost or torn */
    SIM_CUTS,
};

struct sim_page;
struct sim_change;

struct sim_image {
    ARRAY(struct sim_page *) pages; /* NULL for a hole */
};

struct sim_device {
    struct device device;

    /*
     * Called after each write, reserve and release, and during each sync, before it takes effect.
     * It may use the device; what it writes during a sync is not covered by that sync.
     */
    void (*observer)(void *context, enum sim_call call);
    void *context;

    uint64_t host_pages;       /* how many pages the host has room for */
    uint64_t calls[SIM_CALLS]; /* so far */
    uint64_t faults;           /* calls that were made to fail */
    uint64_t unreserved;       /* pages written where no room had been reserved */
    uint64_t allocated;        /* pages that are not holes */
    uint64_t syncs_to_skip;    /* that many will succeed and do nothing */

    /* The rest is the device's own. */
    pthread_mutex_t mutex;
    struct sim_image visible, durable;
    ARRAY(struct sim_change) unsynced;
    struct {
        uint64_t first, last;
    } failing[SIM_CALLS];
};

/* Memory for free() that no test makes fail. */
void *sim_allocate(size_t size);

struct sim_device *sim_device_new(void);

/* A device that holds these bytes, durably. */
struct sim_device *sim_device_from(const void *bytes, uint64_t pages);

/* What the next process finds if this one is killed: all is there, the unsynced still at risk. */
struct sim_device *sim_device_copy(struct sim_device *sim);

/* What is found after a power cut now. The same seed makes the same choices. */
struct sim_device *sim_device_cut(struct sim_device *sim, enum sim_cut cut, uint64_t seed);

/* How many pages a power cut now could take or leave. */
size_t sim_device_at_risk(struct sim_device *sim);

/*
 * Fails the nth such call from now, counting from 1, and with `for_good` all after it; 0 for none.
 * A reserve fails with ENOSPC and the others with EIO. A failed write is half done.
 */
void sim_device_fail(struct sim_device *sim, enum sim_call call, uint64_t nth, bool for_good);

/* These go behind the back of the store: durable at once, uncounted and unobserved. */
uint64_t sim_device_pages(struct sim_device *sim);
void sim_device_peek(struct sim_device *sim, uint64_t addr, uint8_t page[PAGE_BYTES]);
void sim_device_poke(struct sim_device *sim, uint64_t addr, const uint8_t page[PAGE_BYTES]);
void sim_device_truncate(struct sim_device *sim, uint64_t pages);
