/* Each item on its own: whether it decodes, and lies under the key that its contents give. */
#include "fs/check/hierarchy.h"
#include "fs/records/save.h"

/* The counter is set above any number that is found, so there must be room left for that. */
static bool is_plausible(const struct checker *checker, uint64_t ino)
{
    return ino < MAX(checker->store->next_id, ROOT_COUNTER_LIMIT / 2);
}

static bool judge_global(const struct checker *checker, const struct item *item)
{
    uint64_t seed;
    if (key_type(item->key) == ITEM_ORPHAN)
        return item->key.minor > ROOT_INO && is_plausible(checker, item->key.minor);
    return key_equal(item->key, SETTINGS_KEY) && !settings_decode(item, &seed);
}

static bool judge_save(const struct checker *checker, const struct item *item)
{
    struct save save;
    return key_type(item->key) == ITEM_SAVE && !save_decode(item, &save) &&
           is_plausible(checker, save.id);
}

static bool judge_inode(const struct item *item, bool in_saves)
{
    struct inode inode;
    if (item->key.minor || inode_decode(item, &inode))
        return false;
    return S_ISDIR(inode.mode) || (inode.ino != ROOT_INO && (!in_saves || S_ISREG(inode.mode)));
}

static bool judge_link(const struct checker *checker, const struct item *item, struct key *home)
{
    struct entry link;
    if (link_decode(item, &link) || link.ino == ROOT_INO || !is_plausible(checker, link.dir))
        return false;
    home->minor = link_hash(checker->seed, link.dir, link.name);
    return home->minor != UINT64_MAX; /* no walk of the links would come to it */
}

static bool judge_entry(const struct checker *checker, const struct item *item, struct key *home)
{
    struct entry entry;
    if (entry_decode(item, &entry) || !is_plausible(checker, entry.ino))
        return false;
    home->minor = entry_hash(checker->seed, entry.name) + entry.position % ENTRY_SLOTS;
    return true;
}

/* The census holds the later parts against the first. */
static bool judge_xattr(const struct checker *checker, const struct item *item, struct key *home)
{
    struct xattr_head head;
    if (item->key.minor % XATTR_PARTS)
        return true;
    if (xattr_head_decode(item, &head))
        return false;
    home->minor = xattr_hash(checker->seed, head.name);
    return true;
}

static bool judge_map(const struct item *item)
{
    struct page_map map;
    struct reader r = reader_on(item->value, item->size);
    return item->key.minor < FILE_SIZE_MAX / PAGE_BYTES / MAP_PAGES && !map_decode(&r, &map) &&
           map.present;
}

bool items_judge(const struct checker *checker, const struct checked *version,
                 const struct item *item, struct key *home)
{
    bool in_saves = version_is_saves(version);
    char name[NAME_MAX + 1];
    *home = item->key;
    if (key_ino(item->key) == 0)
        return in_saves ? judge_save(checker, item) : judge_global(checker, item);
    if (!is_plausible(checker, key_ino(item->key)))
        return false;
    switch (key_type(item->key)) {
    case ITEM_INODE:
        return judge_inode(item, in_saves);
    case ITEM_LINK:
        return judge_link(checker, item, home);
    case ITEM_ENTRY:
        return judge_entry(checker, item, home);
    case ITEM_XATTR:
        return judge_xattr(checker, item, home);
    case ITEM_INLINE:
        return !item->key.minor && item->size <= INLINE_MAX;
    case ITEM_MAP:
        return judge_map(item);
    case ITEM_HOLES:
        return in_saves && item->size == sizeof(uint64_t);
    case ITEM_FORMER:
        return in_saves && !former_decode(item, name);
    default:
        return false;
    }
}

struct mending {
    struct hierarchy *hierarchy;
    uint64_t moved;
    uint64_t from, to; /* the minor parts of the key that is being moved */
};

/* What lies there already wins. Pairing the names, or the census, deals with the outcome. */
static int move_item(void *context, const struct item *item)
{
    struct mending *mending = context;
    struct tree *tree = mending->hierarchy->tree;
    struct key home = {item->key.major, item->key.minor - mending->from + mending->to};
    struct item occupant;
    int err = tree_get(tree, home, &occupant);
    if (err == -ENOENT)
        err = tree_put(tree, home, item->value, item->size);
    else if (!err && key_type(home) == ITEM_XATTR)
        err = inode_findings_add_plain(mending->hierarchy, key_ino(home), FAULT_XATTRS);
    return err ? err : tree_delete(tree, item->key);
}

static int mend_item(void *context, const struct item *item)
{
    struct mending *mending = context;
    struct hierarchy *hierarchy = mending->hierarchy;
    struct key home;
    if (!items_judge(hierarchy->checker, hierarchy->version, item, &home)) {
        int err = inode_findings_add_plain(hierarchy, key_ino(item->key), FAULT_MALFORMED);
        return err ? err : tree_delete(hierarchy->tree, item->key);
    }
    if (key_equal(home, item->key))
        return 0;
    struct key last = item->key;
    if (key_type(last) == ITEM_XATTR)
        last.minor += XATTR_PARTS - 1;
    mending->moved++;
    mending->from = item->key.minor;
    mending->to = home.minor;
    return records_each_item(hierarchy, item->key, last, move_item, mending);
}

static int mend_settings(struct hierarchy *hierarchy)
{
    struct item wanted;
    struct item found;
    settings_encode(hierarchy->checker->seed, &wanted);
    int err = tree_get(hierarchy->tree, SETTINGS_KEY, &found);
    if (err && err != -ENOENT)
        return err;
    if (!err && found.size == wanted.size && !memcmp(found.value, wanted.value, wanted.size))
        return 0;
    findings_add(hierarchy->checker, hierarchy->version, FAULT_SETTINGS, (struct check_finding){0});
    return hierarchy_put(hierarchy, &wanted);
}

int items_mend(struct hierarchy *hierarchy)
{
    struct mending mending = {.hierarchy = hierarchy};
    int err = hierarchy_is_saves(hierarchy) || version_is_excerpt(hierarchy->version)
                  ? 0
                  : mend_settings(hierarchy);
    if (!err)
        err = records_each_item(hierarchy, KEY_FIRST, KEY_LAST, mend_item, &mending);
    if (mending.moved)
        findings_add(hierarchy->checker, hierarchy->version, FAULT_MISPLACED,
                     (struct check_finding){.count = mending.moved});
    return err;
}
