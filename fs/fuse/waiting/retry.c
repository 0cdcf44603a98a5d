#include "fs/fuse/waiting/retry.h"

#include <stdio.h>

#include "fs/fuse/waiting/alarm.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/ops/names.h"

/* The second walk may fail in the kernel, or be that of a stat(), and then nothing more comes. */
#define ABANDONED_AFTER (10 * SECOND)
#define WALK_WAITS_MAX 8
#define WALK_PATIENCE (250 * MILLISECOND)

struct retry {
    struct list link;
    pid_t thread;
    uint64_t expires;
    uint64_t walks_until; /* 0 once the walk is known to be over */
    fuse_ino_t missed_in; /* the directory where the first walk found nothing, or 0 */

    /* Of a change that waits without its locks. */
    struct node *dir; /* or NULL */
    enum name_change change;
    uint64_t other;
    char name[NAME_MAX + 1], other_name[NAME_MAX + 1];
    unsigned flags;
    bool waited;
    int verdict;
};

struct retries {
    struct list all;
};

struct retries *retries_create(void)
{
    struct retries *retries = calloc(1, sizeof(*retries));
    if (retries)
        list_init(&retries->all);
    return retries;
}

static struct retry *find(const struct call *call)
{
    list_each (retry, &call->server->retries->all, struct retry, link)
        if (retry->thread == call->op.caller.pid)
            return retry;
    return NULL;
}

static void end_walk(struct server *server, struct retry *retry)
{
    if (retry->walks_until)
        parking_stir(server);
    retry->walks_until = 0;
}

static void forget(struct server *server, struct retry *retry)
{
    struct node *dir = retry->dir;
    end_walk(server, retry);
    list_remove(&retry->link);
    if (dir) {
        dir->uncached -= !retry->waited;
        node_release(server, dir);
    }
    free(retry);
}

static struct retry *remember(const struct call *call)
{
    struct retry *retry = calloc(1, sizeof(*retry));
    if (!retry)
        return NULL;
    retry->thread = call->op.caller.pid;
    retry->expires = clock_now() + ABANDONED_AFTER;
    list_insert(&call->server->retries->all, &retry->link);
    alarm_set(call->server, retry->expires);
    return retry;
}

int retry_arrive(struct call *call)
{
    struct retry *retry = find(call);
    if (!retry || retry->expires == NEVER)
        return 0;
    bool is_same = retry->dir && call->name && !strcmp(retry->name, call->name);
    /* A change that found its name gone, or there already, never came back. */
    call->retried = is_same || !call->name || !retry->dir || retry->change == CHANGE_LOOKS;
    int verdict = is_same ? retry->verdict : 0;
    forget(call->server, retry);
    return verdict;
}

int retry_walk(struct call *call)
{
    struct retry *retry = call->retried ? NULL : remember(call);
    if (!retry)
        return 0;
    retry->walks_until = clock_now() + WALK_PATIENCE;
    return -ESTALE;
}

bool retry_has_walked_again(const struct call *call)
{
    const struct retry *retry = find(call);
    return retry && (retry->dir || retry->walks_until > clock_now() ||
                     (retry->walks_until && retry->missed_in == call->node->id));
}

int retry_lookup(struct call *call)
{
    uint64_t now = clock_now();
    struct retry *retry = find(call);
    retry = retry ? retry : remember(call);
    if (!retry)
        return 0;
    retry->expires = now + ABANDONED_AFTER;
    retry->walks_until = now + WALK_PATIENCE;
    retry->missed_in = call->node->id;
    return -ESTALE;
}

void retry_note_last_name(struct call *call)
{
    struct retry *retry = find(call);
    if (retry)
        end_walk(call->server, retry);
}

static uint64_t walks_until(const struct call *call)
{
    uint64_t until = 0;
    list_each (retry, &call->server->retries->all, struct retry, link)
        until = MAX(until, retry->walks_until);
    return until && until > clock_now() ? until : 0;
}

static bool walks_have_ended(const struct call *call)
{
    return !walks_until(call);
}

int retry_await_walks(struct call *call)
{
    static const struct wait for_walks = {walks_have_ended, .due = walks_until};
    if (call->awaited_walks == WALK_WAITS_MAX || walks_have_ended(call))
        return 0;
    call->awaited_walks++;
    return call_wait(call, &for_walks);
}

/*
 * A caller in another pid namespace has no id by which to know it again. Nothing is invalidated in
 * a view, so there only the mutex for renames matters.
 */
static bool should_let_go(const struct call *call, enum name_change change)
{
    if (change == CHANGE_LOOKS)
        return call->op.caller.pid && !find(call) && call->is_for_rename;
    return (call_holds_rename_mutex(call) || call_is_plain(call)) && !call->retried &&
           call->op.caller.pid;
}

static int let_go(struct call *call, enum name_change change)
{
    struct retry *retry = should_let_go(call, change) ? remember(call) : NULL;
    if (!retry && change == CHANGE_LOOKS)
        alarm_set(call->server, 0); /* for rename_mutex.h */
    if (!retry)
        return -EWAITING;
    retry->dir = node_hold(call->node);
    retry->change = change;
    retry->other = call->other ? call->other->ino : 0;
    retry->flags = call->flags;
    snprintf(retry->name, sizeof(retry->name), "%s", call->name);
    if (change == CHANGE_RENAMES)
        snprintf(retry->other_name, sizeof(retry->other_name), "%s", call->other_name);
    op_cancel(&call->op);
    retry->dir->uncached++; /* or another thread could fetch the permissions for this one */
    node_expire_attributes(call->server, retry->dir);
    return -ESTALE;
}

int retry_change(struct call *call, enum name_change change, int err)
{
    if (S_ISSOCK(call->attributes.mode)) /* bind(2) makes no second try */
        return err;
    if (err == -EWAITING)
        return let_go(call, change);
    /* The kernel had found all that the change needs, so a commit has come between. */
    return err == -ENOENT && call_is_plain(call) && retry_walk(call) ? -ESTALE : err;
}

static struct retry *find_waiting(const struct call *call)
{
    struct retry *retry = call->node->uncached ? find(call) : NULL;
    return retry && retry->dir == call->node && !retry->waited ? retry : NULL;
}

static void finish_waiting(struct server *server, struct retry *retry, int verdict)
{
    retry->dir->uncached--;
    retry->waited = true;
    retry->verdict = verdict;
    retry->expires = clock_now() + ABANDONED_AFTER;
    alarm_set(server, retry->expires);
}

static int claim(struct op *op, const struct retry *retry)
{
    uint64_t dir = retry->dir->ino;
    struct inode inode;
    if (retry->change == CHANGE_LOOKS)
        return fs_lookup(op, dir, retry->name, &inode);
    if (retry->change == CHANGE_RENAMES)
        return fs_claim_rename(op, dir, retry->name, retry->other, retry->other_name, retry->flags);
    return retry->change == CHANGE_REMOVES ? fs_claim_removal(op, dir, retry->name)
                                           : fs_claim_new_name(op, dir, retry->name, retry->other);
}

int retry_wait(struct call *call)
{
    struct retry *retry = find_waiting(call);
    if (!retry)
        return 0;
    retry->expires = NEVER;
    int err = claim(&call->op, retry);
    if (err == -EWAITING)
        return err;
    if (err == -EDEADLK)
        call->op.view->txn->doom.told = false; /* for the call itself to report */
    finish_waiting(call->server, retry, 0);
    return 0;
}

bool retry_stands_in(const struct call *call)
{
    return find_waiting(call) != NULL;
}

bool retry_fail(struct call *call, int err)
{
    struct retry *retry = find_waiting(call);
    if (retry)
        finish_waiting(call->server, retry, err);
    return retry != NULL;
}

uint64_t retry_expire(struct server *server, uint64_t now)
{
    /* Forgetting may let go of the mutex, so each is looked for from the start. */
    for (;;) {
        struct retry *first = NULL;
        // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it cannot see that a freed one has left
        list_each (retry, &server->retries->all, struct retry, link)
            if (!first || retry->expires < first->expires)
                first = retry;
        if (!first || first->expires > now)
            return first ? first->expires : NEVER;
        forget(server, first);
    }
}
