/* POSIX ACLs, in the form that the kernel gives them as extended attributes. */
#pragma once

#include "fs/records/caller.h"
#include "fs/records/schema.h"
#include "txn/workspace.h"

#define ACL_ACCESS_XATTR "system.posix_acl_access"
#define ACL_DEFAULT_XATTR "system.posix_acl_default"

struct acl {
    size_t size; /* 0 for none */
    uint8_t bytes[PAGE_BYTES];
};

/* Whether an extended attribute of this name holds one. */
bool acl_is_named(const char *name);

/* -EINVAL if malformed. */
int acl_parse(struct acl *acl, const void *value, size_t size);
int acl_load(const struct overlay *sees, uint64_t seed, const struct inode *inode, const char *name,
             struct acl *acl);

struct acl_entry {
    unsigned tag, rights;
    uint32_t id;
};

/* False after the last. */
bool acl_entry_at(const struct acl *acl, size_t index, struct acl_entry *entry);

/* Whether it says more than a mode can. */
bool acl_is_extended(const struct acl *acl);

/* The permission bits that go with it. */
mode_t acl_mode(const struct acl *acl);
void acl_set_mode(struct acl *acl, mode_t mode);

/* For a caller other than root, given the inode's access ACL. `wanted` has R_OK, W_OK or X_OK. */
bool acl_permits(const struct acl *acl, const struct inode *inode, const struct caller *caller,
                 unsigned wanted);
