/* Findings about inodes, and the paths by which they are reported. */
#include <inttypes.h>
#include <stdio.h>

#include "fs/check/hierarchy.h"
#include "fs/pactfs_ioctl.h"

#define PATH_BYTES ((size_t)4 * PATH_MAX)
#define HINT_BYTES 200 /* of a file's old name, in its new one */

/* A path is built from its end. One that does not fit loses its beginning. */
struct path {
    char bytes[PATH_BYTES];
    char *start;
};

/* A repeat of the same note, or the next bytes of the same hole. */
static bool is_continued_by(const struct inode_finding *note, uint64_t ino, enum fault fault,
                            uint64_t offset)
{
    return note->fault == fault && note->finding.ino == ino && !note->name &&
           note->finding.offset + note->finding.length == offset;
}

int inode_findings_add(struct hierarchy *hierarchy, uint64_t ino, enum fault fault,
                       struct check_finding finding)
{
    struct record *record = records_find(hierarchy, ino);
    if (record)
        record->noted = true;
    size_t count = hierarchy->findings.count;
    if (count && is_continued_by(&hierarchy->findings.at[count - 1], ino, fault, finding.offset)) {
        hierarchy->findings.at[count - 1].finding.length += finding.length;
        return 0;
    }
    finding.ino = ino;
    return array_push(&hierarchy->findings, (struct inode_finding){fault, finding, NULL});
}

int inode_findings_add_name(struct hierarchy *hierarchy, enum fault fault,
                            const struct entry *entry)
{
    struct inode_finding note = {fault, {.ino = entry->dir}, strdup(entry->name)};
    if (note.name && !array_push(&hierarchy->findings, note))
        return 0;
    free(note.name);
    return -ENOMEM;
}

static int first_link(const struct overlay *sees, uint64_t ino, struct entry *link)
{
    uint64_t at = 0;
    return link_seek(sees, ino, &at, link);
}

int inode_findings_shelter_name(const struct hierarchy *hierarchy, uint64_t ino,
                                char name[NAME_MAX + 1])
{
    struct entry entry;
    int err = first_link(&hierarchy->sees, ino, &entry);
    if (err == -ENOENT)
        err = records_origin_link(hierarchy, ino, &(uint64_t){0}, &entry);
    if (err && err != -ENOENT)
        return err;
    int length = snprintf(name, NAME_MAX + 1, "%" PRIu64 "%s%.*s", ino, err ? "" : "-", HINT_BYTES,
                          err ? "" : entry.name);
    for (unsigned attempt = 1; hierarchy->shelter; attempt++) {
        err = records_lookup(hierarchy, hierarchy->shelter->ino, name, &entry);
        if (err && err != -ENOENT)
            return err;
        if (err && entry.position)
            break;
        snprintf(name + length, (size_t)(NAME_MAX + 1 - length), ".%u", attempt);
    }
    return 0;
}

static void path_init(struct path *path)
{
    path->start = &path->bytes[PATH_BYTES - 1];
    *path->start = '\0';
}

static void prepend(struct path *path, const char *name)
{
    size_t length = strlen(name);
    if (*path->start)
        *--path->start = '/';
    path->start -= length;
    memcpy(path->start, name, length);
}

static void prepend_top(const struct hierarchy *hierarchy, struct path *path)
{
    if (!hierarchy_is_saves(hierarchy))
        return;
    if (!strcmp(path->start, "."))
        path_init(path);
    prepend(path, PACTFS_RESCUED_DIR);
}

static int prepend_sheltered(const struct hierarchy *hierarchy, uint64_t ino, struct path *path)
{
    char name[NAME_MAX + 1];
    int err = inode_findings_shelter_name(hierarchy, ino, name);
    if (err)
        return err;
    prepend(path, name);
    prepend(path, hierarchy->shelter_name);
    prepend_top(hierarchy, path);
    return 0;
}

/* What the root no longer leads to is given by the place that repair finds for it. */
static int path_of(const struct hierarchy *hierarchy, const struct overlay *sees, uint64_t dir,
                   const char *name, struct path *path)
{
    path_init(path);
    prepend(path, name);
    while (dir != ROOT_INO) {
        if (path->start - path->bytes < (ptrdiff_t)3 * NAME_MAX) {
            prepend(path, "...");
            return 0;
        }
        struct entry link;
        int err = first_link(sees, dir, &link);
        if (err)
            return err == -ENOENT ? prepend_sheltered(hierarchy, dir, path) : err;
        prepend(path, link.name);
        dir = link.dir;
    }
    prepend_top(hierarchy, path);
    return 0;
}

static int report_at(struct hierarchy *hierarchy, const struct overlay *sees, enum fault fault,
                     struct check_finding finding, uint64_t dir, const char *name)
{
    struct path path;
    int err = path_of(hierarchy, sees, dir, name, &path);
    finding.path = path.start;
    if (!err)
        findings_add(hierarchy->checker, hierarchy->version, fault, finding);
    return err;
}

/* A save goes by the names of its file. */
static int report_nameless(struct hierarchy *hierarchy, enum fault fault,
                           struct check_finding finding)
{
    struct overlay newest = {.base = hierarchy->checker->newest.tree};
    uint64_t at = 0;
    struct entry link;
    int err = records_origin_link(hierarchy, finding.ino, &at, &link);
    if (err == -ENOENT)
        findings_add(hierarchy->checker, hierarchy->version, fault, finding);
    while (!err && !(err = report_at(hierarchy, &newest, fault, finding, link.dir, link.name)))
        err = records_origin_link(hierarchy, finding.ino, &at, &link);
    return err == -ENOENT ? 0 : err;
}

/* A file is reported under each of its names. */
static int report_note(struct hierarchy *hierarchy, const struct inode_finding *note)
{
    struct check_finding finding = note->finding;
    uint64_t ino = finding.ino;
    if (note->name)
        return report_at(hierarchy, &hierarchy->sees, note->fault, (struct check_finding){0}, ino,
                         note->name);
    if (ino == ROOT_INO)
        return report_at(hierarchy, &hierarchy->sees, note->fault, finding, ROOT_INO, ".");

    const struct record *record = records_find(hierarchy, ino);
    struct path moved_to;
    path_init(&moved_to);
    int err =
        record && record_needs_shelter(record) ? prepend_sheltered(hierarchy, ino, &moved_to) : 0;
    finding.moved_to = *moved_to.start ? moved_to.start : NULL;
    if (!err && !(record && record->links))
        err = report_nameless(hierarchy, note->fault, finding);
    uint64_t at = 0;
    struct entry link;
    while (!err && !(err = link_seek(&hierarchy->sees, ino, &at, &link)))
        err = report_at(hierarchy, &hierarchy->sees, note->fault, finding, link.dir, link.name);
    return err == -ENOENT ? 0 : err;
}

int inode_findings_report(struct hierarchy *hierarchy)
{
    int err = 0;
    for (size_t i = 0; i < hierarchy->findings.count; i++) {
        if (!err)
            err = report_note(hierarchy, &hierarchy->findings.at[i]);
        free(hierarchy->findings.at[i].name);
    }
    hierarchy->findings.count = 0;
    return err;
}
