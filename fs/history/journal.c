#include "fs/history/journal.h"

#include "fs/records/entry.h"
#include "fs/records/version.h"
#include "fs/views/changes.h"
#include "fs/views/session.h"
#include "pager/branch.h"
#include "txn/nesting.h"

#define SEGMENT_RECORDS 1024
/* A process that writes a file again within this is still making one version. */
#define ONE_VERSION (100 * MILLISECOND)
#define APPENDS_APART 8 /* later ones in a row are one record */

struct noting {
    struct fs *fs;
    const struct session *session; /* that is committing, or NULL */
    struct record model;
    struct segment *segment;
    size_t inodes;
};

static struct record *last_of(const struct fs *fs, uint64_t ino)
{
    struct table_link *link = table_find(&fs->history.last_records, hash_number(ino));
    return link ? container_of(link, struct record, link) : NULL;
}

static int count_inode(const struct txn *txn, uint64_t ino, void *noting)
{
    (void)txn;
    (void)ino;
    ((struct noting *)noting)->inodes++;
    return 0;
}

/* The records of one commit lie in one segment. */
static int find_room(struct noting *noting)
{
    struct fs *fs = noting->fs;
    struct list *journal = &fs->history.journal;
    struct segment *segment = container_of(journal->prev, struct segment, link);
    if (list_empty(journal) || segment->count + noting->inodes > SEGMENT_RECORDS) {
        segment =
            malloc(sizeof(*segment) + MAX(noting->inodes, SEGMENT_RECORDS) * sizeof(struct record));
        if (!segment)
            return -ENOMEM;
        *segment = (struct segment){.nothing = branch_tree(fs->store, (struct page_ref){0})};
        struct txn_options options = {.isolation = ISOLATION_SNAPSHOT};
        list_insert(journal, &segment->link);
        if (!(segment->copies = txn_begin_on_branch(&fs->txns, &options, &segment->nothing)))
            return -ENOMEM;
    }
    noting->segment = segment;
    return 0;
}

/* Making a name in a directory is a change to the inode that is named. 1 if there is another. */
static int changes_dir(const struct txn *txn, const struct inode *old, const struct inode *new)
{
    if (old->mode != new->mode || old->uid != new->uid || old->gid != new->gid)
        return 1;
    return changes_touch(txn, new->ino, ITEM_XATTR, ITEM_XATTR);
}

static bool is_git_index(const struct overlay *sees, uint64_t ino)
{
    struct entry link;
    uint64_t position = 0;
    return !link_seek(sees, ino, &position, &link) &&
           (!strcmp(link.name, GIT_INDEX) || !strcmp(link.name, GIT_INDEX ".lock"));
}

static bool continues(const struct record *last, const struct record *next, bool is_open)
{
    if (!last || next->moves || !last->actor || !next->actor || last->turn != next->turn ||
        last->uid != next->uid)
        return false;
    if (next->appends > APPENDS_APART)
        return last->actor->session == next->actor->session;
    return last->actor == next->actor && !next->actor->is_shell && !next->appends &&
           (is_open || next->began - last->ended < ONE_VERSION);
}

static int add(struct noting *noting, struct record *last, const struct record *next)
{
    struct fs *fs = noting->fs;
    struct segment *segment = noting->segment;
    struct record *record = &segment->records[segment->count++];
    struct overlay committed = fs_committed(fs);
    *record = *next;
    record->segment = segment;
    record->earlier = last;
    actor_hold(record->actor);
    actor_hold(record->turn);
    if (last) {
        last->later = record;
        table_remove(&fs->history.last_records, &last->link);
    }
    table_insert(&fs->history.last_records, &record->link, hash_number(record->ino));
    fs->history.records++;
    return record->had_name ? excerpts_copy_inode(segment->copies, segment->count,
                                                  (struct inode_state){&committed, record->ino})
                            : 0;
}

static int note_inode(const struct txn *txn, uint64_t ino, void *context)
{
    struct noting *noting = context;
    const struct session *session = noting->session;
    struct overlay committed = fs_committed(noting->fs);
    struct overlay after = {&noting->fs->store->files, 1, {&txn->workspace}};
    struct inode old;
    struct inode new;
    int had = version_has(&committed, ino, &old);
    int has = version_has(&after, ino, &new);
    int moves = had == has ? changes_touch(txn, ino, ITEM_LINK, ITEM_LINK) : 1;
    if (had < 0 || has < 0 || moves < 0 || !(had || has))
        return MIN(MIN(had, has), MIN(moves, 0));
    struct record next = noting->model;
    next.ino = ino;
    next.had_name = had;
    next.moves = moves;
    next.is_dir = S_ISDIR(had ? old.mode : new.mode);
    int is_changed = next.is_dir && !moves ? changes_dir(txn, &old, &new) : 1;
    if (is_changed <= 0)
        return is_changed;
    if (next.actor->only_refreshes && is_git_index(had ? &committed : &after, ino))
        next.actor = next.turn = NULL;
    struct record *last = last_of(noting->fs, ino);
    if (session && session->ino == ino && session->appended && !session->rewritten)
        next.appends = 1 + (last ? last->appends : 0);
    next.is_unfinished = session && session->ino == ino && session->is_losing_name;
    bool is_open = session && last && last->last_commit > session->began_after;
    if (!continues(last, &next, is_open))
        return add(noting, last, &next);
    last->ended = next.ended;
    last->acted_after = next.acted_after;
    last->is_unfinished = next.is_unfinished;
    last->last_commit = next.last_commit;
    last->appends = last->appends ? next.appends : 0;
    return 0;
}

int journal_note(struct fs *fs, const struct txn *txn)
{
    struct noting noting = {fs, txn->id ? NULL : txn->owner};
    pid_t pid =
        noting.session && noting.session->writer ? noting.session->writer : txn->options.pid;
    uint64_t now = clock_calendar();
    noting.model = (struct record){.commit = fs->store->seq + 1,
                                   .last_commit = fs->store->seq + 1,
                                   .acted_after = noting.session ? noting.session->began_after
                                                                 : fs->store->seq,
                                   .began = now,
                                   .ended = now,
                                   .actor = actors_find(fs, pid),
                                   .uid = txn->options.uid};
    noting.model.turn = actor_turn(noting.model.actor);
    int err = noting.model.actor ? changes_each_inode(txn, count_inode, &noting) : -ENOMEM;
    if (!err)
        err = find_room(&noting);
    return err ? err : changes_each_inode(txn, note_inode, &noting);
}

void journal_drop_oldest(struct fs *fs)
{
    struct segment *segment = journal_oldest(fs);
    for (size_t i = 0; i < segment->count; i++) {
        struct record *record = &segment->records[i];
        if (record->later)
            record->later->earlier = NULL;
        else
            table_remove(&fs->history.last_records, &record->link);
        actor_release(record->actor);
        actor_release(record->turn);
    }
    fs->history.records -= segment->count;
    if (!fs->history.records)
        table_clear(&fs->history.last_records);
    list_remove(&segment->link);
    txn_free(segment->copies);
    free(segment);
}

uint64_t journal_pages(const struct fs *fs)
{
    uint64_t pages = 0;
    list_each (segment, &fs->history.journal, struct segment, link)
        pages += segment->copies ? segment->copies->workspace.shared : 0;
    return pages;
}

struct inode_state journal_before(const struct record *record)
{
    const struct segment *segment = record->segment;
    return (struct inode_state){record->had_name ? &segment->copies->sees : NULL,
                                (uint64_t)(record - segment->records) + 1};
}

struct inode_state journal_after(const struct record *record, const struct overlay *newest)
{
    return record->later ? journal_before(record->later)
                         : (struct inode_state){newest, record->ino};
}

struct inode_state journal_find(const struct fs *fs, uint64_t ino, uint64_t commit,
                                const struct overlay *newest)
{
    struct inode_state state = {newest, ino};
    for (const struct record *record = last_of(fs, ino); record && record->commit >= commit;
         record = record->earlier)
        state = record->had_name ? journal_before(record) : state;
    return state;
}
