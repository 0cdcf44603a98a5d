/* Making one tree of the inodes: each has its names and the right link count, or is an orphan. */
#include "fs/check/names.h"

#include <stdio.h>

#define SHELTER_NAME "lost+found"

typedef int record_fn(struct names *names, struct record *record);

static int each_record(struct names *names, record_fn *visit)
{
    int err = 0;
    for (size_t i = 0; !err && i < names->records.count; i++)
        err = visit(names, names->records.at[i]);
    return err;
}

/* Nothing is left of a directory but its name or its children, which need it. */
static int revive_directory(struct names *names, struct record *record)
{
    bool was_directory = record->is_parent || (record->named_types & type_bit(S_IFDIR));
    if (record->type || record->impaired || !was_directory)
        return 0;
    struct inode inode = census_blank_inode(names, record->ino, S_IFDIR);
    int err = census_put_inode(names, record, &inode);
    return err ? err : notes_add_plain(names, record->ino, FAULT_ATTRIBUTES);
}

/* Leaves the first `keep` names. */
static int remove_names(struct names *names, struct record *record, unsigned keep, bool report)
{
    uint64_t at = 0;
    struct entry link;
    int err = 0;
    for (unsigned seen = 0; !err && record->links > keep; seen++) {
        err = link_seek(&names->sees, record->ino, &at, &link);
        if (!err && seen >= keep && report)
            err = notes_add_name(names, FAULT_NAME_DROPPED, &link);
        if (!err && seen >= keep)
            err = pairs_remove(names, record, &link);
    }
    return err;
}

static int find_parent(struct names *names, struct record *record)
{
    if (record->type != S_IFDIR || !record->links)
        return 0;
    uint64_t at = 0;
    struct entry link;
    int err = remove_names(names, record, 1, true);
    if (!err)
        err = link_seek(&names->sees, record->ino, &at, &link);
    if (!err)
        record->parent = census_find(names, link.dir);
    return err;
}

static int break_cycle(struct names *names, struct record *record)
{
    struct record *top = record;
    for (; top && !top->climbed && !top->climbing; top = top->parent)
        top->climbing = true;
    bool is_cycle = top && !top->climbed;
    for (struct record *dir = record; dir && !dir->climbed; dir = dir->parent)
        dir->climbed = true;
    if (!is_cycle)
        return 0;
    top->parent = NULL;
    int err = remove_names(names, top, 0, false);
    return err ? err : notes_add_plain(names, top->ino, FAULT_CYCLE);
}

/* A file is taken for deleted only if nothing at all speaks for it. */
static int settle_orphan(struct names *names, struct record *record)
{
    if (record->is_save)
        return remove_names(names, record, 0, true);
    if (names_are_saves(names))
        return 0;
    bool deleted = record->type && record->ino != ROOT_INO && !record->links &&
                   !(record->type == S_IFDIR && record->is_parent) &&
                   (record->nlink == 0 || (record->orphan && record->impaired));
    if (record->orphan == deleted)
        return 0;
    record->orphan = deleted;
    struct key key = item_key(0, ITEM_ORPHAN, record->ino);
    int err = deleted ? tree_put(names->tree, key, NULL, 0) : tree_delete(names->tree, key);
    return err ? err : notes_add_plain(names, record->ino, FAULT_ORPHAN_MARK);
}

static int note_fate(struct names *names, struct record *record)
{
    uint64_t ino = record->ino;
    if (!record->type)
        return record->links || !record->noted ? notes_add_plain(names, ino, FAULT_FILE_LOST) : 0;
    if (record->orphan || record->outdated)
        return 0;
    int err = 0;
    if (!record->links && ino != ROOT_INO && !record->is_save && !record->was_save)
        err = notes_add_plain(names, ino, FAULT_UNREACHABLE);
    struct key_range items = {item_key(ino, 0, 0), item_key(ino + 1, 0, 0)};
    if (!err && graft_uncertain_within(names->version, items))
        err = notes_add_plain(names, ino, FAULT_UNCERTAIN);
    return err;
}

static int note_lost_names(struct names *names, struct record *record)
{
    struct key_range entries = {item_key(record->ino, ITEM_ENTRY, 0),
                                item_key(record->ino, ITEM_ENTRY + 1, 0)};
    if (record->type != S_IFDIR || record->orphan || !graft_gap_within(names->version, entries))
        return 0;
    return notes_add_plain(names, record->ino, FAULT_NAMES_LOST);
}

static int note_lost_change(void *context, const struct change *change)
{
    struct names *names = context;
    struct record *record = census_find(names, key_ino(change->key));
    if (!record || !record->type || record->orphan)
        return 0;
    int err = record->changed_in_log ? 0 : notes_add_plain(names, record->ino, FAULT_LOST_CHANGE);
    record->changed_in_log = true;
    if (err || change->kind != CHANGE_PUT || key_type(change->key) != ITEM_ENTRY)
        return err;
    struct item item = {.key = change->key, .size = change->size};
    struct entry entry;
    memcpy(item.value, change->value, change->size);
    return entry_decode(&item, &entry) ? 0 : notes_add_name(names, FAULT_LOST_CHANGE, &entry);
}

static int find_shelter(struct names *names)
{
    snprintf(names->shelter_name, sizeof(names->shelter_name), SHELTER_NAME);
    for (unsigned attempt = 1;; attempt++) {
        struct entry entry;
        int err = pairs_lookup(names, ROOT_INO, names->shelter_name, &entry);
        if (err && err != -ENOENT)
            return err;
        struct record *record = err ? NULL : census_find(names, entry.ino);
        if (record && record->type == S_IFDIR)
            names->shelter = record;
        if (names->shelter || (err && entry.position))
            return 0;
        snprintf(names->shelter_name, sizeof(names->shelter_name), SHELTER_NAME ".%u", attempt);
    }
}

/* Only the saves tree can be without one. */
static int make_root(struct names *names)
{
    struct record *root;
    int err = census_record(names, ROOT_INO, &root);
    struct inode inode = census_blank_inode(names, ROOT_INO, S_IFDIR);
    return err || root->type ? err : census_put_inode(names, root, &inode);
}

static int make_shelter(struct names *names)
{
    int err = make_root(names);
    if (!err)
        err = census_record(names, names->checker->store->next_id++, &names->shelter);
    if (err)
        return err;
    struct record *shelter = names->shelter;
    struct inode inode = census_blank_inode(names, shelter->ino, S_IFDIR);
    shelter->parent = census_find(names, ROOT_INO);
    shelter->parent->noted = true;
    err = census_put_inode(names, shelter, &inode);
    return err ? err : pairs_add(names, shelter, ROOT_INO, names->shelter_name);
}

int names_rehouse(struct names *names, struct record *record)
{
    if (record->type && !record_needs_shelter(record))
        return 0;
    char name[NAME_MAX + 1];
    int err = record->type && !names->shelter ? make_shelter(names) : 0;
    if (!err)
        err = notes_shelter_name(names, record->ino, name);
    if (!err)
        err = remove_names(names, record, 0, false);
    if (err)
        return err;
    if (!record->type)
        return items_delete(names, item_key(record->ino, 0, 0), item_last(record->ino, ITEM_MAP));
    record->parent = record->type == S_IFDIR ? names->shelter : NULL;
    names->shelter->noted = record->sheltered = true;
    return pairs_add(names, record, names->shelter->ino, name);
}

static int count_subdirectory(struct names *names, struct record *record)
{
    (void)names;
    if (record->parent)
        record->parent->subdirs++;
    return 0;
}

static int settle_link_count(struct names *names, struct record *record)
{
    uint64_t nlink = record->type == S_IFDIR ? UINT64_C(2) + record->subdirs : record->links;
    if (record->orphan)
        nlink = 0;
    else if (record->type == S_IFDIR && names_are_saves(names))
        nlink = 1;
    if (!record->type || record->nlink == nlink)
        return 0;
    struct item item;
    struct inode inode;
    int err = tree_get(names->tree, item_key(record->ino, ITEM_INODE, 0), &item);
    if (!err)
        err = inode_decode(&item, &inode);
    inode.nlink = nlink;
    if (!err)
        err = census_put_inode(names, record, &inode);
    /* If it has been reported already, this is only a consequence. */
    return err || record->noted ? err : notes_add_plain(names, record->ino, FAULT_LINK_COUNT);
}

static void settle_next_id(struct names *names)
{
    struct checker *checker = names->checker;
    bool behind = false;
    uint64_t next_id = checker->store->next_id;
    for (size_t i = 0; i < names->records.count; i++) {
        const struct record *record = names->records.at[i];
        behind |= record->type && record->ino >= checker->store->next_id;
        next_id = MAX(next_id, record->ino + 1);
    }
    if (behind && !checker->rootless)
        report_fault(checker, NULL, FAULT_NEXT_ID, (struct check_finding){0});
    checker->store->next_id = next_id;
}

static int count_file(struct names *names, struct record *record)
{
    struct check_result *result = names->checker->result;
    if (record->type && !record->orphan)
        ++*(record->type == S_IFDIR ? &result->directories : &result->files);
    return 0;
}

/* After this every link has its entry, and every directory one way up. */
static int make_paths_sound(struct names *names)
{
    int err = names->version->has_odd_items ? items_mend(names) : 0;
    if (!err)
        err = census_take(names);
    if (!err)
        err = each_record(names, revive_directory);
    if (!err)
        err = pairs_mend(names);
    if (!err)
        err = each_record(names, find_parent);
    if (!err)
        err = each_record(names, break_cycle);
    return err ? err : each_record(names, settle_orphan);
}

static int report_losses(struct names *names)
{
    struct checker *checker = names->checker;
    int err = each_record(names, note_fate);
    if (!err && graft_lost_links(names->version))
        err = each_record(names, note_lost_names);
    if (!err && names->version == checker_newest(checker) && checker->store->recovery.lost_commits)
        err = recovery_each_stranded(checker->store, note_lost_change, names);
    if (!err && names->notes.count)
        err = find_shelter(names);
    return err ? err : notes_report(names);
}

static int settle_names(struct names *names)
{
    settle_next_id(names);
    int err = each_record(names, names_rehouse);
    if (!err && names_are_saves(names))
        err = each_record(names, saves_prune);
    if (!err)
        err = each_record(names, count_subdirectory);
    if (!err)
        err = each_record(names, settle_link_count);
    if (!err && names->version == checker_newest(names->checker))
        err = each_record(names, count_file);
    if (!err && names_are_saves(names))
        err = each_record(names, saves_settle);
    return err ? err : notes_report(names);
}

int names_check(struct checker *checker, struct version *version)
{
    struct names names = {
        .checker = checker, .version = version, .tree = version->tree, .sees.base = version->tree};
    int err = make_paths_sound(&names);
    if (!err)
        err = report_losses(&names);
    if (!err)
        err = settle_names(&names);
    for (size_t i = 0; i < names.notes.count; i++)
        free(names.notes.at[i].name);
    for (size_t i = 0; i < names.records.count; i++)
        free(names.records.at[i]);
    array_free(&names.notes);
    array_free(&names.records);
    table_clear(&names.by_ino);
    return err;
}
