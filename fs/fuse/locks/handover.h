/*
 * Passing a file between plain work and a transaction, together with a lock on it.
 *
 * Programs that take turns by a lock open the file first, and often keep it open. Left alone, the
 * outside's session would hide its writes from the transaction and keep the transaction's out. So
 * when a transaction gets the lock:
 *
 * 1. The session commits, with what was stored to mappings, if one of its writers uses locks.
 * 2. If the lock is exclusive, the session no longer keeps the transaction from writing the file.
 * 3. If the transaction has only opened the file so far, it sees the file as it is from then on.
 */
#pragma once

#include "fs/fuse/waiting/call.h"

/* Whether a transaction that opens the call's file is likely to lock it before it reads. */
bool handover_is_likely(const struct call *call);

/*
 * The call is a lookup that has to wait. If that is for an empty file which plain work has made and
 * locked, the file commits: a transaction that went past it would make its own, and lose.
 */
void handover_reveal(const struct call *call);

/* Rule 3: others will change the call's file before its transaction uses it. */
void handover_expect(struct call *call);

/*
 * Before the call asks for its lock. Where plain work has one on the file too, the two would only
 * hold each other up by waiting before the transaction's read locks give way.
 */
void handover_yield(const struct call *call);

/* Whether the call's transaction keeps a lock on the file already. */
bool handover_is_done(const struct call *call);

/* After the call has got its lock, in any view. May step aside. 0 or -ENOLCK. */
int handover_grant(struct call *call, bool is_first);

/* Before the call unlocks. May let go of the mutex. */
void handover_unlock(struct call *call);

void handover_release(const struct handle *handle);
