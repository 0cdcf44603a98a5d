/* Giving a changed image right checksums, so that its contents get as far as the decoders. */
#pragma once

#include "pager/root.h"
#include "tests/crash/sim_device.h"

#define FORGE_PAGES_MAX 1024

struct forge_pages {
    uint64_t addr[FORGE_PAGES_MAX];
    size_t count;
};

/* Takes the image's original `log_pages`. Lists in `pages` all that it reached but file data. */
void forge_image(struct sim_device *sim, uint64_t log_pages, struct forge_pages *pages);

/* For the extents of a map, as far as they can be followed. */
void forge_map(struct sim_device *sim, uint8_t *extents, size_t size);

struct root forge_newest_root(struct sim_device *sim);
