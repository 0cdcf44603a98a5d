/* What `backup`, `restore`, `export` and `mkfs --from` share. */
#pragma once

#include "fs/transfer/watcher.h"
#include "tools/image.h"

/* Counts bytes, and shows them on a terminal. */
struct transfer_meter {
    struct cli_progress progress;
    uint64_t done, total;
};

struct transfer_meter transfer_meter_start(const char *doing);
void transfer_meter_add(struct transfer_meter *meter, uint64_t bytes);

/* A watcher that drives the meter, and has it for its context. */
struct watcher transfer_watcher(struct transfer_meter *meter);

/* `mkfs --from`. Returns the exit status. */
int transfer_import(const char *image, const struct image_plan *plan, const char *dir);
