#include "fs/history/next.h"

#include "fs/history/actors.h"
#include "fs/history/history.h"

/* An entry that has gone on growing may be newer than this many with higher numbers. */
#define LOOK_BACK 64

bool next_is_running(struct fs *fs, const struct history_entry *entry)
{
    const struct actor *command = actors_find_program(fs, entry->program);
    return command && !command->is_runner;
}

static bool may_see(const struct chooser *chooser, const struct history_entry *entry)
{
    return history_shows(entry, chooser->uid, chooser->sees_all);
}

static uint64_t age_of(const struct history_entry *entry)
{
    return entry->is_excerpt ? entry->latest : entry->before;
}

static bool is_due(const struct chooser *chooser, const struct history_entry *entry)
{
    return may_see(chooser, entry) && entry->state != HISTORY_UNDONE && !entry->is_quiet &&
           !entry->is_given_up && !next_is_running(chooser->fs, entry);
}

static int find_undo(const struct chooser *chooser, struct history_entry *best)
{
    struct history_entry entry = {.number = UINT64_MAX};
    int err = 0;
    best->number = 0;
    for (unsigned further = 0;
         further < LOOK_BACK && !(err = history_entry_before(chooser->book, entry.number, &entry));
         further += best->number != 0)
        if (is_due(chooser, &entry) &&
            (!best->number ||
             (age_of(&entry) > age_of(best) && (!entry.program || entry.program != best->program))))
            *best = entry;
    return best->number && err == -ENOENT ? 0 : err;
}

/* As in an editor, a new command ends the redoing of what was undone before it. */
static int find_redo(const struct chooser *chooser, struct history_entry *best)
{
    struct history_entry entry = {.number = UINT64_MAX};
    uint64_t last_command = 0;
    int err;
    best->undone_at = 0;
    while (!(err = history_entry_before(chooser->book, entry.number, &entry))) {
        if (!may_see(chooser, &entry))
            continue;
        last_command = MAX(last_command, entry.is_plain || entry.is_quiet ? 0 : age_of(&entry));
        if (entry.state != HISTORY_DONE && entry.undone_at > best->undone_at)
            *best = entry;
    }
    return err == -ENOENT && best->undone_at && best->undone_at >= last_command ? 0 : err;
}

int next_find(const struct chooser *chooser, bool forward, struct history_entry *entry)
{
    actors_begin_round(chooser->fs);
    return forward ? find_redo(chooser, entry) : find_undo(chooser, entry);
}

/* A script that asks is undone a command at a time, whatever was filed before that was known. */
int next_find_part(const struct chooser *chooser, bool forward, struct history_entry *entry)
{
    uint64_t program = entry->program;
    bool continues = entry->continues;
    int err = program && !actors_find_program(chooser->fs, program) ? 0 : -ENOENT;
    while (!err && (forward || continues)) {
        err = (forward ? history_entry_after : history_entry_before)(chooser->book, entry->number,
                                                                     entry);
        if (err || entry->program != program || entry->is_quiet || !may_see(chooser, entry))
            continue;
        continues = entry->continues;
        if (forward && !continues)
            break;
        if (entry->state != (forward ? HISTORY_DONE : HISTORY_UNDONE))
            return 0;
    }
    return err ? err : -ENOENT;
}
