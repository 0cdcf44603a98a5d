/*
 * File sessions. One lasts from a file's first plain open for writing to its last such close, and
 * all plain work shares it. Its changes are a transaction, which fsync commits and begins anew.
 *
 * While it is open, explicit transactions cannot change the file, so the kernel's idea of its size
 * and pages stays true. From its first change until it commits, those that do not yield cannot read
 * it either. A file with no name is under no directory, and an undo may give it its name back until
 * it is written again.
 *
 * The entry of a file that the session created stays in the filesystem's `unborn` tree, where only
 * plain work finds it, until the first commit.
 */
#pragma once

#include "fs/state.h"
#include "fs/views/op.h"

struct session {
    struct table_link link;
    uint64_t ino;
    unsigned writers;
    pid_t writer;         /* who last changed it, or else opened it */
    bool is_losing_name;  /* it commits as it stands, since its file is about to be removed */
    uint64_t began_after; /* that commit */
    struct txn *txn;
    struct txn *guard;        /* changes nothing: holds the shared lock across commits */
    struct entry *unborn;     /* or NULL */
    uint64_t dirty_since;     /* 0 with no changes */
    uint64_t unsaved_since;   /* 0 with none that its save lacks */
    bool unsavable;           /* the last try failed, and the log has said so */
    bool is_as_removed;       /* the file has no name, and no commit since it had one */
    bool lacks_claims;        /* making them anew has failed */
    bool truncated;           /* has cut off contents */
    bool appended, rewritten; /* its data has changed through O_APPEND; in any other way */
    uint64_t piece_at;        /* when it took what may be only a piece of a write, or 0 */
    uint64_t refused_at;      /* when a timer last failed to commit it */
    int write_error;          /* of the last write */
    int ruin;                 /* why it can only be rolled back, or 0 */
};

static inline struct session *session_of(struct table_link *link)
{
    return container_of(link, struct session, link);
}

static inline struct session *session_find(const struct fs *fs, uint64_t ino)
{
    struct table_link *link = table_find(&fs->sessions, hash_number(ino));
    return link ? session_of(link) : NULL;
}

/* The one that the operation has gone to, or NULL. */
static inline struct session *session_behind(const struct op *op)
{
    return op->session_ino ? session_find(op->view->fs, op->session_ino) : NULL;
}

/* A session with no writers. The op's own transaction must hold the claims that it will need. */
int session_begin(struct op *op, uint64_t ino, struct session **begun);

/* Takes the name of the file that the session has just created. */
int session_adopt(struct session *session, const struct entry *entry);

/* Makes the claims that the session needs. `names` is where to find its directories. */
int session_claim(struct session *session, const struct overlay *names);

/* When the first explicit transaction begins. Until then, plain work claims nothing. */
int session_claim_all(struct fs *fs, const struct overlay *names);

/* Plain work is giving the inode a new name in `names`: sessions there have new ancestors. */
int session_moved(struct fs *fs, const struct inode *inode, const struct overlay *names);

/* After that has committed, or a name has gone: lets go of the directories that they have left. */
void session_claim_anew(struct fs *fs);

/* Plain work is taking the inode's last name. */
void session_note_removal(struct fs *fs, uint64_t ino);

/* After an explicit commit, which may have given such a file a name again. */
void session_guard_returned(struct fs *fs);

/* For the session that an operation has gone to, if any: it wrote `size` bytes, up to `end`. */
void session_note_write(const struct op *op, uint64_t end, size_t size, bool appended);

/* It changed the data or the size in some other way. */
void session_note_rewrite(const struct op *op);

static inline bool session_has_only_appended(const struct session *session)
{
    return session->appended && !session->rewritten;
}

/* Whether the kernel may be about to send the rest of the last write. */
bool session_is_within_write(const struct session *session, uint64_t now);

/* Why the session would be rolled back if it ended now, or 0. */
int session_failure(const struct session *session);

/* Commits, and goes on with the next. After a failure nothing has changed. */
int session_commit(struct session *session);

/* The same, making room if need be, which lets go of the mutex. 0 if there is no such session. */
int session_commit_patiently(struct fs *fs, uint64_t ino);

/* Frees the session, and leaves its save for the next opening. */
void session_abandon(struct session *session);
