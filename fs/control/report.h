/* The JSON of docs/reference/json.md. Where memory runs out, these return NULL. */
#pragma once

#include <jansson.h>

#include "fs/records/caller.h"
#include "fs/views/changes.h"
#include "pager/base/byte_source.h"

/* Who asks. Others' labels, paths and reasons are not for everyone. */
struct audience {
    struct fs *fs;
    uid_t uid;
    bool sees_all;
    const struct lock_manager *opens; /* the locks of sessions=strict, whose ages are pids */
    const struct caller *caller;      /* for their groups */
    struct named *named;              /* in whose view they ask, or NULL */
};

/* The member "changes" can have millions of items, so it is kept apart, and not as JSON. */
struct report {
    json_t *object;
    bool has_changes;
    path_changes changes;
};

/* Sets a member to bytes that need not be UTF-8. Returns the object; failing, frees it. */
json_t *report_with_text(json_t *object, const char *member, const char *text);

/* The part of the status that the filesystem knows. */
json_t *report_status(const struct audience *audience);
json_t *report_locks(const struct audience *audience);
json_t *report_transaction(const struct audience *audience, const struct view *view);

/* For whom the transaction waits: for `holder`, or with none, for a process that has a file lock.
 */
json_t *report_wait(const struct audience *audience, const struct txn *txn,
                    struct resource resource, const struct txn *holder, pid_t pid);

/* What the audience may see of it. `txn` is theirs, or NULL. */
int report_differences(const struct audience *audience, const struct overlay *before,
                       const struct overlay *after, const struct txn *txn, struct report *report);
int report_changes(const struct audience *audience, const struct view *view, struct report *report);
int report_snapshots(struct fs *fs, json_t **report);

/* Takes the report over, and puts its changes into words only as they are read. */
int report_source(struct report report, struct byte_source **source);
