/* Unmounting, until the image is durable and free. */
#pragma once

enum unmount_mode {
    UNMOUNT_IF_IDLE,
    UNMOUNT_IF_CLOSED, /* a working directory in it does not count */
    UNMOUNT_IF_SAVED,  /* the same, though the image goes with the mount: there is a copy */
    UNMOUNT_BY_FORCE,
};

/* Leaves the working directory at the root. Returns the exit status. */
int unmount(const char *dir, enum unmount_mode mode);

/* Once the daemon of a writable mount has gone: whether it kept all. Returns the exit status. */
int unmount_check_closed(const char *image);
