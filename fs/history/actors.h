/*
 * Who does the plain work: processes, with their ancestors, and the turns of those.
 *
 * A *runner* runs other people's commands: it is a shell that reads them, or it has run pactfs. A
 * *command* is a child of a runner, or the leader of a session, with all its descendants. A process
 * that outlives its command is a command of its own. What a runner does itself is finished at once.
 */
#pragma once

#include "fs/state.h"

struct actor {
    struct table_link link; /* by pid, while that is taken to be its */
    unsigned refs;
    struct actor *parent; /* or NULL. A thread's is its process */
    struct actor *turn;   /* that it has begun, or NULL */
    pid_t pid, group, session;
    uint64_t started;
    uint64_t read_at;    /* when /proc was last asked about it, */
    uint64_t running_at; /* and when it was last found to run; NEVER once it has exited */
    unsigned reads_left; /* to find out what a fork has gone on to run */
    bool is_thread, is_turn, is_shell, is_interactive, is_runner, is_pactfs, only_refreshes;
    bool is_command;  /* it has outlived the one that it belonged to */
    uint64_t program; /* what its entries know it by; 0 until it has one */
    bool has_work;    /* of a turn: some entry has been begun for it */
    char *command, *directory;
};

/* Gets to know the thread and its ancestors, if it does not. May let go of the mutex. */
void actors_meet(struct fs *fs, pid_t thread);

/* The process of a thread that has been met; or else one that stands for all unknown ones. */
struct actor *actors_find(struct fs *fs, pid_t thread);

/* The thread is asking about the history, so it and its ancestors are runners. */
void actors_note_asker(struct fs *fs, pid_t thread);

/* Begins a turn of the thread's ancestor that many levels up; with no label, ends it. -ESRCH. */
int actors_take_turn(struct fs *fs, pid_t thread, unsigned levels, const char *label);

/* The turn that the process is in, or NULL; and its command. */
struct actor *actor_turn(struct actor *process);
struct actor *actor_command(struct fs *fs, struct actor *process);

/* Whether a process still runs. Within one round the answer stays the same. */
void actors_begin_round(struct fs *fs);
bool actor_runs(struct fs *fs, struct actor *actor);

/* The command whose entries have this `program`, if that still runs; or NULL. */
struct actor *actors_find_program(struct fs *fs, uint64_t program);

/* Gives the command its `program`, if it has none. */
uint64_t actor_enrol(struct fs *fs, struct actor *command);

struct actor *actor_hold(struct actor *actor);
void actor_release(struct actor *actor);

/* Forgets those that have exited, or with `all`, everybody. */
void actors_forget(struct fs *fs, bool all);
