/* The systemd unit that mounts an adopted directory: a user's at login, and root's at boot. */
#pragma once

#include "tools/adoption/home.h"

/* Where the directory's unit is or would be, to free. NULL if the user has no place for one. */
char *unit_path(const struct home *home);

/* These two say why they fail, and return the exit status. */
int unit_check(const struct home *home);
int unit_install(const struct home *home);

void unit_remove(const struct home *home);

/* False if there is none, systemd is not running, or the mount has failed. */
bool unit_start(const struct home *home);

/* From within the unit: the mount is usable. */
void unit_report_ready(void);
