/* The progress of work that moves bytes. */
#pragma once

#include "fs/transfer/watcher.h"
#include "tools/cli/cli.h"

/* Counts bytes, and shows them on a terminal. */
struct meter {
    struct cli_progress progress;
    uint64_t done, total;
};

struct meter meter_start(const char *doing);
void meter_add(struct meter *meter, uint64_t bytes);

/* A watcher that drives the meter, and has it for its context. */
struct watcher meter_watcher(struct meter *meter);
