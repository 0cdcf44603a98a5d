/*
 * The plain work that is in no entry yet, in memory. For each inode that a commit changes there is
 * a record: who did it, and a copy of the inode as it was, which shares its pages. So the inode's
 * state at any moment of the journal is in its next record, or else in the newest version.
 *
 * Whose command a process belongs to may show only later, so records are made into entries in
 * batches (filing.h). They lie in segments, which go whole, the oldest first.
 */
#pragma once

#include "fs/history/actors.h"
#include "fs/history/excerpts.h"

struct record {
    struct table_link link;         /* by inode, while it is that inode's last */
    struct record *earlier, *later; /* of the same inode */
    struct segment *segment;
    uint64_t ino;
    uint64_t commit, last_commit; /* several that only write the file may be one record */
    uint64_t acted_after;         /* the last commit before the actor set out to make it */
    uint64_t began, ended;        /* nanoseconds since 1970 */
    struct actor *actor, *turn;   /* NULL outside a turn; both are for a refresh of git's index */
    uid_t uid;
    unsigned appends; /* in a row, with this one; 0 if it is none */
    bool had_name, is_dir;
    bool is_unfinished; /* the file was still being written, and was then removed */
    bool moves;         /* it changes the inode's names */
};

struct segment {
    struct list link;
    struct tree nothing;
    struct txn *copies; /* each under its record's index, plus one */
    size_t count;
    struct record records[];
};

/* Before a commit of plain work. */
int journal_note(struct fs *fs, const struct txn *txn);

static inline struct segment *journal_oldest(const struct fs *fs)
{
    return list_empty(&fs->history.journal)
               ? NULL
               : list_first(&fs->history.journal, struct segment, link);
}

void journal_drop_oldest(struct fs *fs);

/* The data pages that it keeps. */
uint64_t journal_pages(const struct fs *fs);

/* The inode before the record, and after it. `newest` must be fs_committed(). */
struct inode_state journal_before(const struct record *record);
struct inode_state journal_after(const struct record *record, const struct overlay *newest);

/* The first state with a name that the inode has had since just before that commit. */
struct inode_state journal_find(const struct fs *fs, uint64_t ino, uint64_t commit,
                                const struct overlay *newest);
