#include "tools/mounts/notices.h"

#include <inttypes.h>
#include <signal.h>
#include <unistd.h>

#include "pager/base/clock.h"
#include "tools/cli/cli.h"
#include "tools/lib/pactfs.h"
#include "tools/mounts/programs.h"

#define PATIENCE_SECONDS 1
#define CHECK_INTERVAL (250 * MILLISECOND)
#define RECHECK_INTERVAL (5 * SECOND) /* a long queue must not keep the daemon busy */

struct notices {
    const char *path;
    uint64_t id;
    json_t *said; /* the lines, as its keys */
    pthread_t thread;
    pthread_mutex_t mutex;
    pthread_cond_t wake;
    bool stopping;
};

static char *describe_holder(const json_t *holder)
{
    uint64_t id = cli_json_number(holder, "transaction");
    pid_t pid = (pid_t)cli_json_number(holder, "pid");
    if (!id)
        return program_describe(pid);
    char *label = cli_json_name(holder, "label");
    char *text =
        cli_format("transaction %" PRIu64 " (%s%spid %d)", id, label, *label ? ", " : "", (int)pid);
    free(label);
    return text;
}

static void say(struct notices *notices, const json_t *wait)
{
    char *holder = describe_holder(json_object_get(wait, "holder"));
    char *path = cli_json_name(wait, "path");
    char *line = cli_format("waiting for %s, which is using '%s'", holder, path);
    if (!notices->said)
        notices->said = cli_must(json_object());
    if (!json_object_get(notices->said, line))
        cli_note("%s", line);
    json_object_set_new_nocheck(notices->said, line, json_true());
    free(line);
    free(path);
    free(holder);
}

/* Returns whether it is waiting. */
static bool check(struct notices *notices)
{
    char *text;
    if (pactfs_report(notices->path, PACTFS_QUERY_WAITS, &text))
        return false;
    bool said = false;
    json_t *report = cli_json_parse(text);
    const json_t *waits = json_object_get(report, "waits");
    for (size_t i = 0; i < json_array_size(waits); i++) {
        const json_t *wait = json_array_get(waits, i);
        bool is_ours = notices->id ? cli_json_number(wait, "transaction") == notices->id
                                   : cli_json_number(wait, "pid") == (uint64_t)getpid();
        if (is_ours && cli_json_number(wait, "seconds") >= PATIENCE_SECONDS) {
            say(notices, wait);
            said = true;
        }
    }
    json_decref(report);
    return said;
}

static void *watch(void *argument)
{
    struct notices *notices = argument;
    uint64_t due = clock_now() + PATIENCE_SECONDS * SECOND;
    pthread_mutex_lock(&notices->mutex);
    while (!notices->stopping) {
        clock_wait(&notices->wake, &notices->mutex, due);
        if (notices->stopping || clock_now() < due)
            continue;
        pthread_mutex_unlock(&notices->mutex);
        bool waits = check(notices);
        pthread_mutex_lock(&notices->mutex);
        due = clock_now() + (waits ? RECHECK_INTERVAL : CHECK_INTERVAL);
    }
    pthread_mutex_unlock(&notices->mutex);
    return NULL;
}

/* Signals must reach the thread that is waiting. With no second thread, nothing is said. */
void notices_resume(struct notices *notices)
{
    notices->stopping = false;
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    if (pthread_create(&notices->thread, NULL, watch, notices))
        notices->stopping = true;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

void notices_pause(struct notices *notices)
{
    pthread_mutex_lock(&notices->mutex);
    bool is_running = !notices->stopping;
    notices->stopping = true;
    pthread_cond_signal(&notices->wake);
    pthread_mutex_unlock(&notices->mutex);
    if (is_running)
        pthread_join(notices->thread, NULL);
}

struct notices *notices_start(const char *path, uint64_t id)
{
    struct notices *notices = cli_must(malloc(sizeof(*notices)));
    *notices = (struct notices){path, id, .mutex = PTHREAD_MUTEX_INITIALIZER};
    clock_cond_init(&notices->wake);
    notices_resume(notices);
    return notices;
}

void notices_stop(struct notices *notices)
{
    notices_pause(notices);
    json_decref(notices->said);
    free(notices);
}
