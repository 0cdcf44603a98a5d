#include "fs/history/actors.h"

#include "fs/history/process.h"
#include "fs/views/session.h"

/* No pid comes round again sooner than this. */
#define TRUSTED_FOR SECOND
#define FORK_READS 8
#define ANCESTORS_MAX 64
#define KNOWN_MIN 4096 /* beyond which those that have exited are forgotten */

struct actor *actor_hold(struct actor *actor)
{
    if (actor)
        actor->refs++;
    return actor;
}

void actor_release(struct actor *actor)
{
    while (actor && !--actor->refs) {
        struct actor *parent = actor->parent;
        actor_release(actor->turn);
        free(actor->command);
        free(actor->directory);
        free(actor);
        actor = parent;
    }
}

static struct actor *find(const struct fs *fs, pid_t pid)
{
    struct table_link *link = table_find(&fs->history.actors, hash_number((uint64_t)pid));
    return link ? container_of(link, struct actor, link) : NULL;
}

static void forget(struct fs *fs, struct actor *actor)
{
    table_remove(&fs->history.actors, &actor->link);
    actor->running_at = NEVER;
    actor_release(actor);
}

static void replace_text(char **text, const char *with)
{
    char *copy = *with ? strdup(with) : NULL;
    if (copy) {
        free(*text);
        *text = copy;
    }
}

static struct actor *learn(struct fs *fs, const struct process *process)
{
    struct actor *actor = find(fs, process->pid);
    if (actor && actor->started != process->started) {
        forget(fs, actor);
        actor = NULL;
    }
    if (!actor && (actor = malloc(sizeof(*actor)))) {
        *actor = (struct actor){.refs = 1,
                                .pid = process->pid,
                                .started = process->started,
                                .reads_left = FORK_READS,
                                .is_thread = process->leader != process->pid};
        table_insert(&fs->history.actors, &actor->link, hash_number((uint64_t)actor->pid));
    }
    if (!actor)
        return NULL;
    actor->group = process->group;
    actor->session = process->session;
    actor->read_at = clock_now();
    actor->reads_left =
        process->is_fork && !actor->is_thread ? actor->reads_left - (actor->reads_left > 0) : 0;
    actor->is_shell = process->is_shell;
    actor->is_interactive = process->is_interactive;
    actor->is_runner |= process->is_interactive || process->reads_commands;
    actor->is_pactfs = process->is_pactfs;
    actor->only_refreshes = process->only_refreshes;
    replace_text(&actor->command, process->command);
    replace_text(&actor->directory, process->directory);
    return actor;
}

static bool is_trusted(const struct actor *actor)
{
    return actor && !actor->reads_left && clock_now() - actor->read_at < TRUSTED_FOR;
}

static bool read_aside(struct fs *fs, pid_t pid, struct process *process)
{
    if (fs->client.step_aside)
        fs->client.step_aside(fs->client.context);
    store_unlock(fs->store);
    bool is_read = process_read(pid, process);
    store_lock(fs->store);
    return is_read;
}

/* The later members of a pipeline count as children of its first. */
static struct actor *head_of_job(struct fs *fs, const struct actor *child, struct actor *parent)
{
    struct actor *head = parent->is_interactive ? find(fs, child->group) : NULL;
    return head && head != child && head->parent == parent ? head : parent;
}

static bool descends_from(const struct actor *actor, const struct actor *ancestor)
{
    while (actor && actor != ancestor)
        actor = actor->parent;
    return actor;
}

void actors_meet(struct fs *fs, pid_t thread)
{
    struct actor *child = NULL;
    struct process process;
    for (unsigned level = 0; thread > 0 && level < ANCESTORS_MAX; level++) {
        struct actor *actor = find(fs, thread);
        bool is_known = is_trusted(actor);
        if (!is_known)
            actor = read_aside(fs, thread, &process) ? learn(fs, &process) : NULL;
        if (actor && child && !child->parent && !descends_from(actor, child))
            child->parent = actor_hold(child->is_thread ? actor : head_of_job(fs, child, actor));
        if (!actor || is_known || actor->parent)
            break;
        actor_release(child);
        child = actor_hold(actor);
        thread = actor->is_thread ? process.leader : (process.parent > 1 ? process.parent : 0);
    }
    actor_release(child);
    if (fs->history.actors.count > MAX(KNOWN_MIN, 2 * fs->history.actors_kept))
        actors_forget(fs, false);
}

struct actor *actors_find(struct fs *fs, pid_t thread)
{
    struct actor *actor = find(fs, thread);
    actor = actor && actor->is_thread ? actor->parent : actor;
    if (!actor && !fs->history.unknown && (fs->history.unknown = malloc(sizeof(*actor))))
        *fs->history.unknown = (struct actor){.refs = 1, .running_at = NEVER, .is_runner = true};
    return actor ? actor : fs->history.unknown;
}

void actors_note_asker(struct fs *fs, pid_t thread)
{
    for (struct actor *actor = actors_find(fs, thread); actor; actor = actor->parent)
        actor->is_runner = true;
}

int actors_take_turn(struct fs *fs, pid_t thread, unsigned levels, const char *label)
{
    struct actor *actor = actors_find(fs, thread);
    while (actor && levels--)
        actor = actor->parent;
    if (!actor || !actor->pid)
        return -ESRCH;
    struct actor *turn = label ? malloc(sizeof(*turn)) : NULL;
    if (turn) {
        *turn = (struct actor){.refs = 1, .is_turn = true};
        turn->command = strndup(label, HISTORY_COMMAND_MAX);
        replace_text(&turn->directory, actor->directory ? actor->directory : "");
    }
    if (actor->turn)
        actor->turn->running_at = NEVER;
    actor_release(actor->turn);
    actor->turn = turn;
    return label && !turn ? -ENOMEM : 0;
}

struct actor *actor_turn(struct actor *process)
{
    while (process && !process->turn)
        process = process->parent;
    return process ? process->turn : NULL;
}

void actors_begin_round(struct fs *fs)
{
    fs->history.round++;
}

bool actor_runs(struct fs *fs, struct actor *actor)
{
    if (actor->running_at != NEVER && actor->running_at != fs->history.round && !actor->is_turn)
        actor->running_at = process_runs(actor->pid) ? fs->history.round : NEVER;
    return actor->running_at != NEVER;
}

static bool begins_command(const struct actor *actor)
{
    const struct actor *parent = actor->parent;
    return !parent || actor->is_runner || actor->is_command || parent->is_runner ||
           parent->session != actor->session;
}

struct actor *actor_command(struct fs *fs, struct actor *process)
{
    struct actor *running = NULL;
    for (;; process = process->parent) {
        running = actor_runs(fs, process) ? process : running;
        if (begins_command(process))
            break;
    }
    if (running && running != process)
        running->is_command = true;
    return running ? running : process;
}

/* The number of a commit, so that no later mount gives it again. */
uint64_t actor_enrol(struct fs *fs, struct actor *command)
{
    struct history *history = &fs->history;
    if (command->program)
        return command->program;
    history->last_program = MAX(history->last_program + 1, fs->store->seq);
    command->program = history->last_program;
    if (!command->is_turn && actor_runs(fs, command) && !array_push(&history->programs, command))
        actor_hold(command);
    return command->program;
}

struct actor *actors_find_program(struct fs *fs, uint64_t program)
{
    for (size_t i = 0; program && i < fs->history.programs.count; i++) {
        struct actor *command = fs->history.programs.at[i];
        if (command->program == program)
            return actor_runs(fs, command) ? command : NULL;
    }
    return NULL;
}

/* A session commits after its close, when its writer may be gone. */
void actors_forget(struct fs *fs, bool all)
{
    struct history *history = &fs->history;
    uint64_t now = clock_now();
    actors_begin_round(fs);
    table_each (link, &fs->sessions) {
        struct actor *writer = find(fs, session_of(link)->writer);
        if (writer)
            writer->read_at = now;
    }
    table_each (link, &history->actors) {
        struct actor *actor = container_of(link, struct actor, link);
        if (!all &&
            (now - actor->read_at < TRUSTED_FOR || (!actor->is_thread && actor_runs(fs, actor))))
            continue;
        if (actor->turn)
            actor->turn->running_at = NEVER;
        forget(fs, actor);
    }
    history->actors_kept = history->actors.count;
    size_t kept = 0;
    for (size_t i = 0; i < history->programs.count; i++) {
        if (!all && actor_runs(fs, history->programs.at[i]))
            history->programs.at[kept++] = history->programs.at[i];
        else
            actor_release(history->programs.at[i]);
    }
    history->programs.count = kept;
    if (!all)
        return;
    array_free(&history->programs);
    table_clear(&history->actors);
    actor_release(history->unknown);
    history->unknown = NULL;
}
