/* pactfs-workload WORKLOAD DIR [NAME=NUMBER]...: does the work, and prints its counts as JSON. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "pager/base/minmax.h"
#include "tests/bench/workload/workload.h"

static const struct workload {
    const char *name;
    workload_fn *run;
} workloads[] = {
    {"create", plain_create},
    {"read", plain_read},
    {"remove", plain_remove},
    {"append", plain_append},
    {"replace", plain_replace},
    {"age", plain_age},
    {"atomic-create", atomic_create},
    {"atomic-replace", atomic_replace},
    {"atomic-append", atomic_append},
    {"deposit", atomic_deposit},
    {"transfer", atomic_transfer},
    {"audit", atomic_audit},
    {"sqlite", blobs_replace},
    {"apply", atomic_apply},
    {"random", plain_read_at_random},
    {"watch-opens", plain_watch_opens},
    {NULL},
};

struct thread {
    pthread_t id;
    workload_fn *run;
    struct job job;
};

void workload_fail(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    flockfile(stderr);
    fputs("pactfs-workload: ", stderr);
    vfprintf(stderr, format, args);
    fputc('\n', stderr);
    va_end(args);
    _exit(1);
}

int64_t workload_must(int64_t result, const char *doing, const char *name)
{
    if (result < 0)
        workload_fail("cannot %s %s: %s", doing, name, strerror(errno));
    return result;
}

/* Every job gets one turn, however late it starts. */
bool workload_has_time(const struct job *job)
{
    return job->done == 0 || clock_now() - job->began < job->settings->ms * MILLISECOND;
}

static workload_fn *find_workload(const char *name)
{
    for (const struct workload *workload = workloads; workload->name; workload++)
        if (strcmp(workload->name, name) == 0)
            return workload->run;
    workload_fail("%s: no such workload", name);
}

static void parse_setting(struct settings *settings, const char *argument)
{
    const struct {
        const char *prefix;
        uint64_t *value;
    } known[] = {
        {"files=", &settings->files},
        {"dirs=", &settings->dirs},
        {"size=", &settings->size},
        {"call=", &settings->call},
        {"version=", &settings->version},
        {"count=", &settings->count},
        {"ms=", &settings->ms},
        {"jobs=", &settings->jobs},
        {"optimistic=", &settings->optimistic},
    };
    for (size_t i = 0; i < sizeof known / sizeof *known; i++) {
        size_t length = strlen(known[i].prefix);
        if (strncmp(argument, known[i].prefix, length) != 0)
            continue;
        char *end;
        *known[i].value = strtoull(argument + length, &end, 10);
        if (end == argument + length || *end)
            workload_fail("%s: not a number", argument);
        return;
    }
    workload_fail("%s: no such setting", argument);
}

static struct settings parse_settings(char **arguments)
{
    /* Room for two blocks lets one short read both fetch a small file and find its end. */
    struct settings settings = {
        .files = 1, .dirs = 1, .size = BLOCK_BYTES, .call = BLOCK_BYTES + BLOCK_BYTES, .jobs = 1};
    for (; *arguments; arguments++)
        parse_setting(&settings, *arguments);
    if (!settings.files || !settings.dirs || !settings.jobs || settings.jobs > JOBS_MAX)
        workload_fail("files, dirs and jobs must be at least 1, and jobs at most %d", JOBS_MAX);
    if (!settings.call || settings.call % BLOCK_BYTES)
        workload_fail("call must be a multiple of %d", BLOCK_BYTES);
    return settings;
}

static void *run_thread(void *argument)
{
    struct thread *thread = argument;
    struct job *job = &thread->job;
    job->buffer = aligned_alloc(BLOCK_BYTES, job->settings->call);
    if (!job->buffer)
        workload_fail("out of memory");
    job->dir = (int)workload_must(open(job->path, O_RDONLY | O_DIRECTORY), "open", job->path);
    job->began = clock_now();
    thread->run(job);
    if (!job->ended)
        job->ended = clock_now();
    close(job->dir);
    free(job->buffer);
    return NULL;
}

static void report(const struct thread *threads, uint64_t count)
{
    uint64_t began = NEVER;
    uint64_t ended = 0;
    uint64_t done = 0;
    uint64_t aborts = 0;
    for (uint64_t i = 0; i < count; i++) {
        const struct job *job = &threads[i].job;
        began = MIN(began, job->began);
        ended = MAX(ended, job->ended);
        done += job->done;
        aborts += job->aborts;
    }
    const struct latencies *latencies = threads[0].job.latencies;
    printf("{\"done\": %" PRIu64 ", \"aborts\": %" PRIu64 ", \"seconds\": %.9f, \"median\": %.9f, "
           "\"p99\": %.9f, \"p99.9\": %.9f, \"longest\": %.9f}\n",
           done, aborts, (double)(ended - began) / SECOND, latencies_quantile(latencies, 0.5),
           latencies_quantile(latencies, 0.99), latencies_quantile(latencies, 0.999),
           latencies_quantile(latencies, 1));
}

int main(int argc, char **argv)
{
    if (argc < 3)
        workload_fail("usage: pactfs-workload WORKLOAD DIR [NAME=NUMBER]...");
    workload_fn *run = find_workload(argv[1]);
    struct settings settings = parse_settings(argv + 3);

    sigset_t stop; /* for watch-opens */
    sigemptyset(&stop);
    sigaddset(&stop, SIGUSR1);
    pthread_sigmask(SIG_BLOCK, &stop, NULL);

    uint8_t pool[POOL_BYTES + BLOCK_BYTES];
    uint64_t state = 1;
    for (size_t i = 0; i < sizeof pool; i++)
        pool[i] = (uint8_t)contents_random(&state);

    struct latencies *latencies = latencies_new();
    struct thread threads[JOBS_MAX];
    for (uint64_t i = 0; i < settings.jobs; i++) {
        threads[i] = (struct thread){
            .run = run,
            .job = {.settings = &settings,
                    .pool = pool,
                    .path = argv[2],
                    .index = i,
                    .random = i,
                    .latencies = latencies},
        };
        if (pthread_create(&threads[i].id, NULL, run_thread, &threads[i]))
            workload_fail("cannot start a thread");
    }
    for (uint64_t i = 0; i < settings.jobs; i++)
        pthread_join(threads[i].id, NULL);
    report(threads, settings.jobs);
    free(latencies);
    return 0;
}
