/*
 * Each rule of hierarchy.h ties a few items together, and can only be broken by changing one of
 * them. So it is enough to follow each changed item, as it was and as it is, to its partners.
 */
#include "fs/check/changes.h"

#include "fs/check/hierarchy.h"
#include "fs/records/content.h"
#include "fs/records/inode.h"
#include "fs/records/place.h"
#include "fs/records/xattr.h"

struct comparison {
    struct checker checker; /* just enough to judge an item */
    struct checked version;
    struct overlay before, after;

    /* Of the inode in hand. */
    uint64_t ino;
    uint64_t pages, subdirs; /* how many more it has; these wrap */
    bool moved, has_other_xattrs;
    uint8_t buffer[XATTR_SIZE_MAX];
};

static int require(bool holds)
{
    return holds ? 0 : -EUCLEAN;
}

/* 1 if there is such an item, 0 if not. */
static int find(const struct overlay *sees, struct key first, struct key last, struct item *item)
{
    int err = overlay_seek(sees, first, last, item);
    return err == -ENOENT ? 0 : err ? err : 1;
}

/* The name must now have both of its records, which agree, or neither. */
static int check_name(const struct comparison *c, const struct entry *name)
{
    struct item wanted;
    struct item link;
    link_encode(c->checker.seed, name, &wanted);
    int is_linked = find(&c->after, wanted.key, wanted.key, &link);
    if (is_linked < 0)
        return is_linked;
    is_linked =
        is_linked && link.size == wanted.size && !memcmp(link.value, wanted.value, link.size);

    uint64_t position = entry_hash(c->checker.seed, name->name);
    uint64_t last = position + ENTRY_SLOTS - 1;
    unsigned namesakes = 0;
    struct entry own = {0};
    int err;
    for (struct entry entry; !(err = entry_seek(&c->after, name->dir, position, last, &entry));
         position = entry.position + 1) {
        namesakes += !strcmp(entry.name, name->name);
        if (!strcmp(entry.name, name->name) && entry.ino == name->ino)
            own = entry;
    }
    if (err != -ENOENT || namesakes > 1 || is_linked != (own.ino != 0))
        return err == -ENOENT ? -EUCLEAN : err;
    struct inode inode;
    if (!is_linked || (err = inode_read(&c->after, name->ino, &inode)))
        return is_linked ? err : 0;
    return require((inode.mode & S_IFMT) == own.type);
}

/* `sign` is 1 for an item of the newest version, and -1 for one of the base. */
static int weigh(struct comparison *c, const struct item *item, int sign)
{
    struct reader r = reader_on(item->value, item->size);
    struct page_map map;
    struct entry name;
    switch (key_type(item->key)) {
    case ITEM_LINK:
        c->moved = true;
        return link_decode(item, &name) ? -EUCLEAN : check_name(c, &name);
    case ITEM_ENTRY:
        if (entry_decode(item, &name))
            return -EUCLEAN;
        c->subdirs += (uint64_t)(sign * S_ISDIR(name.type));
        return check_name(c, &name);
    case ITEM_INLINE:
        c->pages += (uint64_t)sign;
        return 0;
    case ITEM_MAP:
        if (map_decode(&r, &map))
            return -EUCLEAN;
        c->pages += (uint64_t)sign * map_count(map.present);
        return 0;
    default:
        c->has_other_xattrs |= key_type(item->key) == ITEM_XATTR;
        return 0;
    }
}

static int check_item(struct comparison *c, struct key key)
{
    struct item item;
    struct key home;
    int found = find(&c->before, key, key, &item);
    int err = found > 0 ? weigh(c, &item, -1) : found;
    if (err || (found = find(&c->after, key, key, &item)) <= 0)
        return err ? err : found;
    bool is_sound = items_judge(&c->checker, &c->version, &item, &home) && key_equal(home, key);
    return is_sound ? weigh(c, &item, 1) : -EUCLEAN;
}

/* 0 if the inode has no item of these types. */
static int require_none(const struct comparison *c, unsigned first, unsigned last)
{
    struct item item;
    int found = find(&c->after, item_key(c->ino, first, 0), item_last(c->ino, last), &item);
    return found < 0 ? found : require(!found);
}

static int check_orphan(const struct comparison *c, bool is_orphan)
{
    struct item item;
    struct key key = item_key(0, ITEM_ORPHAN, c->ino);
    int found = find(&c->after, key, key, &item);
    return found < 0 ? found : require(found == is_orphan);
}

static int count_links(const struct comparison *c, uint64_t *links)
{
    struct entry link;
    int err;
    for (uint64_t position = 0; !(err = link_seek(&c->after, c->ino, &position, &link));)
        ++*links;
    return err == -ENOENT ? 0 : err;
}

static int check_directory(const struct comparison *c, const struct inode *old,
                           const struct inode *inode, uint64_t links)
{
    if (!inode->nlink)
        return links || c->ino == ROOT_INO ? -EUCLEAN : require_none(c, ITEM_ENTRY, ITEM_ENTRY);
    struct ascent ascent = ascent_from(c->ino);
    for (struct entry link; c->moved && !ascend(&c->after, &ascent, &link);)
        continue;
    uint64_t had = S_ISDIR(old->mode) && old->nlink ? old->nlink : 2;
    return require(links == (c->ino != ROOT_INO) && inode->nlink == had + c->subdirs &&
                   (!c->moved || ascent.ino == ROOT_INO));
}

/* Nothing lies beyond the size, and the first page is in one place. */
static int check_data(struct comparison *c, const struct inode *inode)
{
    if (!S_ISREG(inode->mode) && !S_ISLNK(inode->mode))
        return require_none(c, ITEM_INLINE, ITEM_MAP);
    struct item item;
    struct page_map first;
    struct key key = item_key(c->ino, ITEM_INLINE, 0);
    int is_inline = find(&c->after, key, key, &item);
    int err =
        is_inline > 0 ? overlay_map(&c->after, item_key(c->ino, ITEM_MAP, 0), &first) : is_inline;
    if (err || (is_inline && (first.present & map_bit(0))))
        return err ? err : -EUCLEAN;
    uint64_t beyond = divide_up(inode->size, PAGE_BYTES);
    if ((err = content_seek(&c->after, c->ino, true, &beyond)) != -ENXIO)
        return err ? err : -EUCLEAN;
    size_t used = inode->size % PAGE_BYTES;
    err = used ? content_read(&c->after, c->ino, inode->size / PAGE_BYTES, 1, c->buffer, false) : 0;
    for (size_t i = used; !err && used && i < PAGE_BYTES; i++)
        err = require(!c->buffer[i]);
    if (!err && is_inline)
        err = require(item.size <= inode->size);
    return err ? err : require(!S_ISLNK(inode->mode) || !inode->nlink || inode->pages == 1);
}

/* Each has all of its parts, and no part is left over. */
static int check_xattrs(struct comparison *c, const struct inode *inode)
{
    if (!(inode->flags & INODE_HAS_XATTRS))
        return require_none(c, ITEM_XATTR, ITEM_XATTR);
    struct key last = item_last(c->ino, ITEM_XATTR);
    struct item item;
    int found = 0;
    for (struct key at = item_key(c->ino, ITEM_XATTR, 0);
         c->has_other_xattrs && (found = find(&c->after, at, last, &item)) > 0;) {
        struct xattr_head head;
        if (item.key.minor % XATTR_PARTS || xattr_head_decode(&item, &head) ||
            xattr_gather(&c->after, item.key, &head, c->buffer))
            return -EUCLEAN;
        at = (struct key){item.key.major, item.key.minor + xattr_parts(head.size)};
    }
    return found;
}

static int check_inode(struct comparison *c)
{
    struct inode old = {0};
    struct inode inode;
    int err = inode_read(&c->before, c->ino, &old);
    if (err && err != -ESTALE)
        return err;
    err = inode_read(&c->after, c->ino, &inode);
    if (err == -ESTALE && c->ino != ROOT_INO)
        return (err = require_none(c, 0, ITEM_MAP)) ? err : check_orphan(c, false);
    uint64_t links = 0;
    if (err || (err = count_links(c, &links)))
        return err;
    if (inode.pages != old.pages + c->pages || (old.mode && ((old.mode ^ inode.mode) & S_IFMT)))
        return -EUCLEAN;
    if (S_ISDIR(inode.mode))
        err = check_directory(c, &old, &inode, links);
    else
        err = inode.nlink == links ? require_none(c, ITEM_ENTRY, ITEM_ENTRY) : -EUCLEAN;
    if (!err)
        err = check_orphan(c, !inode.nlink);
    if (!err)
        err = check_data(c, &inode);
    return err ? err : check_xattrs(c, &inode);
}

static int next_difference(const struct comparison *c, struct key *key, struct key last)
{
    return tree_seek_difference_until(c->before.base, c->after.base, key, last);
}

static int check_whole_inode(struct comparison *c, uint64_t ino)
{
    c->ino = ino;
    c->pages = c->subdirs = 0;
    c->moved = c->has_other_xattrs = false;
    int err;
    for (struct key at = item_key(ino, 0, 0);
         !(err = next_difference(c, &at, item_last(ino, ITEM_MAP))) && !(err = check_item(c, at));)
        at = key_next(at);
    return err == -ENOENT ? check_inode(c) : err;
}

static int check_all(struct comparison *c)
{
    struct key at = KEY_FIRST;
    int err;
    while (!(err = next_difference(c, &at, KEY_LAST))) {
        uint64_t ino = key_ino(at);
        if (!ino && (key_type(at) != ITEM_ORPHAN || at.minor >= INO_LIMIT || !at.minor))
            return -EUCLEAN;
        if ((!ino && (err = check_item(c, at))) ||
            (err = check_whole_inode(c, ino ? ino : at.minor)))
            return err;
        at = ino ? item_key(ino + 1, 0, 0) : key_next(at);
    }
    return err == -ENOENT ? 0 : err;
}

int check_changes(struct store *store, const struct tree *base, uint64_t *culprit)
{
    struct comparison *c = calloc(1, sizeof(*c));
    if (!c)
        return -ENOMEM;
    c->checker.store = store;
    c->version.tree = &store->files;
    c->before.base = base;
    c->after.base = &store->files;
    uint64_t damaged_reads = store->counters.damaged_reads;
    struct item item;
    int err = tree_get(base, SETTINGS_KEY, &item);
    if (!err && !(err = settings_decode(&item, &c->checker.seed)))
        err = check_all(c);
    *culprit = c->ino;
    free(c);
    if (!err || err == -ENOMEM)
        return err;
    return store->counters.damaged_reads == damaged_reads ? -EUCLEAN : -EIO;
}
