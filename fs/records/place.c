#include "fs/records/place.h"

#include "fs/records/entry.h"
#include "fs/records/inode.h"

/* Where the name is absent, gives the first free slot as the position, or 0 if there is none. */
static int find_entry(const struct name_source *source, uint64_t dir, const char *name,
                      struct entry *entry)
{
    const struct overlay *sees = source->sees(source->context, dir);
    uint64_t first = entry_hash(source->seed, name);
    uint64_t last = first + ENTRY_SLOTS - 1;
    uint64_t vacant = first;
    int err = 0;
    for (uint64_t at = first;
         at <= last && !(err = entry_seek_with(sees, source->more, dir, at, last, entry));
         at = entry->position + 1) {
        if (!strcmp(entry->name, name))
            return 0;
        vacant += vacant == entry->position;
    }
    entry->dir = dir;
    entry->position = vacant <= last ? vacant : 0;
    memcpy(entry->name, name, strlen(name) + 1);
    return err ? err : -ENOENT;
}

int place_find(const struct name_source *source, uint64_t dir, const char *name,
               struct place *place)
{
    if (!name_is_valid(name))
        return strlen(name) > NAME_MAX ? -ENAMETOOLONG : -EINVAL;
    int err = inode_read(source->sees(source->context, dir), dir, &place->dir);
    if (err || !S_ISDIR(place->dir.mode))
        return err ? err : -ENOTDIR;
    err = find_entry(source, dir, name, &place->entry);
    place->exists = !err;
    if (err)
        return err == -ENOENT ? 0 : err;
    err = inode_read(source->sees(source->context, place->entry.ino), place->entry.ino,
                     &place->inode);
    return err == -ESTALE || (!err && (place->inode.mode & S_IFMT) != place->entry.type) ? -EIO
                                                                                         : err;
}

static const struct overlay *same_for_all(void *sees, uint64_t ino)
{
    (void)ino;
    return sees;
}

int place_find_in(const struct overlay *sees, uint64_t seed, uint64_t dir, const char *name,
                  struct place *place)
{
    return place_find(&(struct name_source){seed, same_for_all, (void *)sees}, dir, name, place);
}
