/*
 * Undo and redo: replaying an entry of the history, or a step of a named transaction, backwards or
 * forwards. And taking back some of a transaction's own changes.
 */
#pragma once

#include "fs/replay/rebase.h"

struct undo_request {
    uint64_t number;
    bool forward;               /* redo */
    bool sees_all;              /* other users' entries too */
    struct selection selection; /* which undo_begin() takes over */
    bool is_forced, takes_what_it_can;
    bool is_completed; /* by the caller: what is left out does not keep the entry partly undone */
    bool keeps_state;  /* it is new work, which only takes its changes from the entry */
};

struct undo {
    struct replay replay;
    struct undo_request request;
    struct pin from, to;
    bool is_replayed;
    struct rebase rebase; /* in a named transaction that has been updated */
    bool has_savepoint;   /* over the entries that the transaction has replayed before */
    bool is_listed;       /* in its `replayed` */
};

/*
 * The transaction must be REPEATABLE_READ or a step, and have done nothing but this (-EINVAL).
 * -ENOENT if the caller sees no such entry, and -EALREADY if it is in that state already.
 */
int undo_begin(struct op *op, struct undo_request *request, struct undo **begun);

/* As replay_continue() and replay_end(). */
int undo_continue(struct op *op, struct undo *undo);
void undo_free(struct undo *undo, int err);

/*
 * Sets a savepoint, and after it takes back all that the transaction has changed, but for the
 * paths. Takes those over. May let go of the mutex. After -ENOTEMPTY it has done nothing.
 */
int undo_all_but(struct op *op, struct selection *kept);
