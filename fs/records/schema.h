/*
 * The filesystem as items of the store. The major part of a key is an inode number and a type, so
 * all that belongs to one inode lies together. Decoders take untrusted bytes, and fail with -EIO.
 */
#pragma once

#include <limits.h>
#include <sys/stat.h>
#include <time.h>

#include "pager/map.h"

#define ROOT_INO 1
#define INO_LIMIT (UINT64_C(1) << 56)
#define FILE_SIZE_MAX (UINT64_C(1) << 62)
#define LINKS_MAX 65000
#define GIT_INDEX "index" /* which `git status` replaces, with nothing new in it */
#define INLINE_MAX 1920   /* a first page with no more bytes than this stays in the tree */
#define XATTR_PART_BYTES ((size_t)1536)

enum item_type {
    /* Of inode 0: */
    ITEM_SETTINGS = 1, /* minor 0: the seed of all name hashes */
    ITEM_ORPHAN = 2,   /* minor: an inode with no name left, to delete once nobody has it open */
    /* Of the others: */
    ITEM_INODE = OBJECT_KEY_TAG, /* minor 0 */
    ITEM_LINK = 4,               /* minor: link_hash(). One for each entry that names this inode */
    ITEM_XATTR = 5,              /* minor: xattr_hash() + the number of the part */
    ITEM_ENTRY = 6,  /* minor: entry_hash() + a slot; this is the position that readdir gives */
    ITEM_INLINE = 7, /* minor 0: page 0 without its trailing zeros, if the map has a hole there */
    ITEM_MAP = MAP_KEY_TAG,
    /* Only in the saves tree (records/save.h): */
    ITEM_SAVE = 8,    /* of inode 0; minor: a save or a rescued file */
    ITEM_HOLES = 9,   /* minor: that of a map. The slots that a save's session has made holes */
    ITEM_FORMER = 10, /* minor: that of a link. The name that it had before it stepped aside */
};

static inline struct key item_key(uint64_t ino, unsigned type, uint64_t minor)
{
    return (struct key){ino << 8 | type, minor};
}

static inline struct key item_last(uint64_t ino, unsigned type)
{
    return item_key(ino, type, UINT64_MAX);
}

static inline uint64_t key_ino(struct key key)
{
    return key.major >> 8;
}

static inline unsigned key_type(struct key key)
{
    return key.major & 0xff;
}

#define SETTINGS_KEY item_key(0, ITEM_SETTINGS, 0)

#define ENTRY_SLOTS 4 /* names of one directory that can share a hash */
#define XATTR_PARTS 64

/* A multiple of ENTRY_SLOTS, neither 0 nor negative as an off_t. */
uint64_t entry_hash(uint64_t seed, const char *name);
uint64_t link_hash(uint64_t seed, uint64_t dir, const char *name);
/* A multiple of XATTR_PARTS. */
uint64_t xattr_hash(uint64_t seed, const char *name);

#define INODE_HAS_XATTRS 1U /* has, or once had: without it there is no need to look */
/* Its `rdev` holds `birth` instead, which releases that know no better keep and never show. */
#define INODE_HAS_BIRTH 2U

struct inode {
    uint64_t ino;
    uint32_t mode, uid, gid, flags;
    uint64_t nlink; /* a directory's is 2 and one for each subdirectory; an orphan's is 0 */
    uint64_t size;  /* of a file or a symbolic link, whose data is 0 from there on; else 0 */
    uint64_t pages; /* of data that are no holes, an inline one included */
    uint64_t rdev;
    uint64_t birth; /* nanoseconds since 1970 */
    struct timespec atime, mtime, ctime;
};

/* Whether the S_IFMT bits are those of a kind of file that exists. */
bool mode_has_type(uint32_t mode);

void inode_encode(const struct inode *inode, struct item *item);
int inode_decode(const struct item *item, struct inode *inode);

/* For the patches of inode.h, which have the same fields. */
void inode_put_fields(struct writer *w, const struct inode *inode);
void inode_get_fields(struct reader *r, struct inode *inode);

/* A name in a directory. ITEM_ENTRY leads from the directory to the inode, ITEM_LINK back. */
struct entry {
    uint64_t dir, ino;
    uint64_t position; /* not in a link */
    uint32_t type;     /* the S_IFMT bits; not in a link */
    char name[NAME_MAX + 1];
};

/* Not empty, "." or "..", with no slash, and at most NAME_MAX long. */
bool name_is_valid(const char *name);

void entry_encode(const struct entry *entry, struct item *item);
int entry_decode(const struct item *item, struct entry *entry);
void link_encode(uint64_t seed, const struct entry *entry, struct item *item);
int link_decode(const struct item *item, struct entry *entry);

/* The first part of an extended attribute. Each later one is the next XATTR_PART_BYTES alone. */
struct xattr_head {
    char name[XATTR_NAME_MAX + 1];
    size_t size;          /* of the whole value */
    const uint8_t *bytes; /* the first XATTR_PART_BYTES of it, at most */
};

void xattr_head_encode(const struct xattr_head *head, struct item *item); /* leaves the key */
int xattr_head_decode(const struct item *item, struct xattr_head *head);

/* Unlike other names, this one may be empty. */
int former_decode(const struct item *item, char name[NAME_MAX + 1]);

/* Parts of values. What is out of range makes the reader bad. */
void put_time(struct writer *w, struct timespec time);
struct timespec get_time(struct reader *r);
uint64_t get_below(struct reader *r, uint64_t limit);

/* `name` has room for 255 bytes and a zero. */
bool get_name(struct reader *r, size_t length, char *name);

void settings_encode(uint64_t seed, struct item *item);
int settings_decode(const struct item *item, uint64_t *seed);
