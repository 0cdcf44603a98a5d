/* Replaying entries of the history, or a snapshot, as one transaction; and getting round conflicts.
 */
#pragma once

#include "tools/changes/history.h"

/* What is done about a path that later work has changed. */
enum undoing_way {
    UNDOING_REFUSES,
    UNDOING_SKIPS,
    UNDOING_MERGES,
    UNDOING_FORCES,
};

struct undoing_part {
    uint64_t number;
    bool forward;
};

struct undoing {
    const struct history_target *target;
    ARRAY(struct undoing_part) parts; /* in the order to take them; or with none, */
    const char *snapshot;
    struct cli_strings only, except; /* from the root */
    enum undoing_way way;
    bool is_new_work; /* the entries stay as they are */
    bool dry_run;
    bool is_probe;       /* it only finds out whether it would work, and says nothing */
    const char *command; /* for the history */

    /* What came of it. */
    json_t *changes;             /* a report of what it changed, or would */
    json_t *reason;              /* of a refusal, with the paths */
    struct cli_strings left;     /* the paths that it has skipped, or merged */
    struct cli_strings unmerged; /* those among them that could not be */
};

/*
 * 0 if it has committed, or would have. -EDEADLK after a conflict with later work, -EACCES,
 * -ENODATA, -EALREADY and -ENOENT are for the caller to explain, as in `pactfs_ioc_history`. For
 * -ENOTEMPTY `reason` has what else is needed. Other failures have been explained: they are
 * -EAGAIN if trying again may help, and else -EIO.
 */
int undoing_run(struct undoing *undoing);

/* Forgets what came of it. The second also frees the parts and the paths. */
void undoing_reset(struct undoing *undoing);
void undoing_free(struct undoing *undoing);

/* Lists all its changes after a dry run, and else the first few. */
void undoing_print_changes(const struct undoing *undoing);
