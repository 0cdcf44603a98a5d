libpactfs(3)

# NAME

libpactfs - transactions on a pactfs mount

# SYNOPSIS

```
#include <pactfs.h>

int pactfs_begin(const char *dir, const struct pactfs_options *options,
                 struct pactfs_txn **txn);
int pactfs_attach(const char *view, struct pactfs_txn **txn);
int pactfs_lock(struct pactfs_txn *txn,
                const struct pactfs_lock *locks, size_t count);
int pactfs_commit(struct pactfs_txn *txn);
int pactfs_abort(struct pactfs_txn *txn);
int pactfs_vacate(struct pactfs_txn *txn);
void pactfs_close(struct pactfs_txn *txn);

int pactfs_savepoint(struct pactfs_txn *txn);
int pactfs_rollback(struct pactfs_txn *txn, int number);
int pactfs_release(struct pactfs_txn *txn, int number);
int pactfs_keep_only(struct pactfs_txn *txn,
                     const char *const *paths, size_t count);

int pactfs_open_applier(const char *dir, struct pactfs_applier **applier);
int pactfs_apply(struct pactfs_applier *applier,
                 const struct pactfs_step *steps, size_t count,
                 uint32_t flags, size_t *failed);
void pactfs_close_applier(struct pactfs_applier *applier);

uint64_t pactfs_id(const struct pactfs_txn *txn);
uint64_t pactfs_age(const struct pactfs_txn *txn);
const char *pactfs_view(const struct pactfs_txn *txn);
int pactfs_describe(struct pactfs_txn *txn, uint32_t what, char **json);

int pactfs_report(const char *dir, uint32_t what, char **json);
int pactfs_root(const char *dir, char **root);
int pactfs_sync(const char *dir);
int pactfs_snapshot(const char *dir, uint32_t action, const char *name);
int pactfs_history(const char *dir,
                   const struct pactfs_history_request *request, char **json);
int pactfs_named(const char *dir,
                 const struct pactfs_named_request *request);
int pactfs_compare(int from, int to, char **json);
int pactfs_scrub(int dir, char **json);
```

Compile and link with *pkg-config --cflags --libs pactfs*.

# DESCRIPTION

*pactfs_begin*() begins a transaction on the mount that holds _dir_, and returns
a descriptor of that directory inside the transaction. What is opened from it,
with *openat*(2) and the like, belongs to the transaction. _options_ may be
NULL; it holds flags, the isolation level, a label, the age of an attempt being
retried, and locks to take before anything else. Pass _txn_ to *pactfs_close*()
even after a failure.

The flags are *PACTFS_DETACHED*, *PACTFS_READ_ONLY* and *PACTFS_OPTIMISTIC*. With
*PACTFS_YIELDING* its reads and programs outside do not wait for each other, as
in *pactfs run*. With *PACTFS_RECORDED* its commit can be undone. Two more are
for tools. *PACTFS_SAME_INODES* gives the view the plain mount's inode
numbers, for a program that will see only the view. *PACTFS_BENEATH*, with
*PACTFS_READ_ONLY*, reads what the open transaction whose id is given as the age
would see without its own changes.

*pactfs_commit*() is atomic, and durable on return. *pactfs_close*() aborts a
transaction that is still open, unless it is detached, and so does the death of
the process. *pactfs_attach*() finds an open transaction by a path in its view.

With *PACTFS_WARM* a transaction takes over the kernel's caches, and the reads, of
an earlier one with the same _job_ that called *pactfs_vacate*() before its end.

*pactfs_apply*() takes a list of steps as one transaction, in one request: it
writes whole files, makes directories, renames and removes, on condition that
names are absent or that files have given contents. Paths follow no symbolic
links and have no "..". The list may have 1,000,000 bytes. A condition that fails
gives *EEXIST* or *ESTALE*, and _failed_ says which.

*pactfs_savepoint*() returns a number that *pactfs_rollback*() goes back to, and
that *pactfs_release*() ends. *pactfs_keep_only*() takes back all changes but those
at some paths. With *PACTFS_NESTED*, *pactfs_begin*() on a directory in a view
begins a transaction inside that one.

*pactfs_named*() makes, commits or deletes a named transaction. A transaction
that is nested in its view is a step. *pactfs_compare*() lists what differs
between two views, snapshots or sides of entries.

*pactfs_describe*() gives a transaction's state, with why it lost, or its
changes. *pactfs_report*() gives a mount's status, locks, waits, snapshots or
rescued files. *pactfs_scrub*() checks the next pages of a mounted image, and
says how far it has come. All three give JSON in a string to *free*(3).

*pactfs_history*() lists, shows, undoes, redoes or forgets entries of the history.
An undo is done within a transaction, and takes effect when that commits.

*pactfs_root*() gives the root of the mount or view that holds a directory, from
which the paths of the history and of named transactions start.

pactfs.h describes each function and member, and pactfs_ioctl.h the ioctls that
they wrap.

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

*EROFS*
	A change was asked for through a read-only mount or bind mount.

*EALREADY*
	The directory is inside a transaction, and *PACTFS_NESTED* was not given.

*ELOOP*
	There are 16 savepoints and outer transactions already.

*EMFILE*
	1,024 transactions are open, of the mount's owner and root or else of all
	other users.

*ESRCH*, *EPERM*
	The transaction has ended, or is another user's.

*ENOSPC*, *EINTR*
	From commit: the transaction is still open.

*EIO*
	From commit: all of it or none of it will be there after the next mount.

# CAVEATS

Absolute paths, absolute symbolic links and files that were open before are
outside the transaction. A change made outside waits for the transaction's
locks, also in the same thread. Call *fflush*(3) before commit. A child made by
*fork*(2) keeps the transaction open until it calls exec or exits; its
*pactfs_close*() aborts nothing.

# SEE ALSO

*pactfs*(1). A whole program is in /usr/share/doc/libpactfs-dev/examples, or
tools/lib/example.c of the source.
