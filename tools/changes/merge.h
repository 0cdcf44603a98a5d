/* Committing a named transaction, or a part of it. */
#pragma once

#include "tools/mounts/named.h"

struct merge_plan {
    const struct named_place *named;
    const char *command;      /* for the history */
    struct cli_strings paths; /* from the root of the mount; none means all */
    bool excepts, force;
    bool review;     /* asks first, and then sets `paths`, for paths_free() */
    bool json;       /* how the review lists the changes */
    bool will_retry; /* a loss needs no advice */
};

struct merge_result {
    enum outcome outcome;
    bool is_declined;
    bool needs_more; /* the paths cannot be committed alone */
    json_t *reason;  /* of a loss or a refusal, or null */
    json_t *along;   /* the changes that were not asked for, but needed */
    size_t left;     /* changes that it still has, after a success */
};

/* Says what there is to say on standard error. */
struct merge_result merge_named(struct merge_plan *plan);
void merge_result_free(struct merge_result *result);

/* Explains a negative errno from PACTFS_NAMED_MERGE into `carrier`. */
enum outcome merge_explain(const struct merge_plan *plan, struct pactfs_txn *carrier, int err);
