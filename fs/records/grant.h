/* What an inode's owner, mode and access ACL allow, judged without knowing a user's groups. */
#pragma once

#include "fs/records/acl.h"

/* Stands for every user but root. */
#define ANY_USER ((uid_t)0)

struct grant {
    struct inode inode;
    struct acl acl;
};

int grant_read(const struct overlay *sees, uint64_t seed, const struct inode *inode,
               struct grant *grant);

/* These give sets of R_OK, W_OK and X_OK. */

/* What the user may do, whichever groups they are in. */
unsigned grant_certain(const struct grant *grant, uid_t uid);

/* What the user, in some groups, could do before and cannot after. */
unsigned grant_withdrawn(const struct grant *before, const struct grant *after, uid_t uid);
