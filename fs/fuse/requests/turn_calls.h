/* PACTFS_HISTORY_TURN in the view of a transaction. */
#pragma once

#include "fs/fuse/requests/ioctl.h"

/* Ends a step of a named transaction, and labels the next. In any other it does nothing. */
int turn_calls_take(struct call *call, const struct ioctl_request *request);
