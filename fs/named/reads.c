/* What a named transaction has read, by inode and by name. */
#include "fs/named/named.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/version.h"
#include "fs/views/access.h"
#include "fs/views/changes.h"

struct noting {
    struct named *named;
    bool writes;
    uint64_t items, bytes; /* that are new or changed */
    bool is_for_good; /* the catalogue has the last inode's note, and no undo will take that away */
};

/* What a claim does to the count of an inode's writers. */
enum use {
    USE_NOT_COUNTED,
    USE_TO_CHANGE,
    USE_FOR_GOOD,
};

/* `old` has no size if there was none. */
static int note(struct noting *noting, const struct item *old, const struct item *item)
{
    if (old->size == item->size && !memcmp(old->value, item->value, old->size))
        return 0;
    noting->items++;
    noting->bytes += old->size ? 0 : NODE_SLOT_BYTES + item->size;
    return noting->writes
               ? catalogue_put(noting->named->fs->store, item->key, item->value, item->size)
               : 0;
}

static int find_note(const struct noting *noting, struct key key, struct item *old)
{
    int err = tree_get(&noting->named->fs->store->catalogue, key, old);
    old->size = err ? 0 : old->size;
    return err == -ENOENT ? 0 : err;
}

static struct key inode_key(const struct noting *noting, uint64_t ino)
{
    return catalogue_key(noting->named->header.id, CATALOGUE_READ, ino);
}

static int note_inode(struct noting *noting, uint64_t ino, unsigned what, enum use use)
{
    struct item old;
    struct item item;
    item.key = inode_key(noting, ino);
    int err = find_note(noting, item.key, &old);
    unsigned noted = old.size ? old.value[0] : 1U << READ_WRITERS_SHIFT;
    unsigned writers = noted >> READ_WRITERS_SHIFT;
    writers += writers && use == USE_TO_CHANGE;
    writers = use == USE_FOR_GOOD || writers > READ_WRITERS_MAX ? 0 : writers;
    item.value[0] =
        (uint8_t)((noted & (READ_ALL | READ_EVERYTHING)) | what | writers << READ_WRITERS_SHIFT);
    item.size = 1;
    if (!err)
        err = note(noting, &old, &item);
    noting->is_for_good =
        !err && !writers && (noting->writes || (old.size && noted == item.value[0]));
    return err;
}

static void encode_name(const struct noting *noting, uint64_t dir, const char *name,
                        struct item *item)
{
    struct entry link = {dir};
    memcpy(link.name, name, strlen(name) + 1);
    link_encode(noting->named->fs->seed, &link, item);
    item->key = catalogue_key(noting->named->header.id, CATALOGUE_READ_NAME, item->key.minor);
}

static int note_name(struct noting *noting, uint64_t dir, const char *name)
{
    struct item old;
    struct item item;
    encode_name(noting, dir, name, &item);
    int err = find_note(noting, item.key, &old);
    return err ? err : note(noting, &old, &item);
}

/* Whoever uses an inode claims its tree. A marked claim is left from an earlier turn. */
static enum use use_of(const struct claim *claim)
{
    if (key_type(claim->key) != RESOURCE_TREE || claim->mode == claim->marked)
        return USE_NOT_COUNTED;
    return claim->mode & RIGHTS_TO_WRITE ? USE_TO_CHANGE : USE_FOR_GOOD;
}

/* A step that takes over the reads of the last would look them all up again. */
static int note_claim(struct noting *noting, struct claim *claim, bool counts)
{
    static const unsigned reads[RESOURCE_OPEN + 1] = {
        [RESOURCE_TREE] = READ_ATTRIBUTES | READ_DATA,
        [RESOURCE_ATTRIBUTES] = READ_ATTRIBUTES,
        [RESOURCE_PAGE] = READ_DATA,
        [RESOURCE_NAMES] = READ_LISTING,
    };
    unsigned kind = key_type(claim->key);
    if (kind == RESOURCE_NAME)
        return note_name(noting, key_ino(claim->key), claim->label);
    if (claim->noted && lock_covers(claim->noted, claim->mode))
        return 0;
    int err = note_inode(noting, key_ino(claim->key), claim->mode & RIGHT_READ ? reads[kind] : 0,
                         counts ? use_of(claim) : USE_NOT_COUNTED);
    claim->noted = noting->is_for_good ? claim->mode : MODE_NONE;
    return err;
}

/*
 * It has claimed nothing of those, and once they are committed others may change them. A name that
 * has a note already was looked for by other work.
 */
static int note_if_made(const struct txn *txn, uint64_t ino, void *noting)
{
    struct entry link;
    struct item name;
    struct item old;
    int err = 0;
    if (!inode_is_new(txn, ino))
        return 0;
    old.size = 0;
    for (uint64_t position = 0;
         !err && !old.size && !(err = link_seek(&txn->sees, ino, &position, &link));) {
        encode_name(noting, link.dir, link.name, &name);
        err = find_note(noting, name.key, &old);
    }
    return err && err != -ENOENT
               ? err
               : note_inode(noting, ino, READ_ALL, old.size ? USE_FOR_GOOD : USE_TO_CHANGE);
}

static bool is_of_a_step(const struct txn *own, struct key key)
{
    list_each (inner, &own->inners, struct txn, link)
        if (txn_find_claim(inner, key))
            return true;
    return false;
}

/* The view has the claims of its steps too, which count once, when each step ends. */
static int note_all(struct noting *noting, const struct view *by)
{
    const struct txn *own = noting->named->view->txn;
    if (!named_notes_reads(noting->named))
        return noting->named->has_read_everything
                   ? note_inode(noting, ROOT_INO, READ_EVERYTHING, USE_FOR_GOOD)
                   : 0;
    bool is_undo = view_undoes(by) && by->replayed.at[0].leaves == HISTORY_UNDONE;
    int err = is_undo ? 0 : changes_each_inode(by->txn, note_if_made, noting);
    table_each (link, &own->claims) {
        struct claim *claim = claim_of(link);
        bool is_lent = is_of_a_step(own, claim->key);
        bool can_wait = (key_type(claim->key) == RESOURCE_NAME && (claim->mode & RIGHT_WRITE)) ||
                        (by->outer && txn_find_claim(by->txn, claim->key));
        if (!err && !(is_lent && can_wait))
            err = note_claim(noting, claim, !is_lent);
    }
    if (by->outer)
        table_each (link, &by->txn->claims)
            err = err ? err : note_claim(noting, claim_of(link), !is_undo);
    return err;
}

static int drop_note(struct noting *noting, struct key key)
{
    struct item old;
    int err = find_note(noting, key, &old);
    noting->items += old.size > 0;
    return err || !old.size || !noting->writes ? err
                                               : catalogue_delete(noting->named->fs->store, key);
}

/* The file has one writer less. With the last go its note, and those of its names. */
static int unread_file(struct noting *noting, const struct overlay *sees, uint64_t ino)
{
    struct item old;
    int err = find_note(noting, inode_key(noting, ino), &old);
    unsigned writers = old.size ? old.value[0] >> READ_WRITERS_SHIFT : 0;
    if (err || !writers)
        return err;
    struct item item = old;
    item.value[0] -= 1U << READ_WRITERS_SHIFT;
    if (writers > 2)
        return note(noting, &old, &item);
    struct entry link;
    for (uint64_t position = 0; !err && !(err = link_seek(sees, ino, &position, &link));) {
        encode_name(noting, link.dir, link.name, &item);
        err = drop_note(noting, item.key);
    }
    return err == -ENOENT ? drop_note(noting, old.key) : err;
}

static int unread_changed(void *noting, const struct overlay sides[2], uint64_t ino)
{
    struct inode inode;
    int had = version_has(&sides[0], ino, &inode);
    if (had < 0 || (had && S_ISDIR(inode.mode)))
        return MIN(had, 0);
    return unread_file(noting, &sides[!had], ino);
}

static int unread_step(struct noting *noting, const struct history_entry *step)
{
    return named_notes_reads(noting->named)
               ? named_each_changed(noting->named, step, unread_changed, noting)
               : 0;
}

int named_each_changed(const struct named *named, const struct history_entry *step,
                       step_visitor *visit, void *context)
{
    struct tree trees[2];
    const struct overlay sides[2] = {{.base = &trees[0]}, {.base = &trees[1]}};
    int err = history_entry_version(named_book(named), step->before, &trees[0]);
    if (!err)
        err = history_entry_version(named_book(named), step->after, &trees[1]);
    for (uint64_t ino = ROOT_INO; !err && !(err = version_seek_changed(&sides[0], &sides[1], &ino));
         ino++)
        err = visit(context, sides, ino);
    return err == -ENOENT ? 0 : err;
}

int named_load_reads(struct named *named)
{
    struct item item;
    int err = tree_get(&named->fs->store->catalogue,
                       catalogue_key(named->header.id, CATALOGUE_READ, ROOT_INO), &item);
    named->has_read_everything = !err && item.size == 1 && (item.value[0] & READ_EVERYTHING);
    return err == -ENOENT ? 0 : err;
}

/* A new note may lie in any leaf of the catalogue. A leaf is a third full at least, and kept twice.
 */
uint64_t named_room_for_notes(const struct named *named, uint64_t notes, uint64_t bytes)
{
    return 2 * (MIN(notes, named->fs->store->catalogue.nodes) + divide_up(bytes, NODE_ROOM / 3));
}

int named_rehearse_reads(struct named *named, const struct view *by, uint64_t *pages)
{
    struct noting noting = {named};
    int err = note_all(&noting, by);
    *pages += named_room_for_notes(named, noting.items, noting.bytes);
    return err;
}

int named_note_reads(struct named *named, const struct view *by)
{
    return note_all(&(struct noting){named, .writes = true}, by);
}

int named_rehearse_unreading(struct named *named, const struct history_entry *step, uint64_t *pages)
{
    struct noting noting = {named};
    int err = unread_step(&noting, step);
    *pages += named_room_for_notes(named, noting.items, noting.bytes);
    return err;
}

int named_unread(struct named *named, const struct history_entry *step)
{
    return unread_step(&(struct noting){named, .writes = true}, step);
}
