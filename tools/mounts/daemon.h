/* The process that serves a mount, and the -o options that shape it. */
#pragma once

#include "fs/fs.h"
#include "fs/fuse/server.h"
#include "tools/cli/cli.h"
#include "tools/mounts/keeper.h"

#define DAEMON_LABELS_MAX 1024

struct daemon_options {
    struct fs_options fs;
    struct server_options server;   /* but for `mount_options` and the callbacks */
    unsigned long imposed, lifted;  /* MS_NOSUID and the like; the first prevails */
    unsigned long stated;           /* those that an option spoke of */
    char labels[DAEMON_LABELS_MAX]; /* the options for SELinux, each after a comma */
    struct keeper_place place;
    bool has_settings, remount; /* any NAME=VALUE of the daemon's was given; "remount" was */
    bool foreground;
    /* Called in this process, once the mount is usable. May be NULL. */
    void (*mounted)(void *context);
    void *context;
};

/*
 * Sets the defaults, then applies each -o list. Exits on a usage error. A remount ignores what is
 * unknown, since mount(8) passes on what the kernel's table shows.
 */
void daemon_parse_options(const struct cli_syntax *syntax, const struct cli_strings *lists,
                          bool ignore_unknown, struct daemon_options *options);

/* The options that go on to the kernel: for mount(2), and as a string to free. */
unsigned long daemon_kernel_flags(const struct daemon_options *options);
char *daemon_kernel_options(const struct daemon_options *options);

/*
 * Returns the exit status: in the foreground once the mount has gone, and otherwise once it is
 * usable or has failed.
 */
int daemon_run(const struct daemon_options *options);
