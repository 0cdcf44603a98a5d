/*
 * MOUNT/.pactfs, with txn/, snap/, rescued/ and history/ in it. Their inode numbers lie beyond
 * those of the image. A transaction's view has one too, for the transactions inside it and for the
 * steps of a named one.
 *
 * The kernel shares cached names among users, and drops a name for everyone when one of them is
 * refused it. So each user gets a txn/ and a history/ of their own, which only they can enter, and
 * those names are cached only if the mount admits one user.
 */
#pragma once

#include "fs/fuse/waiting/call.h"

static inline bool node_is_control(const struct node *node)
{
    return node->ino >= INO_LIMIT;
}

/* Whether a lookup of this name is for control_dir_look_up(). */
bool control_dir_has_name(const struct node *dir, const char *name);

int control_dir_look_up(struct call *call);
void control_dir_attributes(const struct server *server, uint64_t ino, struct inode *inode);

/* As fs_list(). */
int control_dir_list(struct call *call, bool (*visit)(void *context, const struct entry *entry),
                     void *context);

static inline bool view_admits(const struct view *view, uid_t uid)
{
    return uid == 0 || uid == view->txn->options.uid;
}
