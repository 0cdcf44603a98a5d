#include "tools/cli/meter.h"

struct meter meter_start(const char *doing)
{
    return (struct meter){cli_progress_start(doing, true)};
}

void meter_add(struct meter *meter, uint64_t bytes)
{
    meter->done += bytes;
    cli_progress_update(&meter->progress, meter->done, meter->total);
}

static void on_progress(void *context, uint64_t bytes)
{
    meter_add(context, bytes);
}

struct watcher meter_watcher(struct meter *meter)
{
    return (struct watcher){meter, on_progress};
}
