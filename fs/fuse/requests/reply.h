/* The replies that several kinds of request share. */
#pragma once

#include "fs/fuse/waiting/call.h"

/* Passes an error on to call_run(), or else replies with success. */
int reply_status(struct call *call, int err);
int reply_entry(struct call *call, struct view *view, fuse_ino_t dir, const struct inode *inode);
