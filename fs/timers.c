#include "fs/timers.h"

#include "fs/history/history.h"
#include "fs/named/named.h"
#include "fs/rescue/rescue.h"
#include "fs/rescue/saving.h"

#define PIECE_CHECK (5 * MILLISECOND)

static uint64_t or_never(uint64_t duration)
{
    return duration ? duration : NEVER;
}

static uint64_t after(uint64_t time, uint64_t duration)
{
    return time && duration != NEVER ? time + duration : NEVER;
}

static uint64_t shortest(const struct timers *timers)
{
    return MIN(or_never(timers->save_interval),
               MIN(or_never(timers->max_session), or_never(timers->max_append)));
}

/* Returns when it is next due. One that cannot commit is tried again after the same time. */
static uint64_t commit_if_old(struct session *session, const struct timers *timers, uint64_t now)
{
    uint64_t age = or_never(timers->max_session);
    if (session_has_only_appended(session))
        age = MIN(age, or_never(timers->max_append));
    uint64_t due =
        after(session->dirty_since ? MAX(session->dirty_since, session->refused_at) : 0, age);
    if (now < due)
        return due;
    /* Every write of a stream of large ones may look like a piece, so this cannot wait for good. */
    if (session_is_within_write(session, now) && now - due < SECOND)
        return now + PIECE_CHECK;
    if (!session_commit(session))
        return NEVER;
    session->refused_at = now;
    return now + age;
}

static uint64_t first_save_due(const struct fs *fs, uint64_t interval)
{
    uint64_t due = NEVER;
    table_each (link, &fs->sessions)
        due = MIN(due, after(session_of(link)->unsaved_since, interval));
    return due;
}

/* Sessions that are half as old go along, so that any number of them share few checkpoints. */
static uint64_t save_if_due(struct fs *fs, uint64_t interval, uint64_t now)
{
    if (first_save_due(fs, interval) <= now)
        session_save_all(fs, interval / 2);
    return first_save_due(fs, interval);
}

static uint64_t tend_sessions(struct fs *fs, const struct timers *timers, uint64_t now)
{
    /* An open file may be changed at any moment. */
    uint64_t next = fs->sessions.count ? after(now, shortest(timers)) : NEVER;
    table_each (link, &fs->sessions) {
        uint64_t due = commit_if_old(session_of(link), timers, now);
        next = MIN(next, due);
    }
    uint64_t save = save_if_due(fs, or_never(timers->save_interval), now);
    return MIN(next, save);
}

uint64_t timers_run(struct fs *fs, const struct timers *timers)
{
    uint64_t now = clock_now();
    if (now >= fs->sessions_due)
        fs->sessions_due = tend_sessions(fs, timers, now);
    uint64_t expiry = timers->keep_rescued ? rescue_expire(fs, timers->keep_rescued) : NEVER;
    uint64_t history = history_tend(fs);
    uint64_t named = named_tend(fs, timers->save_interval);
    return MIN(MIN(MIN(fs->sessions_due, expiry), history), named);
}

uint64_t timers_watch(struct fs *fs, const struct timers *timers)
{
    if (fs->sessions_due == NEVER)
        fs->sessions_due = after(clock_now(), shortest(timers));
    return fs->sessions_due;
}
