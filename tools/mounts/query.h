/* Asking a mount for a report, and saying why a mount could not be reached. */
#pragma once

#include "tools/cli/cli.h"

/* Explains a negative errno from opening `dir` or from an ioctl on it. Returns EXIT_FAILURE. */
int mount_error(const char *dir, int err);

/* One of the PACTFS_QUERY_ reports, or NULL after saying why not. */
json_t *mount_report(const char *dir, unsigned what);

/* Fetches one and prints it, as JSON if `print` is NULL. Returns the exit status. */
int mount_show_report(const char *dir, unsigned what, void (*print)(const json_t *report));

/* Makes every commit so far durable, or says why not. Returns the exit status. */
int mount_sync(const char *dir);

/* Fails, saying why, if this status tells that the image would be lost at the unmount. */
int mount_check_peril(const char *dir, const json_t *status);
