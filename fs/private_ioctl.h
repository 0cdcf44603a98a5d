/* The ioctls that only the command and the library make. They may change with any release. */
#pragma once

#include "fs/pactfs_ioctl.h"
#include "fs/protocol.h"

/*
 * EINVAL unless `protocol` is the daemon's PACTFS_PROTOCOL. The build makes that number from the
 * text of this header and of pactfs_ioctl.h, so that no change to either goes unnoticed.
 */
struct pactfs_ioc_hello {
    uint32_t version;
    uint32_t protocol;
};

/*
 * The transaction is to commit what it has at this moment, or nothing: after a later change its
 * commit is ESTALE. On a descriptor in a named transaction's history/0/after, the same goes for
 * the MERGE that the transaction is to make of that version. In both cases the paths that then
 * choose a part are the answers of a review.
 */
#define PACTFS_GUARD_REVIEWED 1U
/* Its commit is ETXTBSY while a file that it has changed is open for writing in its view. */
#define PACTFS_GUARD_CLOSED 2U
/* As REVIEWED, for one that is to be aborted in any case: its file locks are its own. */
#define PACTFS_GUARD_DRY 4U

struct pactfs_ioc_guard {
    uint32_t version;
    uint32_t flags;
    uint64_t id;
};

/* More flags of `pactfs_ioc_begin`, for a step of a named transaction. */
#define PACTFS_STEP_KEPT 0x10000U  /* an abort leaves its work as a step that is undone */
#define PACTFS_STEP_TURNS 0x20000U /* PACTFS_HISTORY_TURN makes a step of its work so far */

/* As the `id` of PACTFS_QUERY_BACKUP: leaves out named transactions and rescued files. */
#define PACTFS_BACKUP_SNAPSHOT_ONLY 1U
/*
 * More actions of `pactfs_ioc_history`. For the first two the library sends the paths ahead, as by
 * PACTFS_IOC_PATHS, so they may be many.
 */
#define PACTFS_HISTORY_REPLAY 8U /* UNDO, with the flags below. One transaction may do several */
#define PACTFS_HISTORY_RESTORE                                                                   \
    9U                           /* the snapshot that the first string names, as the transaction \
                                  */
#define PACTFS_REPLAY_FORWARD 1U /* REDO instead */
#define PACTFS_REPLAY_EXCEPT 2U  /* all but the paths; RESTORE takes this one too */
#define PACTFS_REPLAY_FORCE 4U   /* each change replaces whatever has its path */
#define PACTFS_REPLAY_PARTIAL                                           \
    8U /* what cannot go alone is left out, for good; so are open files \
        */
#define PACTFS_REPLAY_COMPLETED 16U /* the caller makes the changes that are left out */
#define PACTFS_REPLAY_AS_WORK 32U   /* the entry keeps its state, whatever that is */

/* LIST, of the entries below `entry` unless that is 0, and of at most as many as the flags say. */
#define PACTFS_HISTORY_PAGE 10U
#define PACTFS_PAGE_FOLLOW                                                 \
    0x80000000U /* a flag: the one path changes where its file was renamed \
                 */

/* Begins a turn of the caller's ancestor `entry` levels up, with a string as label; or ends it. */
#define PACTFS_HISTORY_TURN 11U
/* Waits a moment for file watchers to hear of the directories that an undo has brought back. */
#define PACTFS_HISTORY_HEARD 12U

/*
 * PACTFS_NAMED_MERGE takes two more kinds of transaction:
 *
 * - With FORCE, one of SNAPSHOT isolation is a *landing*. The caller makes the changes that are
 *   left out, so its commit ends the named one. Its PACTFS_QUERY_CHANGES has `reads`: the files
 * that the named one has read, and others have changed since.
 * - Beside a landing, a step is an *update*. It makes the named transaction what the landing sees,
 *   on top of the tree that the landing began with. From then on MERGE is EBADMSG, with the paths
 * as the `obstacle`, while a file has a conflict marker whose label begins like this.
 */
#define PACTFS_MARKER_LABEL "pactfs: "

#define PACTFS_IOC_HELLO _IOW(PACTFS_IOCTL_TYPE, 127, struct pactfs_ioc_hello)
#define PACTFS_IOC_GUARD _IOW(PACTFS_IOCTL_TYPE, 128, struct pactfs_ioc_guard)
