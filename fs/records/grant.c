#include "fs/records/grant.h"

#include <linux/posix_acl.h>

#define NOBODY ((uid_t)-1)
#define UNLISTED (-1)

/* Whom an entry is for, and what it leaves them once masked. */
struct rule {
    bool group;
    uint32_t id;
    unsigned rights;
};

int grant_read(const struct overlay *sees, uint64_t seed, const struct inode *inode,
               struct grant *grant)
{
    grant->inode = *inode;
    return acl_load(sees, seed, inode, ACL_ACCESS_XATTR, &grant->acl);
}

/* Walks the rules, the owner's first; `*position` starts at 0. */
static bool next_rule(const struct grant *grant, size_t *position, struct rule *rule)
{
    const struct inode *inode = &grant->inode;
    unsigned mask = inode->mode >> 3 & S_IRWXO;
    if (++*position == 1) {
        *rule = (struct rule){false, inode->uid, inode->mode >> 6 & S_IRWXO};
        return true;
    }
    /* The kernel ignores an ACL whose mask is empty. */
    if (!grant->acl.size || !mask) {
        *rule = (struct rule){true, inode->gid, mask};
        return *position == 2;
    }
    for (struct acl_entry entry; acl_entry_at(&grant->acl, *position - 2, &entry); ++*position) {
        *rule =
            (struct rule){entry.tag != ACL_USER, entry.tag == ACL_GROUP_OBJ ? inode->gid : entry.id,
                          entry.rights & mask};
        if (entry.tag == ACL_USER || entry.tag == ACL_GROUP || entry.tag == ACL_GROUP_OBJ)
            return true;
    }
    return false;
}

static int rights_of(const struct grant *grant, bool group, uint32_t id)
{
    struct rule rule;
    for (size_t at = 0; next_rule(grant, &at, &rule);)
        if (rule.group == group && rule.id == id)
            return (int)rule.rights;
    return UNLISTED;
}

static unsigned rights_of_others(const struct grant *grant)
{
    return grant->inode.mode & S_IRWXO;
}

unsigned grant_certain(const struct grant *grant, uid_t uid)
{
    int own = uid == ANY_USER ? UNLISTED : rights_of(grant, false, uid);
    if (own != UNLISTED)
        return (unsigned)own;
    unsigned rights = rights_of_others(grant);
    struct rule rule;
    for (size_t at = 0; next_rule(grant, &at, &rule);)
        if (rule.group || uid == ANY_USER)
            rights &= rule.rights;
    return rights;
}

static unsigned withdrawn_from(const struct grant *before, const struct grant *after, uid_t uid)
{
    unsigned certain = grant_certain(after, uid);
    int own = rights_of(before, false, uid);
    if (own != UNLISTED)
        return (unsigned)own & ~certain;

    bool by_group = rights_of(after, false, uid) == UNLISTED;
    unsigned withdrawn = 0;
    struct rule rule;
    for (size_t at = 0; next_rule(before, &at, &rule);) {
        int kept = rule.group && by_group ? rights_of(after, true, rule.id) : UNLISTED;
        if (rule.group)
            withdrawn |= rule.rights & ~(kept == UNLISTED ? certain : (unsigned)kept);
    }
    /* One of the others may be in a group that has only now been listed. */
    unsigned left = by_group ? rights_of_others(after) : certain;
    for (size_t at = 0; by_group && next_rule(after, &at, &rule);)
        if (rule.group && rights_of(before, true, rule.id) == UNLISTED)
            left &= rule.rights;
    return withdrawn | (rights_of_others(before) & ~left);
}

unsigned grant_withdrawn(const struct grant *before, const struct grant *after, uid_t uid)
{
    if (uid != ANY_USER)
        return withdrawn_from(before, after, uid);
    unsigned withdrawn = withdrawn_from(before, after, NOBODY);
    const struct grant *both[] = {before, after};
    struct rule rule;
    for (size_t i = 0; i < COUNT_OF(both); i++)
        for (size_t at = 0; next_rule(both[i], &at, &rule);)
            if (!rule.group && rule.id != 0)
                withdrawn |= withdrawn_from(before, after, rule.id);
    return withdrawn;
}
