/* What a named transaction has read, by inode and by name. */
#include "fs/named/named.h"
#include "fs/records/inode.h"
#include "fs/views/access.h"
#include "fs/views/changes.h"

struct noting {
    struct named *named;
    bool writes;
    uint64_t items, bytes; /* that are new or changed */
};

static int note(struct noting *noting, struct item *item)
{
    struct store *store = noting->named->fs->store;
    struct item old;
    int err = tree_get(&store->catalogue, item->key, &old);
    if (err && err != -ENOENT)
        return err;
    if (!err && key_type(item->key) == CATALOGUE_READ && old.size == 1)
        item->value[0] |= old.value[0];
    if (!err && old.size == item->size && !memcmp(old.value, item->value, old.size))
        return 0;
    noting->items++;
    noting->bytes += NODE_SLOT_BYTES + item->size;
    return noting->writes ? catalogue_put(store, item->key, item->value, item->size) : 0;
}

static int note_inode(struct noting *noting, uint64_t ino, unsigned what)
{
    struct item item;
    item.key = catalogue_key(noting->named->header.id, CATALOGUE_READ, ino);
    item.value[0] = (uint8_t)what;
    item.size = 1;
    return note(noting, &item);
}

static int note_name(struct noting *noting, uint64_t dir, const char *name)
{
    struct entry link = {dir};
    struct item item;
    memcpy(link.name, name, strlen(name) + 1);
    link_encode(noting->named->fs->seed, &link, &item);
    item.key = catalogue_key(noting->named->header.id, CATALOGUE_READ_NAME, item.key.minor);
    return note(noting, &item);
}

static int note_claim(struct noting *noting, const struct claim *claim)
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
    return note_inode(noting, key_ino(claim->key), claim->mode & RIGHT_READ ? reads[kind] : 0);
}

/* It has claimed nothing of those, and once they are committed others may change them. */
static int note_if_made(const struct txn *txn, uint64_t ino, void *noting)
{
    return inode_is_new(txn, ino) ? note_inode(noting, ino, READ_ALL) : 0;
}

static int note_all(struct noting *noting, const struct txn *writer)
{
    if (!named_notes_reads(noting->named))
        return noting->named->has_read_everything ? note_inode(noting, ROOT_INO, READ_EVERYTHING)
                                                  : 0;
    table_each (link, &noting->named->view->txn->claims) {
        int err = note_claim(noting, claim_of(link));
        if (err)
            return err;
    }
    return changes_each_inode(writer, note_if_made, noting);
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

int named_rehearse_reads(struct named *named, const struct txn *writer, uint64_t *pages)
{
    struct noting noting = {named};
    int err = note_all(&noting, writer);
    *pages += named_room_for_notes(named, noting.items, noting.bytes);
    return err;
}

int named_note_reads(struct named *named, const struct txn *writer)
{
    return note_all(&(struct noting){named, .writes = true}, writer);
}
