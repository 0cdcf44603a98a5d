/*
 * Named transactions. Each is a branch of the store, with a note of all that it has read.
 *
 *   base --step--> version --step--> head     what it sees
 *     '--partial commits--> settled           what its changes, and its reads, are judged against
 *
 * 1. Its view is a transaction on the head. A step is an inner transaction of that, or else what
 * has been done in the view itself. Adding a step is one commit, with all the reads so far.
 * 2. It takes no part in the locks and stamps of the others. To commit, an optimistic transaction
 *    repeats its reads and changes on the newest version (ops/merge.h).
 * 3. While a transaction replays from its versions, it is their `user`, and none of them goes.
 * 4. A change is accepted only once the room for its step is promised. A read is never refused:
 *    with no room for its note, the transaction counts as having read everything.
 * 5. Only its own user adds to it. An update moves `settled` too: see named/settled.h.
 * 6. A file that a step has changed is, once that is undone, as if the step had never used it.
 */
#pragma once

#include "fs/records/named_items.h"
#include "fs/state.h"

#define NAMED_MAX 4096
#define NAMED_GUESTS_MAX 3072   /* a guest can begin none beyond this, */
#define NAMED_PER_GUEST_MAX 256 /* or beyond this many of their own */
#define NAMED_STEPS_MAX 200     /* that can be listed and undone */
/* Ample for the drafts that changing a header, a version and a step leaves in the catalogue. */
#define NAMED_LIST_PAGES 24

struct named {
    struct list link;
    struct fs *fs;
    struct named_header header;
    struct version head, settled;
    uint64_t pages;            /* that its versions own */
    struct view *view;         /* or NULL until it is first needed */
    struct view *user;         /* or NULL */
    uint64_t promised;         /* its part of the store's, beside that of its workspaces */
    bool lacks_room_for_notes; /* the last try to add a step did */
    bool has_read_everything;
    bool is_view_step_open; /* more work in the view itself joins the last step */
};

/* Of a transaction whose commit is also that of a named one, or a part of it. */
struct merging {
    struct named *named;
    uint64_t head;         /* the seq of what was merged; 0 for an undo, or until it has been */
    struct view *settling; /* has the changes to `settled`; NULL if nothing is left afterwards */
};

/* named.c */

int named_load(struct fs *fs);
void named_unload(struct fs *fs);

/* NULL if there is none. */
struct named *named_find(struct fs *fs, const char *name);

/*
 * Each is a commit. `header` has the name (-EINVAL, -EEXIST), the user and the isolation. -EMFILE
 * beyond the limits. Deleting is -EBUSY while it has a user, and ends its steps under way.
 */
int named_create(struct fs *fs, const struct named_header *header, bool is_guest);
int named_delete(struct named *named);

/* Gives no reference. */
int named_open(struct named *named, struct view **view);

static inline struct book named_book(const struct named *named)
{
    return (struct book){named->fs->store, named->header.id};
}

/* Dry runs do not count. */
bool named_has_step_under_way(const struct named *named);

/* The one that the view is a running step of, or NULL. */
static inline struct named *named_of_step(const struct view *view)
{
    return view->outer && view->txn->state == TXN_ACTIVE ? view->outer->named : NULL;
}

static inline bool named_notes_reads(const struct named *named)
{
    return !named->header.skips_reads && !named->has_read_everything;
}

/* The one whose view this is, or is a step in; or NULL. */
static inline struct named *named_around(const struct view *view)
{
    while (view->outer)
        view = view->outer;
    return view->named;
}

/* Whether the view is a named transaction's, or a step's, and that has made the inode. */
bool named_has_made(const struct view *view, uint64_t ino);

/* Makes the view its user, until that ends; or -EBUSY. */
int named_start_merging(struct named *named, struct view *view);
void named_stop_merging(struct view *view);

/* As view_end(), for a view that may be a step or a user. */
void named_end_view(struct view *view);

/* Around the commit of a view that is merging, with the mutex held. -EBUSY if it has gone on. */
int named_before_commit(const struct view *view);
int named_after_commit(struct view *view);

/* A commit: moves the changes of a transaction on `settled`, which has been rehearsed, into that.
 */
int named_settle(struct named *named, struct txn *txn);

/* steps.c. These keep the mutex; after -ENOSPC they have changed nothing that shows. */

/* Makes a step of what has been done in its own view. */
int named_save(struct named *named);

/* Does that, and then moves the changes of its inner transaction into another. */
int named_add_step(struct named *named, struct view *inner);

/*
 * Adds the step, and takes it back by the changes of `inverse`, with nothing between. The caller
 * has saved the view's own work, and made sure of room for the second part.
 */
int named_add_undone_step(struct named *named, struct view *inner, struct txn *inverse);

/* Later work in their own views makes new steps. */
void named_end_view_steps(struct fs *fs);

/* As history_entry_find(). Entry 0 is all that it has not committed. */
int named_find_step(struct named *named, uint64_t number, struct history_entry *entry);

int named_forget_steps(struct named *named, uint64_t first, uint64_t last);

/* Forgets the steps of one that has versions to lose by that. Returns whether there was one. */
bool named_give_way(struct fs *fs);

/* These two may let go of the mutex. The first logs each failure, and returns the last. */
int named_save_all(struct fs *fs);

/* Returns when to call it again, or NEVER. */
uint64_t named_tend(struct fs *fs, uint64_t interval);

/* failed.c: makes an undone step of a running one's work, if there is room. Its view must end. */
void named_keep_failed(struct view *inner);

/* times.c: after that step has been undone. Without room for it, the files stay listed. */
void named_settle_times(struct named *named, const struct history_entry *step);

/* room.c, for one whose view is open. */

/* The pages to make sure of before a change, beside its own. */
uint64_t named_room_missing(const struct named *named);

/* After any operation: promises what the next step needs, if there is that room, and has it made.
 */
void named_secure_room(struct named *named, enum room room);
void named_promise(struct named *named, uint64_t pages);

/* Gives up the notes of one that lacks room for them. Returns whether there was one. */
bool named_stop_noting(struct fs *fs);

/* reads.c: the claims of its view and of the step `by`, and the inodes that this has made. */

/* Sets `has_read_everything`. */
int named_load_reads(struct named *named);

uint64_t named_room_for_notes(const struct named *named, uint64_t notes, uint64_t bytes);

/* Reads all that the other will, and adds the room for that to `*pages`; 0 if nothing is new. */
int named_rehearse_reads(struct named *named, const struct view *by, uint64_t *pages);
int named_note_reads(struct named *named, const struct view *by);

/* Likewise for rule 6. The step is being wholly undone. */
int named_rehearse_unreading(struct named *named, const struct history_entry *step,
                             uint64_t *pages);
int named_unread(struct named *named, const struct history_entry *step);

/* Visits each inode whose items the step has changed, with the versions before and after it. */
typedef int step_visitor(void *context, const struct overlay sides[2], uint64_t ino);
int named_each_changed(const struct named *named, const struct history_entry *step,
                       step_visitor *visit, void *context);
