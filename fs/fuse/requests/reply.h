/* The reply that several kinds of request share. */
#pragma once

#include "fs/fuse/waiting/call.h"

/* Passes an error on to call_run(), or else replies with success. */
int reply_status(struct call *call, int err);
