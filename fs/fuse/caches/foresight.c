#include "fs/fuse/caches/foresight.h"

#include <time.h>

#include "fs/fuse/kernel/nodes.h"
#include "fs/records/inode.h"
#include "fs/views/session.h"

#define LOOKUPS_MIN 256
#define TRUSTED_NAMES 4096
#define QUIET_SECONDS 60 /* what has changed since then, such as a log, may well change again */

/* Every walk looks directories up, so those prove nothing. */
void foresight_note_lookup(struct foresight *foresight, const struct call *call,
                           const struct inode *found)
{
    if (!foresight || !call->node->listed_to || S_ISDIR(found->mode))
        return;
    foresight->looked_up++;
    if (foresight->looked_up >= LOOKUPS_MIN && 8 * foresight->looked_up >= 7 * foresight->listed)
        *foresight = (struct foresight){.trusted = TRUSTED_NAMES};
}

static bool is_quiet(const struct call *call, uint64_t ino)
{
    struct inode inode;
    return !session_find(call->server->fs, ino) &&
           !inode_read(&call->op.view->txn->sees, ino, &inode) &&
           inode.mtime.tv_sec < time(NULL) - QUIET_SECONDS;
}

bool foresight_expects(struct foresight *foresight, const struct call *call,
                       const struct entry *entry, bool has_room)
{
    if (!foresight || node_find(call->server, call->op.view, entry->ino))
        return false;
    bool expects = has_room && foresight->trusted && is_quiet(call, entry->ino);
    foresight->trusted -= expects;
    bool is_again = entry->position <= call->node->listed_to; /* rm lists each directory twice */
    foresight->listed += !expects && !is_again && !S_ISDIR(entry->type);
    call->node->listed_to = MAX(call->node->listed_to, entry->position);
    return expects;
}
