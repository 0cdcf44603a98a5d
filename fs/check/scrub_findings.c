/* Telling what a scrub has found, by path where there is one. */
#include "fs/check/scrubber.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/views/path.h"
#include "pager/recovery.h"

static void report(struct scrub *scrub, struct check_finding finding, bool repaired)
{
    struct scrub_record *record = &scrub->progress.record;
    struct scrub_finding found = {finding, .repaired = repaired};
    if (scrub->name[0])
        *(scrub->version.kind == CATALOGUE_SNAPSHOT ? &found.finding.snapshot
                                                    : &found.finding.named) = scrub->name;
    found.finding.rescued = scrub->version.tree.kind == TREE_SAVES;
    ++*(repaired ? &record->repaired : &record->left);
    if (record->repaired + record->left <= SCRUB_FINDINGS_MAX)
        scrub->listener->report(scrub->listener->context, &found);
}

int scrub_report_opening(struct scrub *scrub)
{
    struct store *mounted = scrub->fs->store;
    struct store_options options = {.read_only = true, .cache_bytes = STORE_CACHE_MIN};
    struct recovery found = {0};
    struct problem problem;
    struct store *store;
    store_unlock(mounted);
    int err = recovery_read_strictly(mounted->device, &options, &store, &problem);
    if (!err) {
        found = store->recovery;
        store_abandon(store);
    }
    store_lock(mounted);
    if (err == -ENOMEM)
        return err;
    if (err || found.used_older_root || mounted->recovery.is_mended)
        report(scrub,
               (struct check_finding){err == -ENODATA ? "truncated" : "root",
                                      err ? problem.text : "the newest checkpoint is damaged"},
               false);
    if (found.lost_commits)
        report(scrub, (struct check_finding){"log", "a damaged log record cuts commits off", true},
               false);
    return 0;
}

void scrub_report_repairs(struct scrub *scrub, bool repaired)
{
    for (unsigned slot = 0; slot < 2; slot++) {
        uint64_t addr = root_addr(scrub->fs->store->root.log_pages, slot);
        if (scrub->bad_roots & 1U << slot)
            report(scrub, (struct check_finding){"root", "a root record is damaged", .page = addr},
                   repaired);
    }
    for (size_t i = 0; i < scrub->bad_map.count; i++)
        report(scrub,
               (struct check_finding){"allocation", "a page of the allocation map is damaged",
                                      .page = scrub->bad_map.at[i]},
               repaired);
}

static char *path_of(const struct scrub *scrub, uint64_t dir, const char *name)
{
    return path_as_seen(scrub->fs, &(struct overlay){.base = &scrub->version.tree},
                        &(struct onlooker){.sees_all = true}, dir, name, NULL);
}

static void report_at(struct scrub *scrub, struct check_finding finding, uint64_t dir,
                      const char *name)
{
    char *path = path_of(scrub, dir, name);
    finding.path = path;
    report(scrub, finding, false);
    free(path);
}

static void report_data(struct scrub *scrub, const struct scrub_page *first, size_t pages)
{
    struct overlay sees = {.base = &scrub->version.tree};
    struct check_finding finding = {
        "data",
        "data is damaged",
        .loss = true,
        .ino = key_ino(first->key),
        .page = first->ref.addr,
        .offset = (first->key.minor * MAP_PAGES + first->slot) * PAGE_BYTES,
        .length = pages * PAGE_BYTES,
    };
    struct inode inode;
    bool is_known = !inode_read(&sees, finding.ino, &inode);
    if (is_known && inode.size > finding.offset)
        finding.length = MIN(finding.length, inode.size - finding.offset);
    uint64_t position = 0;
    for (struct entry link; !link_seek(&sees, finding.ino, &position, &link);)
        report_at(scrub, finding, link.dir, link.name);
    if (is_known && !inode.nlink && scrub->version.tree.kind != TREE_SAVES)
        finding = (struct check_finding){"orphan", "a deleted file is damaged", .ino = finding.ino,
                                         .page = finding.page};
    if (!position)
        report(scrub, finding, false);
}

/* How many pages from this one on are bad, and follow each other in one file. */
static size_t run_from(const struct scrub *scrub, size_t index)
{
    const struct scrub_page *first = &scrub->batch.at[index];
    size_t count = 1;
    while (index + count < scrub->batch.count && first[count].is_bad && !first[count].is_node &&
           key_equal(first[count].key, first->key) && first[count].slot == first->slot + count)
        count++;
    return count;
}

static int report_node(struct scrub *scrub, const struct scrub_page *page)
{
    struct check_finding finding = {"tree", "a tree page is damaged", true};
    if (page->is_copy)
        finding = (struct check_finding){"tree", "one of the two copies of a tree page is damaged"};
    else if (scrub->version.tree.kind == TREE_CATALOGUE)
        finding = (struct check_finding){"catalogue", "a part of the catalogue is gone", true};
    else if (!scrub_is_in_files(scrub))
        finding = (struct check_finding){"allocation", "the accounts of pages are damaged"};
    finding.page = page->ref.addr;
    report(scrub, finding, false);
    return finding.loss && scrub_is_in_files(scrub) ? array_push(&scrub->lost, *page) : 0;
}

/* Any number of entries may have one page. */
static void report_in_history(struct scrub *scrub, const struct scrub_page *page)
{
    if (!page_set_has(&scrub->damaged, page->ref.addr))
        report(scrub,
               (struct check_finding){"history", "a page of the history is damaged",
                                      .page = page->ref.addr},
               false);
}

int scrub_report_batch(struct scrub *scrub)
{
    int err = 0;
    for (size_t i = 0, count; !err && i < scrub->batch.count; i += count) {
        const struct scrub_page *page = &scrub->batch.at[i];
        count = 1;
        if (!page->is_bad)
            continue;
        if (scrub->version.kind == CATALOGUE_MARK || scrub->version.kind == CATALOGUE_EXCERPT)
            report_in_history(scrub, page);
        else if (page->is_node)
            err = report_node(scrub, page);
        else
            report_data(scrub, page, count = run_from(scrub, i));
        for (size_t j = 0; j < count; j++)
            page_set_add(&scrub->damaged, page[j].ref.addr);
    }
    return err;
}

static const struct scrub_page *lost_with(const struct scrub *scrub, uint64_t ino)
{
    for (size_t i = 0; i < MIN(scrub->lost.count, SCRUB_FINDINGS_MAX); i++) {
        const struct scrub_page *lost = &scrub->lost.at[i];
        if (!key_less(item_last(ino, ITEM_MAP), lost->key) &&
            key_less(item_key(ino, ITEM_INODE, 0), lost->bound))
            return lost;
    }
    return NULL;
}

void scrub_report_if_lost(struct scrub *scrub, const struct entry *entry)
{
    const struct scrub_page *lost = lost_with(scrub, entry->ino);
    if (lost)
        report_at(scrub,
                  (struct check_finding){"tree", "may have a part in a damaged tree page", true,
                                         .ino = entry->ino, .page = lost->ref.addr},
                  entry->dir, entry->name);
}
