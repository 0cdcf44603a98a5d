#include "fs/records/schema.h"

#define NANOSECONDS 1000000000

static uint64_t name_hash(uint64_t seed, const char *name)
{
    return checksum_seeded(name, strlen(name), seed);
}

uint64_t entry_hash(uint64_t seed, const char *name)
{
    return ((name_hash(seed, name) >> 4) + 1) * ENTRY_SLOTS;
}

uint64_t link_hash(uint64_t seed, uint64_t dir, const char *name)
{
    /* XXH3 mixes a seed into a short name so simply that "f1" here would meet "f0" next door. */
    uint8_t number[8];
    save64(number, dir);
    return name_hash(checksum_seeded(number, sizeof(number), seed), name);
}

uint64_t xattr_hash(uint64_t seed, const char *name)
{
    return name_hash(seed, name) / XATTR_PARTS * XATTR_PARTS;
}

static struct writer begin_item(struct item *item, struct key key)
{
    item->key = key;
    return writer_on(item->value, VALUE_MAX);
}

void put_time(struct writer *w, struct timespec time)
{
    put_varint(w, (uint64_t)time.tv_sec);
    put_varint(w, (uint64_t)time.tv_nsec);
}

uint64_t get_below(struct reader *r, uint64_t limit)
{
    uint64_t value = get_varint(r);
    r->bad |= value >= limit;
    return value;
}

static uint32_t get_varint32(struct reader *r)
{
    return (uint32_t)get_below(r, UINT64_C(1) << 32);
}

struct timespec get_time(struct reader *r)
{
    struct timespec time = {.tv_sec = (time_t)get_varint(r)};
    time.tv_nsec = (long)get_below(r, NANOSECONDS);
    return time;
}

void inode_put_fields(struct writer *w, const struct inode *inode)
{
    put_varint(w, inode->mode);
    put_varint(w, inode->uid);
    put_varint(w, inode->gid);
    put_varint(w, inode->flags);
    put_varint(w, inode->nlink);
    put_varint(w, inode->size);
    put_varint(w, inode->pages);
    put_varint(w, inode->flags & INODE_HAS_BIRTH ? inode->birth : inode->rdev);
    put_time(w, inode->atime);
    put_time(w, inode->mtime);
    put_time(w, inode->ctime);
}

void inode_get_fields(struct reader *r, struct inode *inode)
{
    inode->mode = (uint32_t)get_below(r, (S_IFMT | ALLPERMS) + 1);
    inode->uid = get_varint32(r);
    inode->gid = get_varint32(r);
    inode->flags = get_varint32(r);
    inode->nlink = get_varint(r);
    inode->size = get_below(r, FILE_SIZE_MAX + 1);
    inode->pages = get_varint(r);
    inode->rdev = inode->birth = 0;
    *(inode->flags & INODE_HAS_BIRTH ? &inode->birth : &inode->rdev) = get_varint(r);
    inode->atime = get_time(r);
    inode->mtime = get_time(r);
    inode->ctime = get_time(r);
}

void inode_encode(const struct inode *inode, struct item *item)
{
    struct writer w = begin_item(item, item_key(inode->ino, ITEM_INODE, 0));
    inode_put_fields(&w, inode);
    item->size = writer_size(&w);
}

bool mode_has_type(uint32_t mode)
{
    return S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
           S_ISFIFO(mode) || S_ISSOCK(mode);
}

int inode_decode(const struct item *item, struct inode *inode)
{
    struct reader r = reader_on(item->value, item->size);
    inode->ino = key_ino(item->key);
    inode_get_fields(&r, inode);
    bool size_fits = S_ISLNK(inode->mode) ? inode->size > 0 && inode->size < PATH_MAX
                                          : S_ISREG(inode->mode) || inode->size == 0;
    return reader_done(&r) && mode_has_type(inode->mode) && size_fits ? 0 : -EIO;
}

bool name_is_valid(const char *name)
{
    return name[0] && strlen(name) <= NAME_MAX && !strchr(name, '/') && strcmp(name, ".") != 0 &&
           strcmp(name, "..") != 0;
}

bool get_name(struct reader *r, size_t length, char *name)
{
    const uint8_t *bytes = length <= NAME_MAX ? get_bytes(r, length) : NULL;
    if (!bytes || r->bad || memchr(bytes, 0, length))
        return false;
    memcpy(name, bytes, length);
    name[length] = '\0';
    return length > 0;
}

void entry_encode(const struct entry *entry, struct item *item)
{
    struct writer w = begin_item(item, item_key(entry->dir, ITEM_ENTRY, entry->position));
    put_varint(&w, entry->ino);
    put8(&w, (uint8_t)(entry->type >> 12));
    put_bytes(&w, entry->name, strlen(entry->name));
    item->size = writer_size(&w);
}

int entry_decode(const struct item *item, struct entry *entry)
{
    struct reader r = reader_on(item->value, item->size);
    entry->dir = key_ino(item->key);
    entry->position = item->key.minor;
    entry->ino = get_below(&r, INO_LIMIT);
    entry->type = (uint32_t)get8(&r) << 12;
    bool sound = get_name(&r, reader_left(&r), entry->name) && name_is_valid(entry->name) &&
                 entry->ino > ROOT_INO && entry->type <= S_IFMT && mode_has_type(entry->type) &&
                 entry->position >= ENTRY_SLOTS && entry->position < INT64_MAX;
    return sound ? 0 : -EIO;
}

void link_encode(uint64_t seed, const struct entry *entry, struct item *item)
{
    struct writer w =
        begin_item(item, item_key(entry->ino, ITEM_LINK, link_hash(seed, entry->dir, entry->name)));
    put_varint(&w, entry->dir);
    put_bytes(&w, entry->name, strlen(entry->name));
    item->size = writer_size(&w);
}

int link_decode(const struct item *item, struct entry *entry)
{
    struct reader r = reader_on(item->value, item->size);
    entry->ino = key_ino(item->key);
    entry->position = entry->type = 0;
    entry->dir = get_below(&r, INO_LIMIT);
    bool sound = get_name(&r, reader_left(&r), entry->name) && name_is_valid(entry->name);
    return sound && entry->dir >= ROOT_INO ? 0 : -EIO;
}

void xattr_head_encode(const struct xattr_head *head, struct item *item)
{
    struct writer w = writer_on(item->value, VALUE_MAX);
    put_varint(&w, head->size);
    put8(&w, (uint8_t)strlen(head->name));
    put_bytes(&w, head->name, strlen(head->name));
    put_bytes(&w, head->bytes, MIN(head->size, XATTR_PART_BYTES));
    item->size = writer_size(&w);
}

int xattr_head_decode(const struct item *item, struct xattr_head *head)
{
    struct reader r = reader_on(item->value, item->size);
    head->size = get_below(&r, XATTR_SIZE_MAX + 1);
    if (!get_name(&r, get8(&r), head->name))
        return -EIO;
    head->bytes = get_bytes(&r, MIN(head->size, XATTR_PART_BYTES));
    return reader_done(&r) ? 0 : -EIO;
}

int former_decode(const struct item *item, char name[NAME_MAX + 1])
{
    struct reader r = reader_on(item->value, item->size);
    name[0] = '\0';
    return !item->size || (get_name(&r, item->size, name) && name_is_valid(name)) ? 0 : -EIO;
}

void settings_encode(uint64_t seed, struct item *item)
{
    struct writer w = begin_item(item, SETTINGS_KEY);
    put64(&w, seed);
    item->size = writer_size(&w);
}

int settings_decode(const struct item *item, uint64_t *seed)
{
    struct reader r = reader_on(item->value, item->size);
    *seed = get64(&r);
    return reader_done(&r) ? 0 : -EIO;
}
