/* The process that serves a mount, and the -o options that shape it. */
#pragma once

#include "fs/fs.h"
#include "fs/fuse/server.h"
#include "tools/cli/cli.h"

struct daemon_options {
    struct fs_options fs;
    struct server_options server; /* but for `mount_options` and `ready` */
    unsigned kernel_flags;        /* for daemon_kernel_options() */
    bool foreground;
};

/* Sets the defaults, then applies each -o list. Exits on a usage error. */
void daemon_parse_options(const struct cli_syntax *syntax, const struct cli_strings *lists,
                          bool ignore_unknown, struct daemon_options *options);

/* The options that go on to the kernel, as a string to free. */
char *daemon_kernel_options(const struct daemon_options *options);

/*
 * Returns the exit status: in the foreground once the mount has gone, and otherwise once it is
 * usable or has failed.
 */
int daemon_run(const struct daemon_options *options);
