/* Opening a file for writing, syncing it and closing it: the life of a session. */
#include "fs/ops/attr.h"
#include "fs/ops/file.h"
#include "fs/ops/operation.h"
#include "fs/records/inode.h"
#include "fs/rescue/saving.h"
#include "fs/views/access.h"
#include "fs/views/orphan.h"
#include "fs/views/path.h"
#include "fs/views/session.h"

static int truncate_on_open(struct op *op, uint64_t ino, unsigned flags)
{
    struct inode wanted = {.size = 0};
    unsigned fields = ATTR_SIZE | (flags & WRITE_CLEAR_SETID ? ATTR_CLEAR_SETID : 0);
    return flags & WRITE_TRUNCATE ? attr_set(op, ino, fields, &wanted) : 0;
}

static int join_session(struct op *op, uint64_t ino, unsigned flags)
{
    struct inode inode;
    int err = inode_read(op_sees(op, ino), ino, &inode);
    if (!err && !S_ISREG(inode.mode))
        err = S_ISDIR(inode.mode) ? -EISDIR : -EINVAL;
    if (!err)
        err = access_tree(op->own, &inode, flags & WRITE_TRUNCATE ? ACCESS_WRITE : ACCESS_READ);
    struct session *session = session_find(op->view->fs, ino);
    if (!err && !session)
        err = session_begin(op, ino, &session);
    if (err)
        return err;
    if (!session->writers)
        err = session_claim(session, &op->committed);
    if (!err)
        err = truncate_on_open(op, ino, flags);
    if (!err)
        session->writers++;
    else if (!session->writers)
        session_end(session);
    return err;
}

int fs_open_writer(struct op *op, uint64_t ino, unsigned flags)
{
    int err = flags & WRITE_TRUNCATE ? op_start_clearing(op, ino, 0, FILE_SIZE_MAX, ROOM_TO_SHRINK)
                                     : op_start_change(op, 0, ROOM_TO_FINISH);
    if (!err)
        err = op->view->kind == VIEW_PLAIN ? join_session(op, ino, flags)
                                           : truncate_on_open(op, ino, flags);
    return op_finish(op, err);
}

static void log_rollback(struct fs *fs, const struct session *session, int err)
{
    const char *why = strerror(-err);
    if (err == -EINTR)
        why = "its writer was killed";
    char *path = path_for_report(fs, NULL, session->ino, NULL);
    logger_say(fs_logger(fs), LOG_WARNING, "%s: rolled back at close (%s); %s",
               path ? path : "a file", why,
               session->unborn ? "it was not created" : "it keeps its old contents");
    free(path);
    fs->rollbacks++;
}

void fs_close_writer(struct view *view, uint64_t ino, bool *rolled_back)
{
    struct fs *fs = view->fs;
    *rolled_back = false;
    if (view->kind != VIEW_PLAIN)
        return;
    /* Counted as a writer until the end, so that the session outlasts a wait for room. */
    struct session *session = session_find(fs, ino);
    int err = session->writers == 1 ? session_commit_patiently(fs, ino) : 0;
    if (--session->writers)
        return;
    if (!err)
        err = session_commit(session); /* what somebody wrote during such a wait */
    *rolled_back = err && txn_has_changes(session->txn);
    if (*rolled_back)
        log_rollback(fs, session, err);
    session_end(session);
    orphan_reap(fs, ino);
}

int fs_commit_file(struct op *op, uint64_t ino)
{
    int err = op_start(op);
    if (!err && op->view->kind == VIEW_PLAIN)
        err = session_commit_patiently(op->view->fs, ino);
    return op_finish(op, err);
}
