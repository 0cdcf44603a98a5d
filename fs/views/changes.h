/* What an active transaction would change by committing, or what two versions differ in. */
#pragma once

#include "fs/records/history_entry.h"
#include "fs/views/visible.h"

/* Calls `visit` for each inode that the workspace has an edit for. */
int changes_each_inode(const struct txn *txn, int (*visit)(const struct txn *, uint64_t, void *),
                       void *context);

/* 1 if the inode has an edit of a type from `first` to `last`, 0 if not. */
int changes_touch(const struct txn *txn, uint64_t ino, unsigned first, unsigned last);

/* An entry that goes, or one that comes. One that is replaced does both. */
typedef int name_visitor(void *context, const struct entry *entry, bool goes);
int changes_each_name(const struct txn *txn, uint64_t dir, name_visitor *visit, void *context);

/* For those who cache what lies beneath its last savepoint, or else what it will commit to. */
struct stale_visitor {
    /* Attributes; with `contents`, data or entries too. */
    int (*inode)(void *context, uint64_t ino, bool contents);
    name_visitor *name; /* may be NULL */
    /* Whether to bother with an inode, or with the names in a directory. */
    bool (*is_cached)(void *context, uint64_t ino);
    void *context;
};

int changes_visit_stale(const struct txn *txn, const struct stale_visitor *visitor);

struct path_change {
    char status; /* 'A', 'M', 'D' or 'R' */
    uint32_t type;
    char *path;
    char *from; /* for 'R' */
};

typedef ARRAY(struct path_change) path_changes;

/* For people: in order of path. */
int changes_list_between(const struct fs *fs, const struct overlay *before,
                         const struct overlay *after, const struct onlooker *who,
                         path_changes *changes);
void changes_free(path_changes *changes);

/* Sets the entry's counts and its sample. What cannot be listed counts as something. */
void changes_describe(const struct fs *fs, const struct overlay *before,
                      const struct overlay *after, struct history_entry *entry);

static inline bool changes_are_none(struct change_counts counts)
{
    return !(counts.added | counts.modified | counts.deleted | counts.renamed);
}
