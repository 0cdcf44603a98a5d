#include "tools/mounts/transaction.h"

#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <unistd.h>

#include "tools/lib/view_path.h"
#include "tools/mounts/programs.h"
#include "tools/mounts/query.h"
#include "txn/nesting.h"

/* Resolves all but the last name, which need not exist and may be a link to be replaced. */
static char *resolve_parent(const char *path)
{
    const char *name = basename(path);
    if (!*name || !strcmp(name, ".") || !strcmp(name, ".."))
        return realpath(path, NULL);
    char *parent = cli_format("%.*s.", (int)(name - path), path);
    char *real = realpath(parent, NULL);
    char *resolved = real ? cli_format("%s/%s", real[1] ? real : "", name) : NULL;
    free(real);
    free(parent);
    return resolved;
}

/* Takes `resolved`, and gives the path from the root of the mount, or NULL. */
static char *keep_if_inside(const struct mount_entry *mount, char *resolved)
{
    const char *below = resolved ? mount_entry_below(mount, resolved) : NULL;
    char *path = below ? cli_format("%s", *below ? below + 1 : ".") : NULL;
    free(resolved);
    return path;
}

/* A relative path that does not lead into the mount from here is taken from DIR. */
static char *resolve_lock(const struct mount_entry *mount, const char *typed)
{
    char *path = keep_if_inside(mount, resolve_parent(typed));
    if (!path)
        path = keep_if_inside(mount, realpath(typed, NULL));
    if (!path && *typed != '/') {
        char *from_dir = cli_format("%s/%s", mount->path, typed);
        path = keep_if_inside(mount, resolve_parent(from_dir));
        free(from_dir);
    }
    return path;
}

static bool add_locks(struct transaction_plan *plan, const struct cli_strings *paths, int mode)
{
    for (size_t i = 0; i < paths->list.count; i++) {
        char *path = resolve_lock(&plan->mount, paths->list.at[i]);
        if (!path) {
            cli_error("%s: cannot be locked: it is not in an existing directory of %s; lock the "
                      "nearest directory that exists",
                      paths->list.at[i], plan->mount.point);
            return false;
        }
        if (array_push(&plan->locks, (struct pactfs_lock){path, mode}))
            cli_out_of_memory();
    }
    return true;
}

static void read_flags(const struct cli_syntax *syntax, struct transaction_plan *plan)
{
    struct pactfs_options *options = &plan->options;
    options->flags |= PACTFS_YIELDING | PACTFS_RECORDED;
    if (plan->isolation)
        options->isolation =
            cli_choice(syntax, "--isolation", plan->isolation, txn_isolation_names);
    const char *flag = options->isolation == PACTFS_SNAPSHOT ? "--isolation snapshot" : NULL;
    if (plan->read_only || plan->optimistic)
        flag = plan->read_only ? "--read-only" : "--optimistic";
    flag = plan->naming ? plan->naming : flag;
    if (!flag)
        return;
    if (plan->read_only && plan->optimistic)
        cli_usage(syntax, "--read-only and --optimistic exclude each other");
    if (plan->exclusive.list.count || plan->shared.list.count)
        cli_usage(syntax, "%s takes no locks; drop it, or --lock and --lock-shared", flag);
    if (options->isolation > PACTFS_SNAPSHOT)
        cli_usage(syntax, "%s reads a snapshot, so it cannot be %s", flag, plan->isolation);
    options->flags |=
        (plan->read_only ? PACTFS_READ_ONLY : 0) | (plan->optimistic ? PACTFS_OPTIMISTIC : 0);
}

static bool is_in_control_dir(const char *path)
{
    size_t length = strlen("/" PACTFS_CONTROL_DIR "/");
    return !strncmp(path, "/" PACTFS_CONTROL_DIR "/", length);
}

bool transaction_is_bound(const struct mount_entry *mount)
{
    return view_path_length(mount->root) == strlen(mount->root);
}

bool transaction_find_mount(const char *dir, struct mount_entry *mount, size_t *into_view)
{
    int err = mount_table_find(dir, mount);
    const char *below = err || !mount->is_pactfs ? NULL : mount_entry_below(mount, mount->path);
    *into_view = below ? view_path_length(below) : 0;
    bool is_whole = !strcmp(mount->root, "/") || transaction_is_bound(mount);
    if (!err && !below)
        err = -ENOTTY;
    else if (!err && is_in_control_dir(is_whole ? below + *into_view : mount->root))
        err = -EALREADY;
    else if (!err && !is_whole)
        err = -EXDEV;
    if (err)
        mount_error(dir, err);
    return !err;
}

bool transaction_prepare(const struct cli_syntax *syntax, const char *dir,
                         struct transaction_plan *plan)
{
    struct mount_entry *mount = &plan->mount;
    size_t into_view;
    read_flags(syntax, plan);
    plan->dir = dir;
    plan->root = mount->point;
    if (!transaction_find_mount(dir, mount, &into_view))
        return false;
    if (into_view)
        snprintf(mount->point, PATH_MAX, "%.*s",
                 (int)(mount_entry_below(mount, mount->path) + into_view - mount->path),
                 mount->path);
    if (into_view || transaction_is_bound(mount))
        plan->options.flags |= PACTFS_NESTED;
    if (plan->naming && (plan->options.flags & PACTFS_NESTED))
        return !cli_error("%s: inside a transaction, where %s cannot be used", dir, plan->naming);
    bool resolved = add_locks(plan, &plan->exclusive, PACTFS_LOCK_EXCLUSIVE) &&
                    add_locks(plan, &plan->shared, PACTFS_LOCK_SHARED);
    plan->options.locks = plan->locks.at;
    plan->options.lock_count = plan->locks.count;
    return resolved;
}

void transaction_plan_free(struct transaction_plan *plan)
{
    for (size_t i = 0; i < plan->locks.count; i++)
        free((char *)plan->locks.at[i].path);
    array_free(&plan->locks);
    array_free(&plan->exclusive.list);
    array_free(&plan->shared.list);
}

int transaction_error(const char *view, int err)
{
    switch (-err) {
    case ESRCH:
        return cli_error("%s: no such transaction is open: it has been committed or aborted; "
                         "'pactfs status' lists the open ones",
                         view);
    case EPERM:
        return cli_error("%s: the transaction is another user's; only they and root may use it",
                         view);
    case EINTR:
        return cli_error("%s: interrupted; nothing was committed", view);
    default:
        return mount_error(view, err);
    }
}

struct pactfs_txn *transaction_attach(const char *view)
{
    struct pactfs_txn *txn;
    int err = pactfs_attach(view, &txn);
    if (err == -EINVAL)
        cli_error("%s: not a transaction's view; give the path that 'pactfs begin' printed, "
                  "MOUNT/" PACTFS_TXN_DIR "/ID, or for a named one, DIR NAME",
                  view);
    else if (err)
        transaction_error(view, err);
    return txn;
}

json_t *transaction_describe(struct pactfs_txn *txn, unsigned what)
{
    char *text;
    int err = pactfs_describe(txn, what, &text);
    if (!err)
        return cli_json_parse(text);
    transaction_error(pactfs_view(txn), err);
    return NULL;
}

json_t *transaction_reason(struct pactfs_txn *txn)
{
    char *text;
    json_t *report =
        pactfs_describe(txn, PACTFS_QUERY_TRANSACTION, &text) ? NULL : cli_json_parse(text);
    json_t *reason = json_incref(json_object_get(report, "reason"));
    json_decref(report);
    return reason ? reason : json_null();
}

void transaction_list_paths(const json_t *reason, const char *title)
{
    const json_t *paths = json_object_get(reason, "paths");
    for (size_t i = 0; i < json_array_size(paths); i++) {
        char *path = cli_json_name(json_array_get(paths, i), "path");
        cli_note("  %s: %s", title, path);
        free(path);
    }
    if (json_array_size(paths) == TXN_CONFLICTS_MAX)
        cli_note("  and maybe more");
}

void transaction_list_needs(struct pactfs_txn *txn)
{
    json_t *report = transaction_describe(txn, PACTFS_QUERY_TRANSACTION);
    transaction_list_paths(json_object_get(report, "obstacle"), "needs");
    json_decref(report);
}

static enum outcome explain_writer(struct pactfs_txn *txn)
{
    json_t *report = transaction_describe(txn, PACTFS_QUERY_TRANSACTION);
    const json_t *obstacle = json_object_get(report, "obstacle");
    char *writer = program_describe((pid_t)cli_json_number(obstacle, "pid"));
    cli_error("nothing was committed: %s is still writing in the transaction; commit again once it "
              "has closed the file",
              writer);
    transaction_list_paths(obstacle, "open");
    free(writer);
    json_decref(report);
    return OUTCOME_FAILED;
}

static void explain_outdated_review(void)
{
    cli_error("the transaction has changed during the review; nothing was committed");
}

bool transaction_guard(int dir, struct pactfs_txn *txn, uint32_t flags)
{
    struct pactfs_ioc_guard request = {PACTFS_IOCTL_VERSION, flags, pactfs_id(txn)};
    int err = dir < 0 || ioctl(dir, PACTFS_IOC_GUARD, &request) ? -errno : 0;
    if (err == -ESTALE)
        explain_outdated_review();
    else if (err)
        transaction_error(pactfs_view(txn), err);
    return !err;
}

bool transaction_guard_at(const char *dir, struct pactfs_txn *txn, uint32_t flags)
{
    int fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool is_guarded = transaction_guard(fd, txn, flags);
    if (fd >= 0)
        close(fd);
    return is_guarded;
}

static enum outcome explain_loss(uint64_t id, const json_t *reason)
{
    bool is_conflict = strcmp(cli_json_text(reason, "cause"), "error") != 0;
    char *message = cli_json_name(reason, "message");
    cli_error("transaction %" PRIu64 " %s, and nothing of it was committed: %s", id,
              is_conflict ? "lost a conflict" : "failed", message);
    free(message);
    transaction_list_paths(reason, "conflict");
    return is_conflict ? OUTCOME_LOST : OUTCOME_FAILED;
}

enum outcome transaction_check(struct pactfs_txn *txn)
{
    json_t *report = transaction_describe(txn, PACTFS_QUERY_TRANSACTION);
    if (!report)
        return OUTCOME_FAILED;
    const json_t *reason = json_object_get(report, "reason");
    enum outcome outcome =
        json_is_object(reason) ? explain_loss(pactfs_id(txn), reason) : OUTCOME_OK;
    json_decref(report);
    return outcome;
}

static enum outcome outcome_of_loss(struct pactfs_txn *txn)
{
    return transaction_check(txn) == OUTCOME_LOST ? OUTCOME_LOST : OUTCOME_FAILED;
}

static const int stop_signals[] = {SIGHUP, SIGINT, SIGTERM};

static void interrupt(int signal)
{
    (void)signal;
}

/* The first signal makes a waiting ioctl fail with EINTR, and does not end the process. */
static void catch_signals(void)
{
    const struct sigaction once = {.sa_handler = interrupt, .sa_flags = SA_RESETHAND};
    for (size_t i = 0; i < COUNT_OF(stop_signals); i++) {
        struct sigaction old;
        if (!sigaction(stop_signals[i], NULL, &old) && old.sa_handler != SIG_IGN)
            sigaction(stop_signals[i], &once, NULL);
    }
}

/* Returns whether one came, which its spent handler shows. */
static bool release_signals(void)
{
    bool came = false;
    for (size_t i = 0; i < COUNT_OF(stop_signals); i++) {
        struct sigaction old;
        if (!sigaction(stop_signals[i], NULL, &old) && old.sa_handler != SIG_IGN)
            came |= signal(stop_signals[i], SIG_DFL) == SIG_DFL;
    }
    return came;
}

/* Dying in the middle would leave a detached transaction open, with nobody to end it. */
static int begin_detached(const struct transaction_plan *plan, struct pactfs_txn **txn)
{
    catch_signals();
    int result = pactfs_begin(plan->root, &plan->options, txn);
    if (!release_signals() || result < 0)
        return result;
    pactfs_abort(*txn);
    return -EINTR;
}

enum outcome transaction_begin(const struct transaction_plan *plan, struct pactfs_txn **txn)
{
    int err = plan->options.flags & PACTFS_DETACHED ? begin_detached(plan, txn)
                                                    : pactfs_begin(plan->root, &plan->options, txn);
    if (err >= 0)
        return OUTCOME_OK;
    bool locking = *txn && plan->locks.count;
    if (*txn && transaction_has_lost(err))
        return outcome_of_loss(*txn);
    if (err == -EMFILE)
        cli_error(
            "%s: 1,024 transactions are open, which is the limit; 'pactfs status' lists them, "
            "and 'pactfs abort' ends one",
            plan->dir);
    else if (err == -ELOOP)
        cli_error("%s: transactions nest %d deep, which is the limit", plan->dir, TXN_DEPTH_MAX);
    else if (err == -EROFS && (plan->options.flags & PACTFS_YIELDING))
        cli_error("%s: the filesystem is read-only here; add --read-only, or see 'pactfs status'",
                  plan->dir);
    else if (locking && err == -E2BIG)
        cli_error("the paths to lock exceed 8 KiB together; lock a directory above them instead");
    else if (locking && (err == -EACCES || err == -ENOENT || err == -ENOTDIR))
        cli_error("%s: the locks cannot be taken: %s; --lock needs permission to write the path, "
                  "and --lock-shared to read it",
                  plan->dir, strerror(-err));
    else
        transaction_error(plan->dir, err);
    return OUTCOME_FAILED;
}

/* Failing costs only the entry, or its wording, and the commit will say what is wrong. */
void transaction_record(const char *dir, struct pactfs_txn *txn, const char *command)
{
    struct pactfs_history_request request = {PACTFS_HISTORY_RECORD, .id = pactfs_id(txn),
                                             .strings = &command, .count = command != NULL};
    pactfs_history(dir, &request, NULL);
}

int transaction_try_commit(struct pactfs_txn *txn)
{
    /* Dying in the middle would leave the outcome untold. */
    catch_signals();
    int err = pactfs_commit(txn);
    return release_signals() && transaction_has_lost(err) ? -EINTR : err;
}

enum outcome transaction_explain_commit(struct pactfs_txn *txn, int err)
{
    if (!err)
        return OUTCOME_OK;
    if (transaction_has_lost(err))
        return outcome_of_loss(txn);
    if (err == -ETXTBSY)
        return explain_writer(txn);
    if (err == -ESTALE)
        explain_outdated_review();
    else if (err == -EIO || err == -ECONNABORTED)
        cli_error("transaction %" PRIu64 ": %s during the commit, so all of it or none of it is in "
                  "the image; mount the image again and look",
                  pactfs_id(txn), err == -EIO ? "the disk failed" : "the daemon died");
    else
        transaction_error(pactfs_view(txn), err);
    return OUTCOME_FAILED;
}

enum outcome transaction_commit(struct pactfs_txn *txn)
{
    return transaction_explain_commit(txn, transaction_try_commit(txn));
}

char *transaction_outside(const struct pactfs_txn *txn)
{
    const char *view = pactfs_view(txn);
    const char *last = NULL;
    for (const char *step = view; (step = strstr(step, VIEW_PATH_STEP)); step++)
        last = step;
    return last ? cli_format("%.*s/", (int)(last - view), view) : NULL;
}
