#include "tools/transfer.h"

struct transfer_meter transfer_meter_start(const char *doing)
{
    return (struct transfer_meter){cli_progress_start(doing, true)};
}

void transfer_meter_add(struct transfer_meter *meter, uint64_t bytes)
{
    meter->done += bytes;
    cli_progress_update(&meter->progress, meter->done, meter->total);
}

static void on_progress(void *context, uint64_t bytes)
{
    transfer_meter_add(context, bytes);
}

struct watcher transfer_watcher(struct transfer_meter *meter)
{
    return (struct watcher){meter, on_progress};
}
