/*
 * Changing files that are open, so that a read gives one version or the other.
 *
 * The kernel keeps a file's size apart from its pages, and a reader takes one of each. New pages
 * are cut at an old size, and old ones padded to a new. So:
 *
 * 1. The pages go before the commit, while reads still get the old version. Requests for attributes
 *    wait meanwhile, which stops whoever reads to the end from bringing the pages back.
 * 2. A file that has shrunk needs no more. A short answer to a read sets the size, as long as the
 *    file has not been invalidated since the read was asked.
 * 3. One that has grown is stretched before a read of it is answered, by storing its last byte.
 */
#pragma once

#include "fs/fuse/waiting/call.h"

struct open_file {
    struct node *node;
    uint64_t size;  /* before the commit */
    uint16_t reads; /* that had ended when its pages began to go */
    bool grew;
};

struct open_files {
    ARRAY(struct open_file) all;
    bool holds_attributes;
    struct open_file *stretching; /* or NULL */
    pid_t stretcher;
    uint64_t since;
};

int open_files_add(struct open_files *files, struct node *node);

/* Steps aside. It gives up on a file whose pages keep coming back. */
void open_files_empty(struct worker *worker, struct open_files *files);

/* For requests for attributes: 0, or -EWAITING while the file is being emptied. */
int open_files_admit(struct call *call);

/* Whether that has left the kernel nothing of the node to invalidate, if the commit comes now. */
bool open_files_emptied(const struct open_files *files, const struct node *node);

/* Straight after the commit. */
void open_files_committed(struct server *server, struct open_files *files);

/* Once the names are true. Lets go of the mutex. */
void open_files_stretch(struct server *server, struct open_files *files);

/* Admits the read that stretching waits for. Returns when to look again. */
uint64_t open_files_watch(struct server *server, struct open_files *files);

void open_files_free(struct server *server, struct open_files *files);
