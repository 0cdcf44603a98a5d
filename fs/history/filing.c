#include "fs/history/filing.h"

#include <stdio.h>

#include "fs/history/entries.h"
#include "fs/history/journal.h"
#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/place.h"
#include "fs/records/version.h"
#include "fs/views/session.h"

#define STOOD SECOND
#define PAUSE SECOND
#define PAUSE_OF_CHILDREN (30 * SECOND)    /* a compiler may think for a while */
#define PAUSE_AT_PROMPT (20 * MILLISECOND) /* nobody types a line in less */
/* A save takes several commits. An entry ends between two bursts of those, if it can. */
#define BURST_GAP (100 * MILLISECOND)
#define BURST_LENGTH (500 * MILLISECOND)
#define APPENDS_OF_A_LOG 8

/* An entry that may grow. */
struct draft {
    struct list link;
    struct actor *owner; /* a command or a turn */
    struct history_entry entry;
    struct excerpts sides;
    uint64_t ended, burst_began; /* nanoseconds since 1970 */
    bool is_unsaved, is_uncounted;
    bool is_closed; /* it waits only to be stored */
};

/* The records of one commit. */
struct unit {
    const struct record *first, *end;
};

struct filing {
    struct fs *fs;
    struct overlay newest;
    const struct record *end;    /* of the segment */
    const struct actor *earlier; /* whose the last unit was, of those that were not quiet */
    struct surroundings surroundings;
    uint64_t commit; /* before which the surroundings are to be taken */
};

static void drop(struct draft *draft)
{
    list_remove(&draft->link);
    excerpts_end(&draft->sides);
    actor_release(draft->owner);
    free(draft);
}

void filing_close(struct fs *fs, uint64_t number)
{
    list_each (draft, &fs->history.drafts, struct draft, link)
        if (!number || draft->entry.number == number)
            drop(draft);
}

static struct draft *find_draft(struct fs *fs, const struct actor *owner, uid_t uid, bool is_quiet)
{
    list_each (draft, &fs->history.drafts, struct draft, link)
        if (!draft->is_closed && draft->owner == owner && draft->entry.uid == uid &&
            draft->entry.is_quiet == is_quiet)
            return draft;
    return NULL;
}

static int save(struct fs *fs, struct draft *draft, bool is_complete)
{
    struct history_entry *entry = &draft->entry;
    if (!draft->is_unsaved && !(is_complete && draft->is_uncounted))
        return 0;
    int err = entries_save(fs, entry, &draft->sides, is_complete);
    draft->is_unsaved = err != 0;
    draft->is_uncounted = !is_complete;
    return err;
}

static int open_draft(struct fs *fs, struct actor *owner, const struct record *record,
                      bool is_quiet, struct draft **opened)
{
    struct draft *draft = *opened = calloc(1, sizeof(*draft));
    if (!draft)
        return -ENOMEM;
    struct history_entry *entry = &draft->entry;
    list_insert(&fs->history.drafts, &draft->link);
    draft->owner = actor_hold(owner);
    draft->burst_began = record->began;
    *entry = (struct history_entry){
        .uid = record->uid,
        .is_plain = true,
        .is_excerpt = true,
        .is_quiet = is_quiet,
        .is_turn = owner->is_turn,
        .is_ongoing = !owner->is_turn && !owner->is_runner && actor_runs(fs, owner),
        .program = actor_enrol(fs, owner),
        .continues = owner->has_work,
    };
    owner->has_work = owner->is_turn;
    history_entry_set_time(entry, record->began);
    snprintf(entry->command, sizeof(entry->command), "%s", owner->command ? owner->command : "");
    snprintf(entry->directory, sizeof(entry->directory), "%s",
             owner->directory ? owner->directory : "");
    return excerpts_begin(fs, NULL, &draft->sides);
}

/* Whose work it is. */

static bool is_logging(const struct record *record, const struct actor *command)
{
    const struct record *last = record;
    while (last->appends && last->appends < APPENDS_OF_A_LOG && last->later && last->later->appends)
        last = last->later;
    bool is_told = command->is_runner || record->turn; /* what to do, by somebody */
    return record->appends && (!is_told || last->appends >= APPENDS_OF_A_LOG);
}

static bool is_quiet(struct filing *filing, const struct record *record, struct actor *command)
{
    struct fs *fs = filing->fs;
    struct inode inode;
    const struct draft *quiet = find_draft(fs, command, record->uid, true);
    struct inode_state after = journal_after(record, &filing->newest);
    const struct session *session = session_find(fs, record->ino);
    bool is_removal = !after.sees || !version_has(after.sees, after.as, &inode);
    bool is_open = session && !is_removal && record->last_commit > session->began_after &&
                   actor_command(fs, actors_find(fs, session->writer)) == command;
    if (record->is_dir)
        return false;
    if (record->is_unfinished ||
        (actor_runs(fs, command) && (is_open || is_logging(record, command))))
        return true;
    return quiet && excerpts_have(&quiet->sides, record->ino) > 0 &&
           (record->appends || (is_removal && !record->turn && !command->is_runner));
}

static struct actor *owner_of(struct filing *filing, struct unit unit, bool *quiet)
{
    struct actor *command = actor_command(filing->fs, unit.first->actor);
    *quiet = true;
    for (const struct record *record = unit.first; *quiet && record < unit.end; record++)
        *quiet = is_quiet(filing, record, command);
    return unit.first->turn && !*quiet ? unit.first->turn : command;
}

static struct unit unit_at(const struct filing *filing, const struct record *first)
{
    struct unit unit = {first, first + 1};
    while (unit.end < filing->end && unit.end->commit == first->commit)
        unit.end++;
    return unit;
}

/* Where an entry ends. */

enum cut {
    CUT_NONE,
    CUT_PART, /* the next is a part of the same command */
    CUT_WHOLE,
};

static bool has_name(const struct filing *filing, const struct draft *draft, enum side side,
                     const struct entry *link)
{
    struct place place;
    return !place_find_in(excerpts_side(&draft->sides, side), filing->fs->seed, link->dir,
                          link->name, &place) &&
           place.exists;
}

/* Another inode has one of its names in the entry. A refresh of git's index does that. */
static bool takes_old_name(const struct filing *filing, const struct draft *draft,
                           struct inode_state state)
{
    struct entry link;
    for (uint64_t position = 0; !link_seek(state.sees, state.as, &position, &link);)
        if (strcmp(link.name, GIT_INDEX) != 0 && (has_name(filing, draft, SIDE_BEFORE, &link) ||
                                                  has_name(filing, draft, SIDE_AFTER, &link)))
            return true;
    return false;
}

static enum cut judge_record(const struct filing *filing, const struct draft *draft,
                             const struct record *record)
{
    struct inode_state state = journal_before(record);
    struct inode was;
    struct inode left;
    if (!state.sees || inode_read(state.sees, state.as, &was))
        return excerpts_have(&draft->sides, record->ino) ? CUT_PART : CUT_NONE;
    if (version_has(excerpts_side(&draft->sides, SIDE_AFTER), record->ino, &left) <= 0)
        return excerpts_have(&draft->sides, record->ino) || takes_old_name(filing, draft, state)
                   ? CUT_PART
                   : CUT_NONE;
    if (record->is_dir)
        return was.mode != left.mode || was.uid != left.uid ? CUT_PART : CUT_NONE;
    if (!time_equal(was.ctime, left.ctime))
        return CUT_PART;
    if (record->earlier && record->earlier->is_unfinished)
        return CUT_WHOLE;
    bool has_stood = record->began >= time_nanoseconds(was.ctime) + STOOD;
    if (draft->owner->is_interactive)
        return record->moves ? CUT_NONE : CUT_WHOLE;
    if (!has_stood || record->appends || draft->entry.is_quiet || draft->entry.is_turn)
        return CUT_NONE;
    struct actor *actor = record->actor; /* an editor, as against a script or one of its commands */
    bool is_save = !actor->is_shell && (actor == draft->owner || actor_runs(filing->fs, actor));
    return is_save && record->began >= draft->ended + PAUSE ? CUT_WHOLE : CUT_PART;
}

/* Leaves out the records whose inodes have changed since `start`. */
static enum cut judge_unit(const struct filing *filing, const struct draft *draft, struct unit unit,
                           const struct record *start)
{
    enum cut cut = CUT_NONE;
    for (const struct record *record = unit.first; record < unit.end; record++)
        if (!record->earlier || record->earlier->commit < start->commit)
            cut = MAX(cut, judge_record(filing, draft, record));
    return cut;
}

static enum cut judge_burst(struct filing *filing, const struct draft *draft, struct unit unit)
{
    const struct record *start = unit.first;
    uint64_t ended = start->ended;
    enum cut cut = judge_unit(filing, draft, unit, start);
    while (!cut && unit.end < filing->end && unit.end->began < ended + BURST_GAP &&
           unit.end->began < start->began + BURST_LENGTH) {
        bool quiet;
        unit = unit_at(filing, unit.end);
        if (!unit.first->actor || owner_of(filing, unit, &quiet) != draft->owner || quiet)
            continue;
        cut = judge_unit(filing, draft, unit, start);
        ended = unit.first->ended;
    }
    return cut;
}

static enum cut judge_pause(struct filing *filing, const struct draft *draft,
                            const struct record *record)
{
    struct actor *owner = draft->owner;
    uint64_t pause = record->began - MIN(record->began, draft->ended);
    if (draft->entry.is_quiet || owner->is_turn)
        return CUT_NONE;
    if (owner->is_runner) {
        uint64_t least = owner->pid ? PAUSE : BURST_GAP; /* unknown ones may be several programs */
        if (owner->is_shell)
            least = owner->is_interactive ? PAUSE_AT_PROMPT : 0;
        return filing->earlier != owner || pause >= least ? CUT_WHOLE : CUT_NONE;
    }
    uint64_t least = actor_runs(filing->fs, record->actor) ? PAUSE : PAUSE_OF_CHILDREN;
    return actor_runs(filing->fs, owner) && pause >= least ? CUT_PART : CUT_NONE;
}

static enum cut judge(struct filing *filing, struct draft *draft, struct unit unit)
{
    uint64_t now = unit.first->began;
    bool begins_burst = now >= draft->ended + BURST_GAP || now >= draft->burst_began + BURST_LENGTH;
    draft->burst_began = begins_burst ? now : draft->burst_began;
    enum cut cut = begins_burst && !draft->entry.is_quiet
                       ? judge_burst(filing, draft, unit)
                       : judge_unit(filing, draft, unit, unit.first);
    return MAX(cut, judge_pause(filing, draft, unit.first));
}

/* Adding to it. */

static struct inode_state find_around(const struct surroundings *surroundings, uint64_t dir,
                                      enum side side)
{
    const struct filing *filing = container_of(surroundings, struct filing, surroundings);
    (void)side;
    return journal_find(filing->fs, dir, filing->commit, &filing->newest);
}

/* git's index stays as the entry first found it, whatever refreshes have replaced it since. */
static int add_before(struct filing *filing, struct draft *draft, const struct record *record)
{
    struct inode_state state = journal_before(record);
    struct entry link;
    uint64_t position = 0;
    int err = state.sees ? excerpts_have(&draft->sides, record->ino) : 1;
    if (err)
        return MIN(err, 0);
    bool is_refreshed = !link_seek(state.sees, state.as, &position, &link) &&
                        !strcmp(link.name, GIT_INDEX) &&
                        has_name(filing, draft, SIDE_BEFORE, &link);
    return is_refreshed ? 0
                        : excerpts_put(&draft->sides, SIDE_BEFORE, record->ino, state,
                                       &filing->surroundings);
}

static int add_unit(struct filing *filing, struct draft *draft, struct unit unit)
{
    int err = 0;
    filing->commit = unit.first->commit;
    for (const struct record *record = unit.first; !err && record < unit.end; record++)
        err = add_before(filing, draft, record);
    filing->commit++;
    for (const struct record *record = unit.first; !err && record < unit.end; record++)
        err = excerpts_unname(&draft->sides, SIDE_AFTER, record->ino);
    for (const struct record *record = unit.first; !err && record < unit.end; record++) {
        err = excerpts_put(&draft->sides, SIDE_AFTER, record->ino,
                           journal_after(record, &filing->newest), &filing->surroundings);
        draft->ended = MAX(draft->ended, record->ended);
        draft->entry.latest = MAX(draft->entry.latest, record->acted_after);
    }
    draft->is_unsaved = true;
    return err;
}

static int file_unit(struct filing *filing, struct unit unit)
{
    struct fs *fs = filing->fs;
    bool quiet;
    struct actor *owner = owner_of(filing, unit, &quiet);
    struct draft *draft = find_draft(fs, owner, unit.first->uid, quiet);
    enum cut cut = draft ? judge(filing, draft, unit) : CUT_NONE;
    if (cut)
        draft->is_closed = true;
    bool continues = cut == CUT_PART && !quiet;
    int err = cut || !draft ? open_draft(fs, owner, unit.first, quiet, &draft) : 0;
    if (!err && continues)
        draft->entry.continues = true;
    filing->earlier = quiet ? filing->earlier : owner;
    return err ? err : add_unit(filing, draft, unit);
}

static int file_segment(struct fs *fs, const struct segment *segment)
{
    struct filing filing = {fs,
                            fs_committed(fs),
                            segment->records + segment->count,
                            fs->history.last_owner,
                            {find_around}};
    int err = 0;
    for (struct unit unit = {.end = segment->records}; !err && unit.end < filing.end;) {
        unit = unit_at(&filing, unit.end);
        err = unit.first->actor ? file_unit(&filing, unit) : 0;
    }
    fs->history.last_owner = filing.earlier;
    if (!err)
        journal_drop_oldest(fs);
    return err == -ENOSPC ? -EIO : err; /* the segment cannot be filed twice */
}

/* What a runner does itself is over once somebody has asked. */
static bool may_grow(struct fs *fs, const struct draft *draft)
{
    return actor_runs(fs, draft->owner) && (!draft->owner->is_runner || draft->entry.is_quiet);
}

/* Entries get their numbers in the order in which they began. */
int filing_take_segment(struct fs *fs)
{
    int err = journal_oldest(fs) ? file_segment(fs, journal_oldest(fs)) : 0;
    bool is_last = !journal_oldest(fs);
    list_each (draft, &fs->history.drafts, struct draft, link) {
        bool ends = draft->is_closed || (is_last && !may_grow(fs, draft));
        if (!err && !(err = save(fs, draft, ends || is_last || !draft->entry.number)) && ends)
            drop(draft);
    }
    fs->history.last_owner = is_last ? NULL : fs->history.last_owner;
    return err;
}

bool filing_is_settled(struct fs *fs)
{
    actors_begin_round(fs);
    list_each (segment, &fs->history.journal, struct segment, link) {
        for (size_t i = 0; i < segment->count; i++) {
            struct actor *actor = segment->records[i].actor;
            struct actor *command = actor ? actor_command(fs, actor) : NULL;
            if (command && !command->is_runner && actor_runs(fs, command))
                return false;
        }
    }
    return true;
}

void filing_join_turn(struct fs *fs, pid_t pid, struct history_entry *entry)
{
    struct actor *turn = actor_turn(actors_find(fs, pid));
    if (!turn)
        return;
    list_each (draft, &fs->history.drafts, struct draft, link)
        if (draft->owner == turn)
            drop(draft);
    entry->program = actor_enrol(fs, turn);
    entry->continues = turn->has_work;
    turn->has_work = true;
}
