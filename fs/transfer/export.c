/* The walk of an export: directories, and the files that have several names. */
#include "fs/transfer/export.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "fs/records/acl.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/version.h"
#include "fs/transfer/extract.h"
#include "pager/base/table.h"

#define NUMBER_BYTES 24

struct directory {
    struct inode inode;
    struct item_scan entries;
    char name[NAME_MAX + 1];
};

struct exporter {
    struct extractor x;
    ARRAY(struct directory) stack; /* the directories being filled, outermost first */
    struct table entered;          /* every directory so far, by inode number */
    struct table wanted;           /* the inodes to copy, */
    bool is_choosy;                /* unless it is all of them */
    /*
     * Each file with several names has one more in this directory for the time being: its inode
     * number. Its first name may by now be too deep to spell, or behind a directory without access.
     */
    int links;
    char links_name[NAME_MAX + 1];
    int top;
};

static int open_links(struct exporter *exporter)
{
    if (exporter->links >= 0)
        return 0;
    if (mkdirat(exporter->top, exporter->links_name, S_IRWXU))
        return -errno;
    exporter->links =
        openat(exporter->top, exporter->links_name, O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    return exporter->links < 0 ? -errno : 0;
}

static int remove_links(struct exporter *exporter)
{
    if (exporter->links < 0)
        return 0;
    host_names names;
    int err = host_list(exporter->links, &names);
    for (size_t i = 0; !err && i < names.count; i++)
        err = unlinkat(exporter->links, names.at[i], 0) ? -errno : 0;
    host_names_free(&names);
    close(exporter->links);
    return !err && unlinkat(exporter->top, exporter->links_name, AT_REMOVEDIR) ? -errno : err;
}

static bool copy_linked(struct exporter *exporter, const struct inode *inode)
{
    struct extractor *x = &exporter->x;
    char number[NUMBER_BYTES];
    snprintf(number, sizeof(number), "%" PRIu64, inode->ino);
    int err = open_links(exporter);
    if (!err && !linkat(exporter->links, number, x->walk.fd, x->name, 0))
        return true;
    err = err ? err : -errno;
    /* At the host's limit, the spare name is the one too many. */
    if (err == -EMLINK &&
        !renameat2(exporter->links, number, x->walk.fd, x->name, RENAME_NOREPLACE))
        return true;
    if (!extract_file(x, inode))
        return false;
    if (err == -ENOENT)
        err = linkat(x->walk.fd, x->name, exporter->links, number, 0) ? -errno : 0;
    if (err)
        extract_loss(x, err, "copied apart from its other names");
    return true;
}

/* -EEXIST the second time. */
static int note_inode(struct table *set, uint64_t ino)
{
    if (table_find(set, hash_number(ino)))
        return -EEXIST;
    struct table_link *link = malloc(sizeof(*link));
    if (!link)
        return -ENOMEM;
    table_insert(set, link, hash_number(ino));
    return 0;
}

static bool is_lost_and_found(const struct exporter *exporter)
{
    struct stat st;
    return exporter->x.walk.levels.count == 1 && !strcmp(exporter->x.name, HOST_LOST_AND_FOUND) &&
           !fstatat(exporter->top, HOST_LOST_AND_FOUND, &st, AT_SYMLINK_NOFOLLOW) &&
           S_ISDIR(st.st_mode);
}

static void push_directory(struct exporter *exporter, const struct inode *inode, const char *name)
{
    struct directory directory = {*inode, item_scan_of(inode->ino, ITEM_ENTRY)};
    snprintf(directory.name, sizeof(directory.name), "%s", name);
    if (array_push(&exporter->stack, directory))
        exporter->x.error = -ENOMEM;
}

static bool enter_directory(struct exporter *exporter, const struct inode *inode)
{
    struct extractor *x = &exporter->x;
    int err = note_inode(&exporter->entered, inode->ino);
    if (err == -EEXIST) {
        extract_loss(x, 0, "left out, as the second name of a directory");
        return false;
    }
    struct host_file file;
    if (!err && !is_lost_and_found(exporter) && !extract_create(x, &file, inode))
        return false;
    if (!err)
        err = host_enter(&x->walk, x->name);
    if (err) {
        extract_loss(x, err, "left out");
        return false;
    }
    push_directory(exporter, inode, x->name);
    return true;
}

/* What a directory is given if its entries can be read and its inode cannot. */
static struct inode makeshift_directory(struct extractor *x, uint64_t ino)
{
    extract_loss(x, 0, "its owner, mode and times are unknown");
    struct timespec now = {.tv_nsec = UTIME_NOW};
    return (struct inode){ino, S_IFDIR | S_IRWXU, geteuid(), getegid(), .atime = now, .mtime = now};
}

static bool is_wanted(const struct exporter *exporter, uint64_t ino)
{
    return !exporter->is_choosy || table_find(&exporter->wanted, hash_number(ino));
}

static void copy_entry(struct exporter *exporter, const struct entry *entry)
{
    struct extractor *x = &exporter->x;
    struct inode inode;
    x->name = entry->name;
    int err = inode_read(x->from, entry->ino, &inode);
    bool copied = false;
    if (err && !S_ISDIR(entry->type)) {
        extract_loss(x, 0, "left out");
    } else if (err || S_ISDIR(inode.mode)) {
        inode = err ? makeshift_directory(x, entry->ino) : inode;
        copied = enter_directory(exporter, &inode);
    } else {
        copied = inode.nlink > 1 ? copy_linked(exporter, &inode) : extract_file(x, &inode);
    }
    x->totals.files += copied;
    watcher_progress(&x->watcher, 0);
    x->name = NULL;
}

/* A directory gets its attributes last, so that its mode and default ACL affect nothing in it. */
static void leave_directory(struct exporter *exporter)
{
    struct extractor *x = &exporter->x;
    const struct directory *directory = &exporter->stack.at[--exporter->stack.count];
    if (directory->entries.skipped)
        extract_loss(x, 0, "some of its entries are left out");
    if (directory->inode.ino == ROOT_INO)
        return;
    struct host_file file;
    x->error = host_leave(&x->walk, &file.fd);
    if (x->error)
        return;
    x->name = directory->name;
    extract_attributes(x, &file, &directory->inode);
    x->name = NULL;
    close(file.fd);
}

static int drain(struct exporter *exporter)
{
    struct extractor *x = &exporter->x;
    while (!x->error && exporter->stack.count) {
        struct item_scan *entries = &exporter->stack.at[exporter->stack.count - 1].entries;
        struct item item;
        struct entry entry;
        if (!extract_next(x, entries, &item))
            leave_directory(exporter);
        else if (entry_decode(&item, &entry))
            entries->skipped = true;
        else if (is_wanted(exporter, entry.ino))
            copy_entry(exporter, &entry);
    }
    return x->error;
}

int export_root(struct exporter *exporter)
{
    push_directory(exporter, &(struct inode){.ino = ROOT_INO}, ".");
    return drain(exporter);
}

static int want_with_ancestors(struct exporter *exporter, uint64_t ino)
{
    const struct overlay *from = exporter->x.from;
    struct entry link;
    int err = note_inode(&exporter->wanted, ino);
    for (uint64_t position = 0; err != -ENOMEM && !link_seek(from, ino, &position, &link);) {
        struct ascent ascent = ascent_from(link.dir);
        while (!(err = note_inode(&exporter->wanted, ascent.ino)) && !ascend(from, &ascent, &link))
            continue;
    }
    return err == -ENOMEM ? err : 0;
}

/* Where it cannot tell, it leaves nothing out. */
int export_only_changes(struct exporter *exporter, const struct overlay *since)
{
    int err;
    for (uint64_t ino = ROOT_INO; !(err = version_seek_changed(since, exporter->x.from, &ino)) &&
                                  !(err = want_with_ancestors(exporter, ino));)
        ino++;
    exporter->is_choosy = err == -ENOENT;
    return err == -ENOMEM ? err : 0;
}

static void forget_inodes(struct table *set)
{
    table_each (link, set)
        free(link);
    table_clear(set);
}

static void export_free(struct exporter *exporter)
{
    forget_inodes(&exporter->entered);
    forget_inodes(&exporter->wanted);
    array_free(&exporter->stack);
    host_walk_end(&exporter->x.walk);
    close(exporter->top);
    free(exporter);
}

int export_begin(const struct overlay *from, const char *dir, const struct watcher *watcher,
                 struct exporter **exporter)
{
    int top = host_open_empty(dir);
    if (top < 0)
        return top;
    struct exporter *made = calloc(1, sizeof(*made));
    if (!made) {
        close(top);
        return -ENOMEM;
    }
    made->x.from = from;
    made->x.watcher = *watcher;
    made->top = top;
    made->links = -1;
    snprintf(made->links_name, sizeof(made->links_name), ".pactfs-links-%" PRIx64, clock_now());
    /* These fail only if it is somebody else's, or has no ACL to pass on to what is made in it. */
    fremovexattr(top, ACL_DEFAULT_XATTR);
    fremovexattr(top, ACL_ACCESS_XATTR);
    fchmod(top, S_IRWXU);
    int err = host_walk_begin(&made->x.walk, top);
    if (err)
        export_free(made);
    else
        *exporter = made;
    return err;
}

int export_end(struct exporter *exporter, struct export_totals *totals)
{
    struct extractor *x = &exporter->x;
    int err = remove_links(exporter);
    err = x->error ? x->error : err;
    if (!err) {
        struct inode root;
        if (inode_read(x->from, ROOT_INO, &root) || !S_ISDIR(root.mode))
            root = makeshift_directory(x, ROOT_INO);
        extract_attributes(x, &(struct host_file){.fd = exporter->top}, &root);
        /* The image may be deleted next. */
        err = syncfs(exporter->top) ? -errno : 0;
    }
    *totals = x->totals;
    export_free(exporter);
    return err;
}
