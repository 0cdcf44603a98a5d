/*
 * Undo and redo: replaying an entry of the history, or a step of a named transaction, backwards or
 * forwards. And taking back some of a transaction's own changes.
 */
#pragma once

#include "fs/replay/replay.h"

struct undo_request {
    uint64_t number;
    bool forward;            /* redo */
    bool sees_all;           /* other users' entries too */
    struct string_row paths; /* with none, everything */
};

struct undo {
    struct replay replay;
    bool forward;
    struct pin from, to;
};

/*
 * The transaction must have done nothing yet, and be REPEATABLE_READ or a step (-EINVAL). -ENOENT
 * if the caller sees no such entry, and -EALREADY if it is in that state already.
 */
int undo_begin(struct op *op, const struct undo_request *request, struct undo **begun);

/* As replay_continue() and replay_end(). */
int undo_continue(struct op *op, struct undo *undo);
void undo_free(struct undo *undo, int err);

/*
 * Sets a savepoint, and after it takes back all that the transaction has changed, but for the
 * paths. Takes those over. May let go of the mutex. After -ENOTEMPTY it has done nothing.
 */
int undo_all_but(struct op *op, struct selection *kept);
