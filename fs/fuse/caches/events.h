/*
 * Events for file watchers. The kernel raises them only for calls made through the mount, so after
 * a commit an errand goes through the motions: it makes the names that are new, removes those that
 * have gone, and touches the files that have changed. The daemon plays along, and changes nothing.
 *
 * Events for one name are merged while they wait, and the errand rests for most of the time.
 */
#pragma once

#include "fs/fuse/caches/event_list.h"
#include "fs/fuse/waiting/call.h"

struct events *events_create(void);
void events_stop(struct server *server);

/* For commits: 0, or -EWAITING for the moment that the kernel takes to apply an answer. */
int events_admit_commit(struct call *call);

/* Whether the errand is at work in that directory, and so may be waiting for its kernel lock. */
bool events_are_at(const struct server *server, uint64_t dir);

/* After the commit and its publication. Empties the list. */
void events_raise(struct server *server, struct list *collected);

/*
 * 0, or -EWAITING until watchers have heard of the directories that have come. Once a prompt, say,
 * has looked one up, it can only be touched.
 */
int events_await_directories(struct call *call);
