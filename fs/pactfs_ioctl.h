/*
 * The ioctls of pactfs. Each is made on a descriptor of any directory of a mount.
 *
 * The layouts are fixed, and the same for 32-bit and 64-bit programs. Set `version` to
 * PACTFS_IOCTL_VERSION and all that is unused to zero; anything else is EINVAL. Strings end
 * with a zero byte inside their field. An `id` of 0 means the transaction that was begun on this
 * descriptor, or else the one whose view the descriptor is in. An id that is not open is ESRCH,
 * and one of another user's is EPERM.
 */
#ifndef PACTFS_IOCTL_H
#define PACTFS_IOCTL_H

#include <stdint.h>
#include <sys/ioctl.h>

#define PACTFS_IOCTL_VERSION 1

/* Relative to the root of a mount. */
#define PACTFS_CONTROL_DIR ".pactfs"
#define PACTFS_TXN_DIR ".pactfs/txn"         /* a transaction's view is its id here, or its name */
#define PACTFS_SNAP_DIR ".pactfs/snap"       /* a snapshot is its name here */
#define PACTFS_RESCUED_DIR ".pactfs/rescued" /* uncommitted work from before a crash, by path */
#define PACTFS_HISTORY_DIR ".pactfs/history" /* NUMBER/before and NUMBER/after are whole trees */
#define PACTFS_APPLY_FILE ".pactfs/apply"    /* see `pactfs_apply_head`; it is not listed */

#define PACTFS_DETACHED 1U   /* outlives the descriptor */
#define PACTFS_READ_ONLY 2U  /* reads the state at its start; never waits or loses */
#define PACTFS_OPTIMISTIC 4U /* reads that state, blocks nobody, and is validated at commit */
/* The view has the plain mount's inode numbers whole, for those who will see only the view. */
#define PACTFS_SAME_INODES 0x100U
/* With READ_ONLY: reads what the open transaction whose id is in `age` would see, unchanged. */
#define PACTFS_BENEATH 0x200U
/* What it reads never holds up work outside transactions, nor waits for it; as in `pactfs run`. */
#define PACTFS_YIELDING 0x400U
/* Its commit is an entry of the history, and so can be undone. */
#define PACTFS_RECORDED 0x800U
/*
 * On a descriptor in a transaction's view, begins one inside that: its commit changes only the
 * outer one, which also decides its isolation. Its view is PACTFS_TXN_DIR/ID in the root of the
 * outer's. Inside a named transaction it is a step. ELOOP beyond 16 levels, counting savepoints.
 */
#define PACTFS_NESTED 0x1000U
/*
 * It may start with what the kernel has cached for an earlier one that had PACTFS_IOC_VACATE.
 * All that the earlier one read then counts as read. So unless it is read-only or has snapshot
 * isolation, both must have given the same `id`, which stands for the work that they do.
 */
#define PACTFS_WARM 0x2000U

#define PACTFS_SERIALIZABLE 0U
#define PACTFS_SNAPSHOT 1U
#define PACTFS_REPEATABLE_READ 2U
#define PACTFS_READ_COMMITTED 3U

/*
 * EALREADY inside a view without NESTED, or if the descriptor has a transaction. EMFILE with 1,024
 * open. EROFS. EINVAL for READ_ONLY or OPTIMISTIC with an isolation weaker than SNAPSHOT. ESRCH and
 * EPERM for BENEATH, as for an `id`.
 */
struct pactfs_ioc_begin {
    uint32_t version;
    uint32_t flags;
    uint32_t isolation;
    uint32_t reserved;
    uint64_t age;   /* in: 0, or what the attempt being retried got here; out: its age */
    uint64_t id;    /* in: see PACTFS_WARM; out */
    char label[64]; /* shown by status and in reasons */
};

#define PACTFS_LOCK_SHARED 'S'
#define PACTFS_LOCK_EXCLUSIVE 'X'

/*
 * Takes all the locks together. `paths` has `count` strings one after another, each a
 * PACTFS_LOCK_ character and then a path from the descriptor's directory. Symbolic links are not
 * followed, and ".." is EINVAL. The last name need not exist. EACCES without permission to read
 * (shared) or write (exclusive); EINVAL for a transaction that takes no locks; EDEADLK, EINTR.
 */
struct pactfs_ioc_lock {
    uint32_t version;
    uint32_t count;
    uint64_t id;
    char paths[8176];
};

/*
 * Commit and abort. A commit that returns 0 is durable. After EDEADLK or ECANCELED the transaction
 * has lost, and stays only to tell why until it is aborted. After ENOSPC or EINTR it is as it was.
 * After EIO it may or may not survive a crash.
 *
 * VACATE comes before either. It vouches that, once the descriptors in the view are closed, no
 * child or thread of the caller has a working directory, a mount or anything else in there.
 */
struct pactfs_ioc_end {
    uint32_t version;
    uint32_t reserved;
    uint64_t id;
};

/* The first argument of `pactfs_ioc_query`. All but the backup are one JSON object. */
#define PACTFS_QUERY_STATUS 1U
#define PACTFS_QUERY_LOCKS 2U
#define PACTFS_QUERY_TRANSACTION 3U /* of `id`: its state, and why it lost */
#define PACTFS_QUERY_CHANGES 4U     /* of `id` */
#define PACTFS_QUERY_SNAPSHOTS 5U
#define PACTFS_QUERY_BACKUP 6U  /* of the snapshot `name`; after `since`, unless that is empty */
#define PACTFS_QUERY_RESCUED 8U /* 7 is never assigned */
#define PACTFS_QUERY_WAITS 9U   /* for whom the caller's transactions are waiting */
/* A number that stands for the descriptor's view while that lasts. */
#define PACTFS_QUERY_TOKEN 10U
/* As CHANGES: from the view whose token is `id` to the descriptor's. */
#define PACTFS_QUERY_DIFFERENCES 11U
/*
 * Takes one step of the descriptor's scrub, beginning one if need be, and tells what that found.
 * For the mount's owner and root (EPERM). Closing the descriptor ends the scrub.
 */
#define PACTFS_QUERY_SCRUB 12U

/* Starts an answer, for PACTFS_IOC_READ on the same descriptor, and drops the one before. */
struct pactfs_ioc_query {
    uint32_t version;
    uint32_t what;
    uint64_t id;
    char name[256];
    char since[256];
};

struct pactfs_ioc_read {
    uint32_t size; /* 0 at the end of the answer */
    uint32_t reserved;
    char data[16368];
};

#define PACTFS_SNAPSHOT_CREATE 1U
#define PACTFS_SNAPSHOT_DELETE 2U
#define PACTFS_SNAPSHOT_RESTORE 3U

/* For the mount's owner and root, like a backup (EPERM). Durable on return. EALREADY in a view. */
struct pactfs_ioc_snapshot {
    uint32_t version;
    uint32_t action;
    char name[256];
};

#define PACTFS_RESCUE_APPLY 1U
#define PACTFS_RESCUE_DISCARD 2U
#define PACTFS_RESCUE_FORCE \
    1U /* a flag: apply it even over what has changed, or wait for a close */

/*
 * `file` and `link` are the `id` and `link` of PACTFS_QUERY_RESCUED. ENOENT if it is gone, EACCES,
 * and EBUSY while a transaction is applying it. Discarding is durable after PACTFS_IOC_SYNC.
 *
 * Applying is part of the transaction `id`, which must be REPEATABLE_READ (EINVAL). What its view
 * has already shown of the path is not updated. EEXIST if the file has changed since the crash,
 * ETXTBSY if it is open for writing, EISDIR or ENOTDIR if something of another kind is in the way.
 */
struct pactfs_ioc_rescue {
    uint32_t version;
    uint32_t action;
    uint32_t flags;
    uint32_t link;
    uint64_t file;
    uint64_t id;
};

#define PACTFS_HISTORY_LIST 1U   /* starts an answer: the entries that changed one of the paths */
#define PACTFS_HISTORY_SHOW 2U   /* starts an answer: `entry`, with its changes */
#define PACTFS_HISTORY_UNDO 3U   /* of `entry`, within the paths, as the transaction `id` */
#define PACTFS_HISTORY_REDO 4U   /* likewise */
#define PACTFS_HISTORY_FORGET 5U /* `entry`; durable on return */
#define PACTFS_HISTORY_FORGET_ALL 6U
#define PACTFS_HISTORY_RECORD \
    7U /* as PACTFS_RECORDED for `id`; a string, if given, is its command */
/* Flags for LIST: only the entry, if any, that a plain `pactfs undo` or `pactfs redo` would take.
 */
#define PACTFS_HISTORY_NEXT_UNDO 1U
#define PACTFS_HISTORY_NEXT_REDO 2U

/*
 * `strings` has `count` of them, one after another. Paths are from the root of the mount, which is
 * ".", and none means all. ENOENT if the caller can see no such entry. In the view of a named
 * transaction the entries are its steps; in any other, all but RECORD is EALREADY.
 *
 * UNDO and REDO take effect when the transaction commits. It must be a step, or REPEATABLE_READ
 * without YIELDING, and its view must not have been used (EINVAL). EALREADY if the entry is in that
 * state, and ENODATA if it changed none of the paths. EDEADLK if later work is in the way, and
 * EACCES without the permissions: after both, the reason of PACTFS_QUERY_TRANSACTION has the paths.
 * ENOTEMPTY if the paths need others, which the `obstacle` of that report lists.
 */
struct pactfs_ioc_history {
    uint32_t version;
    uint32_t action;
    uint32_t flags;
    uint32_t count;
    uint64_t entry;
    uint64_t id;
    char strings[8128];
};

/*
 * Adds paths, as in `pactfs_ioc_history`, to those that the descriptor's next PACTFS_NAMED_MERGE or
 * PACTFS_SAVEPOINT_KEEP_ONLY takes. With a `count` of 0 it drops them. E2BIG beyond about 16 MiB.
 */
struct pactfs_ioc_paths {
    uint32_t version;
    uint32_t count;
    char paths[8152];
};

#define PACTFS_SAVEPOINT_SET 1U      /* gives its `number`: one more than those that there are */
#define PACTFS_SAVEPOINT_ROLLBACK 2U /* takes back all changes since, and ends the later ones */
#define PACTFS_SAVEPOINT_RELEASE 3U  /* ends it and the later ones, and keeps the changes */
/* Ends them all, and takes back every change but those at the paths; ENOTEMPTY as for an undo. */
#define PACTFS_SAVEPOINT_KEEP_ONLY 4U

/*
 * Locks stay, and what was read still counts. A commit ends all savepoints, even if it fails.
 * ENOENT if there is no such `number`; ELOOP beyond 16; EBUSY while the transaction has another
 * inside it; EINVAL for the view of a named one, whose steps may have them.
 */
struct pactfs_ioc_savepoint {
    uint32_t version;
    uint32_t action;
    uint64_t id;
    uint64_t number;
};

#define PACTFS_NAMED_CREATE 1U /* durable on return. EEXIST; EMFILE beyond 4,096 */
#define PACTFS_NAMED_DELETE 2U /* with all its work; likewise */
#define PACTFS_NAMED_MERGE 3U
/* A flag for CREATE: it has snapshot isolation, so only what it writes can conflict. */
#define PACTFS_NAMED_SNAPSHOT 1U
#define PACTFS_NAMED_EXCEPT 2U /* flags for MERGE: all but the paths, instead of only them; */
#define PACTFS_NAMED_FORCE 4U  /* and whatever others have changed meanwhile */

/*
 * A name is any file name but a number (EINVAL). ENOENT; EPERM if it is another user's; EALREADY in
 * a view. EBUSY while it is being merged, and for MERGE while a step is under way.
 *
 * MERGE makes its changes in the transaction `id`, which must be OPTIMISTIC and SERIALIZABLE, and
 * unused (EINVAL). That one's commit is then the named one's, which ends if nothing is left of it;
 * the commit is EBUSY if it has had more work since. ENODATA, ENOTEMPTY, EDEADLK and EACCES are as
 * for PACTFS_HISTORY_UNDO, and leave the named transaction as it was. So does ETXTBSY, if a file to
 * commit is open for writing in its view.
 */
struct pactfs_ioc_named {
    uint32_t version;
    uint32_t action;
    uint32_t flags;
    uint32_t reserved;
    uint64_t id;
    char name[256];
};

#define PACTFS_APPLY_BYTES_MAX 1000000U

/*
 * One write() to PACTFS_APPLY_FILE is one transaction: this, and then `count` steps, with no
 * padding. It is durable if the write succeeds, and has changed nothing if that fails, but as for a
 * commit after EIO. A pread() at 0 then gives a uint32_t: the index of the step that failed, or
 * `count`. Only the user who opened the file may write (EPERM).
 */
struct pactfs_apply_head {
    uint32_t version;
    uint32_t flags; /* PACTFS_RECORDED */
    uint32_t count;
    uint32_t reserved;
};

/* Gives the file these contents. If there is none it is made, with exactly `mode`. */
#define PACTFS_APPLY_WRITE 1U
#define PACTFS_APPLY_MKDIR 2U        /* likewise with `mode`; EEXIST */
#define PACTFS_APPLY_RENAME 3U       /* to the path that is its data, with a zero byte at the end */
#define PACTFS_APPLY_REMOVE 4U       /* a file, or an empty directory */
#define PACTFS_APPLY_IF_ABSENT 5U    /* or else EEXIST */
#define PACTFS_APPLY_IF_UNCHANGED 6U /* the file has exactly these contents, or else ESTALE */

/*
 * This, then the path with a zero byte at its end, then the data. A path is from the root of the
 * mount, has no "..", and follows no symbolic link (ELOOP). Each step sees those before it.
 */
struct pactfs_apply_step {
    uint32_t action;
    uint32_t mode; /* at most 0777 */
    uint32_t path_size, data_size;
};

/* How much of `pactfs_ioc_lock` is sent. These machines' request numbers cannot say 8,192. */
#if defined(__powerpc__) || defined(__mips__) || defined(__alpha__)
#define PACTFS_IOC_LOCK_BYTES 8184
#else
#define PACTFS_IOC_LOCK_BYTES 8192
#endif

#define PACTFS_IOCTL_TYPE 0xe9
#define PACTFS_IOC_BEGIN _IOWR(PACTFS_IOCTL_TYPE, 1, struct pactfs_ioc_begin)
#define PACTFS_IOC_LOCK _IOW(PACTFS_IOCTL_TYPE, 2, char[PACTFS_IOC_LOCK_BYTES])
#define PACTFS_IOC_COMMIT _IOW(PACTFS_IOCTL_TYPE, 3, struct pactfs_ioc_end)
#define PACTFS_IOC_ABORT _IOW(PACTFS_IOCTL_TYPE, 4, struct pactfs_ioc_end)
#define PACTFS_IOC_SYNC _IO(PACTFS_IOCTL_TYPE, 5) /* saves sessions; makes all commits durable */
#define PACTFS_IOC_QUERY _IOW(PACTFS_IOCTL_TYPE, 6, struct pactfs_ioc_query)
#define PACTFS_IOC_READ _IOR(PACTFS_IOCTL_TYPE, 7, struct pactfs_ioc_read)
#define PACTFS_IOC_SNAPSHOT _IOW(PACTFS_IOCTL_TYPE, 8, struct pactfs_ioc_snapshot)
#define PACTFS_IOC_RESCUE _IOW(PACTFS_IOCTL_TYPE, 9, struct pactfs_ioc_rescue)
#define PACTFS_IOC_HISTORY _IOW(PACTFS_IOCTL_TYPE, 10, struct pactfs_ioc_history)
#define PACTFS_IOC_PATHS _IOW(PACTFS_IOCTL_TYPE, 11, struct pactfs_ioc_paths)
#define PACTFS_IOC_SAVEPOINT _IOWR(PACTFS_IOCTL_TYPE, 12, struct pactfs_ioc_savepoint)
#define PACTFS_IOC_NAMED _IOW(PACTFS_IOCTL_TYPE, 13, struct pactfs_ioc_named)
#define PACTFS_IOC_VACATE _IOW(PACTFS_IOCTL_TYPE, 14, struct pactfs_ioc_end)

#endif
