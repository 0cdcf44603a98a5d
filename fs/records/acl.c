#include "fs/records/acl.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>

#include "fs/records/xattr.h"

/* A 4-byte version, then entries of a 2-byte tag, 2 bytes of permissions and a 4-byte id. */
#define HEADER_BYTES 4
#define ENTRY_BYTES 8

static size_t find(const struct acl *acl, unsigned tag)
{
    for (size_t at = HEADER_BYTES; at < acl->size; at += ENTRY_BYTES)
        if (load16(acl->bytes + at) == tag)
            return at;
    return 0;
}

static unsigned permissions(const struct acl *acl, size_t at)
{
    return load16(acl->bytes + at + 2) & S_IRWXO;
}

/* Where the owner's, the group's and the others' bits of the mode are kept. */
static size_t class_entry(const struct acl *acl, unsigned shift)
{
    if (shift != 3)
        return find(acl, shift ? ACL_USER_OBJ : ACL_OTHER);
    return find(acl, find(acl, ACL_MASK) ? ACL_MASK : ACL_GROUP_OBJ);
}

bool acl_is_named(const char *name)
{
    return !strcmp(name, ACL_ACCESS_XATTR) || !strcmp(name, ACL_DEFAULT_XATTR);
}

int acl_parse(struct acl *acl, const void *value, size_t size)
{
    if (size < HEADER_BYTES || size > sizeof(acl->bytes) || (size - HEADER_BYTES) % ENTRY_BYTES ||
        load32(value) != POSIX_ACL_XATTR_VERSION)
        return -EINVAL;
    memmove(acl->bytes, value, size);
    acl->size = size;
    return find(acl, ACL_USER_OBJ) && find(acl, ACL_GROUP_OBJ) && find(acl, ACL_OTHER) ? 0
                                                                                       : -EINVAL;
}

int acl_load(const struct overlay *sees, uint64_t seed, const struct inode *inode, const char *name,
             struct acl *acl)
{
    ssize_t size = xattr_read(sees, seed, inode, name, acl->bytes, sizeof(acl->bytes));
    acl->size = 0;
    if (size < 0)
        return size == -ENODATA ? 0 : (int)size;
    return acl_parse(acl, acl->bytes, (size_t)size) ? -EIO : 0;
}

bool acl_entry_at(const struct acl *acl, size_t index, struct acl_entry *entry)
{
    size_t at = HEADER_BYTES + index * ENTRY_BYTES;
    if (at >= acl->size)
        return false;
    *entry = (struct acl_entry){load16(acl->bytes + at), permissions(acl, at),
                                load32(acl->bytes + at + 4)};
    return true;
}

bool acl_is_extended(const struct acl *acl)
{
    return acl->size > HEADER_BYTES + 3 * ENTRY_BYTES;
}

mode_t acl_mode(const struct acl *acl)
{
    mode_t mode = 0;
    for (unsigned shift = 0; shift <= 6; shift += 3)
        mode |= permissions(acl, class_entry(acl, shift)) << shift;
    return mode;
}

void acl_set_mode(struct acl *acl, mode_t mode)
{
    for (unsigned shift = 0; shift <= 6; shift += 3)
        save16(acl->bytes + class_entry(acl, shift) + 2, mode >> shift & S_IRWXO);
}

static bool grants(unsigned bits, unsigned wanted)
{
    return (bits & wanted) == wanted;
}

bool acl_permits(const struct acl *acl, const struct inode *inode, const struct caller *caller,
                 unsigned wanted)
{
    if (caller->uid == inode->uid)
        return grants(inode->mode >> 6, wanted);
    unsigned mask = inode->mode >> 3;
    if (!acl->size && caller_in_group(caller, inode->gid))
        return grants(mask, wanted);
    bool in_a_group = false;
    bool denies_a_group = !acl->size && !grants(mask, wanted);
    for (size_t at = HEADER_BYTES; at < acl->size; at += ENTRY_BYTES) {
        unsigned tag = load16(acl->bytes + at);
        uint32_t id = tag == ACL_GROUP_OBJ ? inode->gid : load32(acl->bytes + at + 4);
        bool granted = grants(permissions(acl, at) & mask, wanted);
        if (tag == ACL_USER && id == caller->uid)
            return granted;
        bool is_group = tag == ACL_GROUP_OBJ || tag == ACL_GROUP;
        denies_a_group |= is_group && !granted;
        if (is_group && caller_in_group(caller, id)) {
            if (granted)
                return true;
            in_a_group = true;
        }
    }
    return !in_a_group && grants(inode->mode, wanted) &&
           !(denies_a_group && caller_hides_groups(caller));
}
