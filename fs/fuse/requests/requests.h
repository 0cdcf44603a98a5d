/* Each handler decodes its request into a call, runs an operation, and replies once. */
#pragma once

#include "fs/fuse/kernel/handles.h"
#include "fs/fuse/waiting/workers.h"

void name_calls_register(struct fuse_lowlevel_ops *ops);
void attr_calls_register(struct fuse_lowlevel_ops *ops);
void open_calls_register(struct fuse_lowlevel_ops *ops);
void data_calls_register(struct fuse_lowlevel_ops *ops);
void lock_calls_register(struct fuse_lowlevel_ops *ops);
void ioctl_calls_register(struct fuse_lowlevel_ops *ops);

/* Ends all that the handle holds. May step aside. */
void handle_close(struct worker *worker, struct handle *handle);

/* Aborts an open transaction, and retires its view. */
void ioctl_abort(struct server *server, struct view *view);
