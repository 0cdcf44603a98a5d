/* Workloads of libpactfs transactions. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/bench/workload/workload.h"
#include "tools/lib/pactfs.h"

#define OPENING_BALANCE 1000
#define APPLIED_MAX 16

struct account {
    int64_t balance;
    uint64_t transfers; /* in or out */
};

struct transfer {
    uint64_t from, to;
    uint64_t age;
};

static int must(int result, const char *doing, const struct job *job)
{
    if (result < 0)
        workload_fail("cannot %s in %s: %s", doing, job->path, strerror(-result));
    return result;
}

/* For work that meets no conflict. */
static void transact(struct job *job, void (*change)(struct job *job, int dir))
{
    struct pactfs_txn *txn;
    change(job, must(pactfs_begin(job->path, NULL, &txn), "begin a transaction", job));
    must(pactfs_commit(txn), "commit", job);
    pactfs_close(txn);
}

void atomic_create(struct job *job)
{
    transact(job, plain_populate);
}

static void replace_all(struct job *job, int dir)
{
    for (uint64_t file = 0; file < job->settings->files; file++)
        contents_store(job, dir, contents_name(job, file).text,
                       (struct contents){file, job->done + 1}, false);
}

void atomic_replace(struct job *job)
{
    for (; workload_has_time(job); latencies_count(job))
        transact(job, replace_all);
}

void atomic_apply(struct job *job)
{
    struct pactfs_applier *applier;
    struct pactfs_step steps[APPLIED_MAX];
    struct file_name names[APPLIED_MAX];
    uint8_t blocks[APPLIED_MAX][BLOCK_BYTES];
    uint64_t count = job->settings->files;
    if (count > APPLIED_MAX)
        workload_fail("at most %d files are applied", APPLIED_MAX);
    must(pactfs_open_applier(job->path, &applier), "open an applier", job);
    for (; workload_has_time(job); latencies_count(job)) {
        for (uint64_t file = 0; file < count; file++) {
            names[file] = contents_name(job, file);
            contents_fill(job, (struct contents){file, job->done + 1}, 0, BLOCK_BYTES);
            steps[file] =
                (struct pactfs_step){PACTFS_APPLY_WRITE, 0644, names[file].text,
                                     memcpy(blocks[file], job->buffer, BLOCK_BYTES), BLOCK_BYTES};
        }
        must(pactfs_apply(applier, steps, count, 0, NULL), "apply", job);
    }
    pactfs_close_applier(applier);
}

static void append_block(struct job *job, int dir)
{
    struct file_name name = contents_name(job, job->index);
    int fd = (int)workload_must(openat(dir, name.text, O_WRONLY), "open", name.text);
    contents_write(job, fd, (struct contents){job->index, 0}, job->done * BLOCK_BYTES, BLOCK_BYTES);
    workload_must(close(fd), "close", name.text);
}

void atomic_append(struct job *job)
{
    for (; workload_has_time(job); latencies_count(job))
        transact(job, append_block);
}

/* Reads the account, or with O_WRONLY writes it. */
static int access_account(const struct job *job, int dir, uint64_t file, int flags,
                          struct account *account)
{
    struct file_name name = contents_name(job, file);
    int fd = openat(dir, name.text, flags, 0644);
    if (fd < 0)
        return -errno;
    ssize_t moved =
        flags & O_WRONLY ? write(fd, account, sizeof *account) : read(fd, account, sizeof *account);
    int err = moved < 0 ? -errno : 0;
    if (!err && moved != sizeof *account)
        workload_fail("%s: wrong data: an account of %zd bytes", name.text, moved);
    if (close(fd) != 0 && !err)
        err = -errno;
    return err;
}

void atomic_deposit(struct job *job)
{
    workload_must(mkdirat(job->dir, "d0", 0755), "make", "d0");
    struct account account = {.balance = OPENING_BALANCE};
    for (; job->done < job->settings->files; job->done++)
        must(access_account(job, job->dir, job->done, O_WRONLY | O_CREAT, &account), "deposit",
             job);
}

static int move_money(const struct job *job, int dir, const struct transfer *transfer)
{
    struct account from = {0};
    struct account to = {0};
    int err = access_account(job, dir, transfer->from, O_RDONLY, &from);
    if (!err)
        err = access_account(job, dir, transfer->to, O_RDONLY, &to);
    from = (struct account){from.balance - 1, from.transfers + 1};
    to = (struct account){to.balance + 1, to.transfers + 1};
    if (!err)
        err = access_account(job, dir, transfer->from, O_WRONLY, &from);
    if (!err)
        err = access_account(job, dir, transfer->to, O_WRONLY, &to);
    return err;
}

/* Whether it committed, as opposed to losing a conflict. */
static bool attempt(const struct job *job, struct transfer *transfer)
{
    struct pactfs_options options = {
        .flags = job->settings->optimistic ? PACTFS_OPTIMISTIC : 0,
        .age = transfer->age,
    };
    struct pactfs_txn *txn;
    int dir = pactfs_begin(job->path, &options, &txn);
    int err = dir < 0 ? dir : move_money(job, dir, transfer);
    if (!err)
        err = pactfs_commit(txn);
    if (txn)
        transfer->age = pactfs_age(txn);
    pactfs_close(txn);
    if (err == -EDEADLK || err == -ECANCELED)
        return false;
    must(err, "transfer", job);
    return true;
}

static struct transfer draw_transfer(struct job *job)
{
    uint64_t accounts = job->settings->files;
    if (accounts < 2)
        workload_fail("transfers need at least 2 files");
    uint64_t from = contents_random(&job->random) % accounts;
    uint64_t distance = 1 + contents_random(&job->random) % (accounts - 1);
    return (struct transfer){.from = from, .to = (from + distance) % accounts};
}

void atomic_transfer(struct job *job)
{
    struct transfer transfer = draw_transfer(job);
    while (workload_has_time(job)) {
        if (attempt(job, &transfer)) {
            job->done++;
            transfer = draw_transfer(job);
        } else {
            job->aborts++;
        }
    }
}

/* Checks the accounts after `count` transfers. */
void atomic_audit(struct job *job)
{
    struct account sum = {0};
    for (; job->done < job->settings->files; job->done++) {
        struct account account = {0};
        must(access_account(job, job->dir, job->done, O_RDONLY, &account), "audit", job);
        sum.balance += account.balance - OPENING_BALANCE;
        sum.transfers += account.transfers;
    }
    if (sum.balance != 0 || sum.transfers != 2 * job->settings->count)
        workload_fail("wrong data: the total is off by %" PRId64 ", and %" PRIu64
                      " transfers made %" PRIu64 " entries",
                      sum.balance, job->settings->count, sum.transfers);
}
