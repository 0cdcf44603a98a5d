/* Telling what a scrub has found, by path where there is one. */
#include "fs/check/scrubber.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/views/path.h"

static void report(struct scrub *scrub, struct check_finding finding, bool repaired)
{
    struct scrub_record *record = &scrub->progress.record;
    struct scrub_finding found = {finding, .repaired = repaired};
    found.finding.snapshot = scrub->part == SCRUB_SNAPSHOTS ? scrub->name : NULL;
    found.finding.rescued = scrub->part == SCRUB_SAVES;
    found.named = scrub->part == SCRUB_NAMED ? scrub->name : NULL;
    ++*(repaired ? &record->repaired : &record->left);
    if (record->repaired + record->left <= SCRUB_FINDINGS_MAX)
        scrub->listener->report(scrub->listener->context, &found);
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
    return path_as_seen(scrub->fs, &(struct overlay){.base = &scrub->tree},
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
    struct overlay sees = {.base = &scrub->tree};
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
    if (is_known && !inode.nlink && scrub->part != SCRUB_SAVES)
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
    static const struct check_finding of_lists[SCRUB_OVER] = {
        [SCRUB_META_LIST] = {"snapshot", "the list of snapshots is damaged", true},
        [SCRUB_SHARES_LIST] = {"allocation", "the counts of shared pages are damaged"},
        [SCRUB_HISTORY_LIST] = {"history", "the list of the history's entries is damaged"},
        [SCRUB_BRANCHES_LIST] = {"named", "the list of named transactions is damaged", true},
    };
    struct check_finding finding = of_lists[scrub->part];
    bool has_files = !finding.kind;
    if (has_files)
        finding = (struct check_finding){"tree", "a tree page is damaged", true};
    finding.page = page->ref.addr;
    report(scrub, finding, false);
    return has_files ? array_push(&scrub->lost, *page) : 0;
}

/* Any number of entries may have one page, and a repair only forgets them. */
static void report_in_history(struct scrub *scrub, const struct scrub_page *page)
{
    if (!page_set_has(&scrub->damaged, page->ref.addr))
        report(scrub,
               (struct check_finding){"history", "a page that only the history has is damaged",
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
        if (scrub->part == SCRUB_MARKS)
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

/* The lost nodes are in key order, but for an inner one, which comes before what it leads to. */
static const struct scrub_page *lost_with(const struct scrub *scrub, uint64_t ino)
{
    for (size_t i = 0; i < MIN(scrub->lost.count, SCRUB_FINDINGS_MAX); i++) {
        const struct scrub_page *lost = &scrub->lost.at[i];
        if (key_less(item_last(ino, ITEM_MAP), lost->key))
            break;
        if (key_less(item_key(ino, ITEM_INODE, 0), lost->bound))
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
