/* Making one tree of the inodes: each has its names and the right link count, or is an orphan. */
#include "fs/check/hierarchy.h"

typedef int record_fn(struct hierarchy *hierarchy, struct record *record);

static int each_record(struct hierarchy *hierarchy, record_fn *visit)
{
    int err = 0;
    for (size_t i = 0; !err && i < hierarchy->records.count; i++)
        err = visit(hierarchy, hierarchy->records.at[i]);
    return err;
}

/* Nothing is left of a directory but its name or its children, which need it. */
static int revive_directory(struct hierarchy *hierarchy, struct record *record)
{
    bool was_directory = record->is_parent || (record->named_types & type_bit(S_IFDIR));
    if (record->type || record->impaired || !was_directory)
        return 0;
    struct inode inode = records_blank_inode(hierarchy, record->ino, S_IFDIR);
    int err = records_put_inode(hierarchy, record, &inode);
    return err ? err : inode_findings_add_plain(hierarchy, record->ino, FAULT_ATTRIBUTES);
}

static int find_parent(struct hierarchy *hierarchy, struct record *record)
{
    if (record->type != S_IFDIR || !record->links)
        return 0;
    uint64_t at = 0;
    struct entry link;
    int err = backlinks_remove_all(hierarchy, record, 1, true);
    if (!err)
        err = link_seek(&hierarchy->sees, record->ino, &at, &link);
    if (!err)
        record->parent = records_find(hierarchy, link.dir);
    return err;
}

static int break_cycle(struct hierarchy *hierarchy, struct record *record)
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
    int err = backlinks_remove_all(hierarchy, top, 0, false);
    return err ? err : inode_findings_add_plain(hierarchy, top->ino, FAULT_CYCLE);
}

/* A file is taken for deleted only if nothing at all speaks for it. */
static int settle_orphan(struct hierarchy *hierarchy, struct record *record)
{
    if (record->is_save)
        return backlinks_remove_all(hierarchy, record, 0, true);
    if (version_is_excerpt(hierarchy->version))
        record->orphan = !record->nlink;
    if (hierarchy_is_saves(hierarchy) || version_is_excerpt(hierarchy->version))
        return 0;
    bool deleted = record->type && record->ino != ROOT_INO && !record->links &&
                   !(record->type == S_IFDIR && record->is_parent) &&
                   (record->nlink == 0 || (record->orphan && record->impaired));
    if (record->orphan == deleted)
        return 0;
    record->orphan = deleted;
    struct key key = item_key(0, ITEM_ORPHAN, record->ino);
    int err = deleted ? tree_put(hierarchy->tree, key, NULL, 0) : tree_delete(hierarchy->tree, key);
    return err ? err : inode_findings_add_plain(hierarchy, record->ino, FAULT_ORPHAN_MARK);
}

static int note_fate(struct hierarchy *hierarchy, struct record *record)
{
    uint64_t ino = record->ino;
    if (!record->type)
        return record->links || !record->noted
                   ? inode_findings_add_plain(hierarchy, ino, FAULT_FILE_LOST)
                   : 0;
    if (record->orphan || record->outdated)
        return 0;
    int err = 0;
    if (!record->links && ino != ROOT_INO && !record->is_save && !record->was_save)
        err = inode_findings_add_plain(hierarchy, ino, FAULT_UNREACHABLE);
    struct key_range items = {item_key(ino, 0, 0), item_key(ino + 1, 0, 0)};
    if (!err && damaged_tree_is_uncertain(hierarchy->version, items))
        err = inode_findings_add_plain(hierarchy, ino, FAULT_UNCERTAIN);
    return err;
}

static int note_lost_names(struct hierarchy *hierarchy, struct record *record)
{
    struct key_range entries = {item_key(record->ino, ITEM_ENTRY, 0),
                                item_key(record->ino, ITEM_ENTRY + 1, 0)};
    if (record->type != S_IFDIR || record->orphan ||
        !damaged_tree_has_gap(hierarchy->version, entries))
        return 0;
    return inode_findings_add_plain(hierarchy, record->ino, FAULT_NAMES_LOST);
}

static int note_lost_change(void *context, const struct change *change)
{
    struct hierarchy *hierarchy = context;
    struct record *record = records_find(hierarchy, key_ino(change->key));
    if (!record || !record->type || record->orphan)
        return 0;
    int err = record->changed_in_log
                  ? 0
                  : inode_findings_add_plain(hierarchy, record->ino, FAULT_LOST_CHANGE);
    record->changed_in_log = true;
    if (err || change->kind != CHANGE_PUT || key_type(change->key) != ITEM_ENTRY)
        return err;
    struct item item = {.key = change->key, .size = change->size};
    struct entry entry;
    memcpy(item.value, change->value, change->size);
    return entry_decode(&item, &entry)
               ? 0
               : inode_findings_add_name(hierarchy, FAULT_LOST_CHANGE, &entry);
}

static int count_subdirectory(struct hierarchy *hierarchy, struct record *record)
{
    (void)hierarchy;
    if (record->parent)
        record->parent->subdirs++;
    return 0;
}

static int settle_link_count(struct hierarchy *hierarchy, struct record *record)
{
    uint64_t nlink = record->type == S_IFDIR ? UINT64_C(2) + record->subdirs : record->links;
    if (record->orphan)
        nlink = 0;
    else if (record->type == S_IFDIR && hierarchy_is_saves(hierarchy))
        nlink = 1;
    if (!record->type || record->nlink == nlink ||
        (version_is_excerpt(hierarchy->version) && !record->sheltered))
        return 0;
    struct item item;
    struct inode inode;
    int err = tree_get(hierarchy->tree, item_key(record->ino, ITEM_INODE, 0), &item);
    if (!err)
        err = inode_decode(&item, &inode);
    inode.nlink = nlink;
    if (!err)
        err = records_put_inode(hierarchy, record, &inode);
    /* If it has been reported already, this is only a consequence. */
    return err || record->noted
               ? err
               : inode_findings_add_plain(hierarchy, record->ino, FAULT_LINK_COUNT);
}

static void settle_next_id(struct hierarchy *hierarchy)
{
    struct checker *checker = hierarchy->checker;
    bool behind = false;
    uint64_t next_id = checker->store->next_id;
    for (size_t i = 0; i < hierarchy->records.count; i++) {
        const struct record *record = hierarchy->records.at[i];
        behind |= record->type && record->ino >= checker->store->next_id;
        next_id = MAX(next_id, record->ino + 1);
    }
    if (behind && !checker->rootless)
        findings_add(checker, NULL, FAULT_NEXT_ID, (struct check_finding){0});
    checker->store->next_id = next_id;
}

static int count_file(struct hierarchy *hierarchy, struct record *record)
{
    struct check_result *result = hierarchy->checker->result;
    if (record->type && !record->orphan)
        ++*(record->type == S_IFDIR ? &result->directories : &result->files);
    return 0;
}

/* Any other finding may be the reason, and its repair has them counted anew. */
static void check_inode_count(const struct hierarchy *hierarchy)
{
    struct checker *checker = hierarchy->checker;
    uint64_t count = 0;
    for (size_t i = 0; i < hierarchy->records.count; i++)
        count += hierarchy->records.at[i]->type != 0;
    if (checker->store->files.objects && checker->store->files.objects != count &&
        !checker->result->findings)
        findings_add(checker, NULL, FAULT_INODE_COUNT, (struct check_finding){0});
}

/* After this every link has its entry, and every directory one way up. */
static int make_paths_sound(struct hierarchy *hierarchy)
{
    int err = hierarchy->version->has_odd_items ? items_mend(hierarchy) : 0;
    if (!err)
        err = census_take(hierarchy);
    if (!err)
        err = each_record(hierarchy, revive_directory);
    if (!err)
        err = backlinks_mend(hierarchy);
    if (!err)
        err = each_record(hierarchy, find_parent);
    if (!err)
        err = each_record(hierarchy, break_cycle);
    return err ? err : each_record(hierarchy, settle_orphan);
}

static int report_losses(struct hierarchy *hierarchy)
{
    struct checker *checker = hierarchy->checker;
    int err = each_record(hierarchy, note_fate);
    if (!err && damaged_tree_lost_links(hierarchy->version))
        err = each_record(hierarchy, note_lost_names);
    if (!err && hierarchy->version == &checker->newest && checker->store->recovery.lost_commits)
        err = recovery_each_stranded(checker->store, note_lost_change, hierarchy);
    if (!err && hierarchy->findings.count)
        err = shelter_find(hierarchy);
    return err ? err : inode_findings_report(hierarchy);
}

static int settle_names(struct hierarchy *hierarchy)
{
    settle_next_id(hierarchy);
    int err = each_record(hierarchy, shelter_rehouse);
    if (!err && hierarchy_is_saves(hierarchy))
        err = each_record(hierarchy, saves_prune);
    if (!err)
        err = each_record(hierarchy, count_subdirectory);
    if (!err)
        err = each_record(hierarchy, settle_link_count);
    if (!err && hierarchy->version == &hierarchy->checker->newest)
        err = each_record(hierarchy, count_file);
    if (!err && hierarchy_is_saves(hierarchy))
        err = each_record(hierarchy, saves_settle);
    return err ? err : inode_findings_report(hierarchy);
}

int hierarchy_check(struct checker *checker, struct checked *version)
{
    struct hierarchy hierarchy = {
        .checker = checker, .version = version, .tree = version->tree, .sees.base = version->tree};
    int err = make_paths_sound(&hierarchy);
    if (!err)
        err = report_losses(&hierarchy);
    if (!err)
        err = settle_names(&hierarchy);
    if (!err && version == &checker->newest)
        check_inode_count(&hierarchy);
    for (size_t i = 0; i < hierarchy.findings.count; i++)
        free(hierarchy.findings.at[i].name);
    for (size_t i = 0; i < hierarchy.records.count; i++)
        free(hierarchy.records.at[i]);
    array_free(&hierarchy.findings);
    array_free(&hierarchy.records);
    table_clear(&hierarchy.by_ino);
    return err;
}
