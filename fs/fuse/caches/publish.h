/*
 * Keeping the kernel's caches true when the plain view changes behind its back.
 *
 * The order is: commit, which releases the locks; invalidate names; invalidate inodes; reply. A
 * plain change that waits holds its directory's kernel lock, which invalidating a name needs, so
 * the locks must go first.
 *
 * Nobody may read a new file and then follow an old name. So plain reads are held back until the
 * names are true, and plain opens until all is; an open then looks its path up again (retry.h).
 * A large commit lets the opens of other files go on, unless it could have led them elsewhere.
 * Files that are open need more care than that: see open_files.h.
 *
 * A change that waits for some third transaction, and could not let go of its directory, would hold
 * a publication up. Then all cached names are expired at once instead. Where the kernel cannot do
 * that, or there are mounts inside, the change times out early.
 */
#pragma once

#include "fs/fuse/waiting/bystanders.h"
#include "fs/fuse/waiting/call.h"
#include "fs/fuse/waiting/durable.h"

struct publication;

struct publications *publications_create(void);

/*
 * Just before the commit of the call's transaction: notes what that will make stale. Gives NULL if
 * the kernel has none of it. May step aside, or fail with -EWAITING. The caller ends the set, once
 * the publication has ended.
 */
int publish_prepare(struct call *call, struct write_set *writes, struct publication **prepared);
void publish_cancel(struct publication *publication);

/* After it: invalidates, and gives the commit's request its durable reply. Steps aside. */
void publish_commit(struct worker *worker, struct publication *publication,
                    struct durable_answer answer);

/*
 * The same two for a transaction's view, when the changes in the workspace of `txn` are about to
 * come to it or to be taken out of it. No open is held back: within a transaction nobody is
 * isolated.
 */
int publish_prepare_within(struct server *server, const struct view *view, const struct txn *txn,
                           struct publication **prepared);
void publish_within(struct worker *worker, struct publication *publication);

/* Or one for that, made by hand: of inodes, and with a `name` that is not empty, of their names. */
struct publication *publish_begin_within(struct server *server, const struct view *view);
int publish_add(struct publication *publication, uint64_t ino, const char *name, bool contents);

/* A session was rolled back; `unborn` is its entry if it had created the file. Steps aside. */
void publish_rollback(struct worker *worker, const struct node *node, const struct entry *unborn);

/* Unsticks publications. Returns when to look again. */
uint64_t publish_watch(struct server *server);

bool publish_is_under_way(const struct server *server);

/* Whether one that has this name to invalidate is waiting for its directory's kernel lock. */
bool publish_is_waiting_at(const struct server *server, const struct node *dir, const char *name);

/* 0, or -EWAITING while one is under way. */
int publish_await_end(struct call *call);

/* For plain opens, and for plain reads of the call's node: 0, or -EWAITING. */
int publish_admit_open(struct call *call);
int publish_admit_read(struct call *call);

/* Has the kernel check one name again. Never blocks. */
void publish_name_later(struct server *server, const struct node *dir, const char *name);

/*
 * The view has ended or is doomed. `name` is a snapshot's. With `at_once`, its cached attributes
 * are gone on return.
 */
void publish_retire_view(struct server *server, struct view *view, const char *name, bool at_once);

/* Makes a job of what retiring has left for later, if it is time. Returns when it next will be. */
uint64_t publish_sweep(struct server *server, uint64_t now);
