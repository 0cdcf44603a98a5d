libpactfs(3)

# NAME

libpactfs - transactions on a pactfs mount

# SYNOPSIS

```
#include <pactfs.h>

int pactfs_begin(const char *dir, const struct pactfs_options *options,
                 struct pactfs_txn **txn);
int pactfs_commit(struct pactfs_txn *txn);
void pactfs_close(struct pactfs_txn *txn);
```

Compile and link with *pkg-config --cflags --libs pactfs*.

# DESCRIPTION

*pactfs_begin*() begins a transaction on the mount that holds _dir_, and returns
a descriptor of that directory inside the transaction. What is opened from it,
with *openat*(2) and the like, belongs to the transaction. _options_ may be
NULL; it holds flags, the isolation level, a label, the age of an attempt being
retried, and locks to take before anything else. Pass _txn_ to *pactfs_close*()
even after a failure.

*pactfs_commit*() is atomic, and durable on return. *pactfs_close*() aborts a
transaction that is still open, and so does the death of the process.

The flags are *PACTFS_READ_ONLY*, *PACTFS_OPTIMISTIC*, *PACTFS_DETACHED* (it
outlives the process), *PACTFS_YIELDING* (its reads hold up no program outside, as
in *pactfs run*), *PACTFS_RECORDED* (its commit can be undone) and *PACTFS_NESTED*
(it is inside the transaction that holds _dir_).

pactfs.h describes each of the other functions, and pactfs_ioctl.h the ioctls that
they wrap:

*pactfs_apply*, *pactfs_open_applier*, *pactfs_close_applier*
	Up to 1,000,000 bytes of writes, renames, removals and conditions as one
	transaction, in one request. This is the quickest way to commit a few files.

*pactfs_attach*, *pactfs_lock*, *pactfs_abort*, *pactfs_vacate*, *pactfs_describe*, *pactfs_id*, *pactfs_age*, *pactfs_view*
	Find, lock, end and inspect a transaction.

*pactfs_savepoint*, *pactfs_rollback*, *pactfs_release*, *pactfs_keep_only*
	Take back a part of a transaction.

*pactfs_history*, *pactfs_named*, *pactfs_snapshot*, *pactfs_compare*, *pactfs_report*, *pactfs_root*, *pactfs_sync*, *pactfs_scrub*
	What the commands of *pactfs*(1) do on a mount.

# RETURN VALUE

0, the descriptor from *pactfs_begin*(), or the number of a savepoint; otherwise a
negative errno.

# ERRORS

*EDEADLK*, *ECANCELED*
	The transaction has lost a conflict. Any system call on its view may say
	so too. Close it, and do all of it again with its *pactfs_age*().

*ENOTTY*
	The directory is not on a pactfs mount.

*EPROTONOSUPPORT*
	Another version of pactfs has mounted it. Unmount it, and mount it again.

*ENOSPC*, *EINTR*
	From commit: the transaction is still open.

*EIO*
	From commit: all of it or none of it will be there after the next mount.

# CAVEATS

Absolute paths, absolute symbolic links and files that were open before are
outside the transaction. A change made outside waits for the transaction's
locks, also in the same thread. Call *fflush*(3) before commit. A child made by
*fork*(2) keeps the transaction open until it calls exec or exits.

# SEE ALSO

*pactfs*(1). A whole program is in /usr/share/doc/libpactfs-dev/examples, or
tools/lib/example.c of the source.
