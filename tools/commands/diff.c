/* pactfs diff */
#include <sys/stat.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/changes/comparison.h"
#include "tools/commands/commands.h"
#include "tools/mounts/named.h"
#include "tools/mounts/paths.h"

#define CONTROL_STEP "/" PACTFS_CONTROL_DIR "/"
#define TREES_MAX 2

/* One side of the comparison. All zeros if an operand names none. */
struct tree_ref {
    char *root;
    bool is_named;
    struct pactfs_txn *txn; /* if it is the view of any other transaction */
};

struct job {
    struct comparison_options form;
    struct mount_entry mount; /* of DIR, or else of the first tree */
    struct tree_ref trees[TREES_MAX];
    struct cli_strings paths;
};

/* Whether what follows .pactfs/ is the root of a snapshot, an entry's side or a named view. */
static bool is_tree(const char *steps)
{
    const char *name = strchr(steps, '/');
    const char *side = name ? strchr(name + 1, '/') : NULL;
    if (!strncmp(steps, "history/", strlen("history/")))
        return side && !strchr(side + 1, '/');
    return name && !side && (!strncmp(steps, "snap/", 5) || !strncmp(steps, "txn/", 4));
}

/* Frees `path`. */
static struct tree_ref tree_at(char *path)
{
    struct tree_ref tree = {realpath(path, NULL)};
    const char *steps = NULL;
    for (const char *at = tree.root; at && (at = strstr(at, CONTROL_STEP)); at++)
        steps = at + strlen(CONTROL_STEP);
    free(path);
    if (!steps || !is_tree(steps)) {
        free(tree.root);
        return (struct tree_ref){0};
    }
    int err = *steps == 't' ? pactfs_attach(tree.root, &tree.txn) : 0;
    tree.is_named = err && err != -EPROTONOSUPPORT;
    return tree;
}

/* A number is an entry, and not a transaction's id. */
static struct tree_ref find_tree(const struct mount_entry *mount, const char *word)
{
    static const struct {
        const char *before, *after;
    } spellings[] = {
        {"history/", "/after"}, {"txn/", ""}, {"snap/", ""}, {"history/", ""}, {"", ""}};
    bool is_number = !word[strspn(word, "0123456789")];
    struct tree_ref tree = tree_at(cli_format("%s", word));
    for (size_t i = 0; !tree.root && mount->is_pactfs && *word && i < COUNT_OF(spellings); i++)
        if (!is_number || *spellings[i].before != 't')
            tree = tree_at(cli_format("%s" CONTROL_STEP "%s%s%s", mount->point, spellings[i].before,
                                      word, spellings[i].after));
    const char *id = strncmp(word, "txn/", 4) ? "" : word + 4;
    char *step = !tree.root && mount->is_pactfs && *id && !id[strspn(id, "0123456789")]
                     ? named_find_running(mount->point, "", strtoull(id, NULL, 10))
                     : NULL;
    return step ? tree_at(step) : tree;
}

static void release(struct tree_ref *tree)
{
    free(tree->root);
    pactfs_close(tree->txn);
    *tree = (struct tree_ref){0};
}

static bool is_dir_with_tree(struct job *job, char **operands)
{
    struct mount_entry mount;
    if (mount_table_find(operands[0], &mount) || !mount.is_pactfs ||
        strstr(mount.path, CONTROL_STEP) || !(job->trees[0] = find_tree(&mount, operands[1])).root)
        return false;
    job->mount = mount;
    return true;
}

/* Whatever was a VIEW before there were other trees still is one. */
static bool attach_first(struct job *job, const char *word)
{
    struct tree_ref *tree = &job->trees[0];
    int err = pactfs_attach(word, &tree->txn);
    if (!err)
        tree->root = cli_format("%s", pactfs_view(tree->txn));
    return !err;
}

static void explain_unknown(const struct job *job, char **operands, int count)
{
    struct named_place named;
    struct pactfs_txn *txn;
    struct stat st;
    bool has_dir = count > 1 && !stat(operands[0], &st) && S_ISDIR(st.st_mode);
    if (has_dir && !named_find_mount(operands[0], &named))
        return;
    if (has_dir || (job->mount.is_pactfs && !strchr(operands[0], '/'))) {
        cli_error("'%s' is no transaction, snapshot or entry of the history; 'pactfs status', "
                  "'pactfs snapshot list' and 'pactfs log' list those",
                  operands[has_dir]);
    } else if (named_or_attach((char *[]){operands[0], NULL}, &named, &txn)) {
        /* A path within a named view. */
        cli_error("%s: give the root of the view, or the transaction's name", operands[0]);
        pactfs_close(txn);
    }
}

/* Returns how many of the operands it has taken; 0 after saying why none. */
static int find_trees(struct job *job, char **operands, int count)
{
    int taken = 1;
    mount_table_find(".", &job->mount);
    if (count > 1 || !attach_first(job, operands[0]))
        job->trees[0] = find_tree(&job->mount, operands[0]);
    if (!job->trees[0].root && count > 1 && is_dir_with_tree(job, operands))
        taken++;
    if (!job->trees[0].root && !attach_first(job, operands[0])) {
        explain_unknown(job, operands, count);
        return 0;
    }
    const char *root = job->trees[0].root;
    const char *control = strstr(root, CONTROL_STEP);
    char *point = cli_format("%.*s/", control ? (int)(control - root) : PATH_MAX, root);
    if (!job->mount.is_pactfs || !path_below(job->mount.point, root))
        mount_table_find(point, &job->mount);
    free(point);
    if (taken < count)
        job->trees[1] = find_tree(&job->mount, operands[taken]);
    return taken + (job->trees[1].root != NULL);
}

/* Reading a named transaction's own view would count as its reads. */
static char *readable_root(const struct tree_ref *tree)
{
    return cli_format("%s%s", tree->root, tree->is_named ? "/" PACTFS_HISTORY_DIR "/0/after" : "");
}

static bool compare_trees(struct job *job, struct comparison *comparison)
{
    struct tree_ref *to = &job->trees[1];
    if (!to->root) {
        struct transaction_plan present = {.dir = job->mount.point,
                                           .root = job->mount.point,
                                           .options = {PACTFS_READ_ONLY, .label = "pactfs diff"}};
        if (transaction_begin(&present, &to->txn) != OUTCOME_OK)
            return false;
        to->root = cli_format("%s", pactfs_view(to->txn));
    }
    char *before = readable_root(&job->trees[0]);
    char *after = readable_root(to);
    bool is_compared = comparison_of_trees(comparison, before, after);
    free(after);
    free(before);
    return is_compared;
}

/* All that it has not committed, with the work so far of a step that is running. */
static bool compare_named(const struct job *job, struct comparison *comparison)
{
    const char *root = job->trees[0].root;
    char *step = named_find_running(job->mount.point, root, 0);
    char *before = cli_format("%s/" PACTFS_HISTORY_DIR "/0/before", root);
    bool is_compared = step ? comparison_of_trees(comparison, before, step)
                            : comparison_of_entry(comparison, root, 0, NULL);
    free(before);
    free(step);
    return is_compared;
}

static int show(struct job *job)
{
    const struct tree_ref *first = &job->trees[0];
    enum outcome outcome = first->txn ? transaction_check(first->txn) : OUTCOME_OK;
    if (outcome != OUTCOME_OK)
        return outcome_status(outcome);
    struct comparison comparison = {NULL, -1, -1};
    bool is_compared;
    if (job->trees[1].root || !(first->txn || first->is_named))
        is_compared = compare_trees(job, &comparison);
    else if (first->txn)
        is_compared = comparison_of_txn(&comparison, first->txn);
    else
        is_compared = compare_named(job, &comparison);
    if (is_compared)
        changes_keep_within(comparison.report, &job->paths);
    int status = is_compared ? comparison_show(&comparison, &job->form) : EXIT_FAILURE;
    comparison_end(&comparison);
    return status;
}

/* Without "--", a misspelt snapshot would pass for a path with no changes. */
static bool are_paths(const struct job *job, char **typed, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        const char *roots[] = {job->mount.point, job->trees[0].root, job->trees[1].root};
        bool exists = false;
        for (size_t j = 0; !exists && j < COUNT_OF(roots) && roots[j]; j++) {
            struct stat st;
            char *root = j ? readable_root(&job->trees[j - 1]) : cli_format("%s", roots[j]);
            char *path = cli_format("%s/%s", root, job->paths.list.at[i]);
            exists = !lstat(path, &st);
            free(path);
            free(root);
        }
        if (!exists)
            return !cli_error("'%s' is neither a file nor a transaction, snapshot or entry; if it "
                              "is a path, put -- before it",
                              typed[i]);
    }
    return true;
}

int command_diff(int argc, char **argv)
{
    struct job job = {0};
    int before_dashes = 0;
    const struct cli_option options[] = {COMPARISON_OPTIONS(&job.form), {0}};
    const struct cli_syntax syntax = {
        .name = "diff",
        .operands = "[DIR] FROM [TO] [OPTION...] [[--] PATH...]",
        .least = 1,
        .most = -1,
        .before_dashes = &before_dashes,
        .about =
            "List what has been added (A), modified (M), deleted (D) or renamed (R): by the\n"
            "transaction FROM; since the snapshot or entry FROM; or between FROM and TO. Each is\n"
            "a transaction's view or name, a snapshot's name, the number N of an entry of\n"
            "'pactfs log', N/before, or the path of one of those under MOUNT/.pactfs.",
        .example = "view=$(pactfs begin data)\n"
                   "echo hello > \"$view/greeting\"\n"
                   "pactfs diff \"$view\" --patch\n"
                   "pactfs abort \"$view\"",
        .options = options,
    };
    int count = cli_parse(&syntax, argc, argv);
    comparison_check_options(&syntax, &job.form);
    int doubtful = before_dashes ? before_dashes : count;
    int taken = find_trees(&job, argv, doubtful);
    for (int i = taken; taken && i < count; i++)
        cli_strings_add(&job.paths, argv[i]);
    bool is_ready = taken && paths_resolve(&job.mount, &job.paths) &&
                    are_paths(&job, argv + taken, (size_t)(doubtful - taken));
    int status = is_ready ? show(&job) : EXIT_FAILURE;
    paths_free(&job.paths);
    for (size_t i = 0; i < TREES_MAX; i++)
        release(&job.trees[i]);
    return status;
}
