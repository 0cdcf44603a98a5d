/* pactfs snapshot prune */
#pragma once

#include "tools/cli/cli.h"

enum prune_period {
    PRUNE_LAST,
    PRUNE_HOURLY,
    PRUNE_DAILY,
    PRUNE_WEEKLY,
    PRUNE_PERIODS,
};

struct prune_request {
    const char *counts[PRUNE_PERIODS]; /* as typed; or NULL */
    bool dry_run;
};

bool prune_is_asked(const struct prune_request *request);

/* Of the snapshots whose names begin with `prefix`. Both return the exit status. */
int prune_snapshots(const struct cli_syntax *syntax, const struct prune_request *request,
                    const char *dir, const char *prefix,
                    int (*delete_one)(const char *dir, const char *name));
