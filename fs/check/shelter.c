/* lost+found: where the files go that have lost bytes, or their names. */
#include <stdio.h>

#include "fs/check/hierarchy.h"

#define SHELTER_NAME "lost+found"

int shelter_find(struct hierarchy *hierarchy)
{
    snprintf(hierarchy->shelter_name, sizeof(hierarchy->shelter_name), SHELTER_NAME);
    for (unsigned attempt = 1;; attempt++) {
        struct entry entry;
        int err = records_lookup(hierarchy, ROOT_INO, hierarchy->shelter_name, &entry);
        if (err && err != -ENOENT)
            return err;
        struct record *record = err ? NULL : records_find(hierarchy, entry.ino);
        if (record && record->type == S_IFDIR)
            hierarchy->shelter = record;
        if (hierarchy->shelter && hierarchy->version == &hierarchy->checker->newest)
            hierarchy->checker->shelter = hierarchy->shelter->ino;
        if (hierarchy->shelter || (err && entry.position))
            return 0;
        snprintf(hierarchy->shelter_name, sizeof(hierarchy->shelter_name), SHELTER_NAME ".%u",
                 attempt);
    }
}

/* Only the saves tree can be without one. */
static int make_root(struct hierarchy *hierarchy)
{
    struct record *root;
    int err = records_get(hierarchy, ROOT_INO, &root);
    struct inode inode = records_blank_inode(hierarchy, ROOT_INO, S_IFDIR);
    return err || root->type ? err : records_put_inode(hierarchy, root, &inode);
}

static int make_shelter(struct hierarchy *hierarchy)
{
    struct checker *checker = hierarchy->checker;
    if (!checker->shelter || records_find(hierarchy, checker->shelter) ||
        hierarchy_is_saves(hierarchy))
        checker->shelter = checker->store->next_id++;
    int err = make_root(hierarchy);
    if (!err)
        err = records_get(hierarchy, checker->shelter, &hierarchy->shelter);
    if (err)
        return err;
    struct record *shelter = hierarchy->shelter;
    struct inode inode = records_blank_inode(hierarchy, shelter->ino, S_IFDIR);
    shelter->parent = records_find(hierarchy, ROOT_INO);
    shelter->parent->noted = true;
    err = records_put_inode(hierarchy, shelter, &inode);
    return err ? err : backlinks_add(hierarchy, shelter, ROOT_INO, hierarchy->shelter_name);
}

int shelter_rehouse(struct hierarchy *hierarchy, struct record *record)
{
    if (record->type && !record_needs_shelter(record))
        return 0;
    char name[NAME_MAX + 1];
    int err = record->type && !hierarchy->shelter ? make_shelter(hierarchy) : 0;
    if (!err)
        err = inode_findings_shelter_name(hierarchy, record->ino, name);
    if (!err)
        err = backlinks_remove_all(hierarchy, record, 0, false);
    if (err)
        return err;
    if (!record->type)
        return records_delete_items(hierarchy, item_key(record->ino, 0, 0),
                                    item_last(record->ino, ITEM_MAP));
    record->parent = record->type == S_IFDIR ? hierarchy->shelter : NULL;
    hierarchy->shelter->noted = record->sheltered = true;
    return backlinks_add(hierarchy, record, hierarchy->shelter->ino, name);
}
