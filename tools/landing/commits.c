/* Putting the transaction's commits after those that others have made on the same branch. */
#include "pager/base/bytes.h"
#include "tools/landing/repository.h"

#define PREFER_MINE "merge.mine.driver=git merge-file --theirs %A %O %B || cp %B %A"

static const char people_and_message[] =
    "--format=format:GIT_AUTHOR_NAME=%an%nGIT_AUTHOR_EMAIL=%ae%n"
    "GIT_COMMITTER_NAME=%cn%nGIT_COMMITTER_EMAIL=%ce%nGIT_AUTHOR_DATE=@%ad%n%B%n";

char *commit_tree(struct repository *repo, const char *commit)
{
    char *name = cli_format("%s^{tree}", commit);
    char *tree = *commit ? GIT(repo->landing, repository_apart(repo), "rev-parse", "--verify", name)
                         : GIT(repo->landing, repository_apart(repo), "mktree");
    free(name);
    return tree;
}

bool commit_is_ancestor(struct repository *repo, const char *ancestor, const char *commit)
{
    struct git git = repository_apart(repo);
    int status = *ancestor != '\0';
    git.may_fail = true;
    git.status = &status;
    if (*ancestor && *commit)
        free(GIT(repo->landing, git, "merge-base", "--is-ancestor", ancestor, commit));
    return !status;
}

/* `git merge-tree` finds the base itself, so it gets three commits that are made for the purpose.
 */
static char *try_merging(struct repository *repo, const char *const trees[3], bool prefers_mine,
                         bool notes_clashes)
{
    struct landing *l = repo->landing;
    if (!strcmp(trees[0], trees[1]) || !strcmp(trees[0], trees[2]))
        return cli_format("%s", trees[strcmp(trees[0], trees[1]) ? 1 : 2]);
    struct git git = repository_apart(repo);
    char *base = GIT(l, git, "commit-tree", "-m", "base", trees[0]);
    char *theirs = GIT(l, git, "commit-tree", "-m", "theirs", "-p", base, trees[1]);
    char *mine = GIT(l, git, "commit-tree", "-m", "mine", "-p", base, trees[2]);
    size_t size;
    int status;
    git.may_clash = true;
    git.size = &size;
    git.status = &status;
    char *tree = GIT(l, git, "-c", PREFER_MINE, "-c",
                     prefers_mine ? "merge.default=mine" : "merge.default=text", "merge-tree",
                     "--write-tree", "--name-only", "--no-messages", "-z", theirs, mine);
    free(mine);
    free(theirs);
    free(base);
    if (!status || prefers_mine)
        return tree;
    size_t before = json_object_size(l->clashes);
    for (const char *name = tree + strlen(tree) + 1; notes_clashes && name < tree + size;
         name += strlen(name) + 1) {
        char *path = path_join(repo->top ? repo->top : repo->path, name);
        path_set_add(l->clashes, path);
        free(path);
    }
    if (notes_clashes && !before && !json_object_size(l->clashes))
        path_set_add(l->clashes, repo->path);
    free(tree);
    return NULL;
}

char *trees_merge(struct repository *repo, const char *base, const char *theirs, const char *mine)
{
    return try_merging(repo, (const char *const[]){base, theirs, mine},
                       repository_prefers_mine(repo), true);
}

static char *merge_trees_of(struct repository *repo, const char *const commits[3],
                            bool is_last_resort)
{
    char *trees[3];
    for (size_t i = 0; i < COUNT_OF(trees); i++)
        trees[i] = commit_tree(repo, commits[i]);
    char *tree = try_merging(repo, (const char *const *)trees, repository_prefers_mine(repo),
                             is_last_resort);
    for (size_t i = 0; i < COUNT_OF(trees); i++)
        free(trees[i]);
    return tree;
}

/* A commit by the people of `model`. With no `other` parent, it has that one's date and message. */
static char *make_commit(struct repository *repo, const char *model, const char *tree,
                         const char *parent, const char *other)
{
    struct git git = repository_apart(repo);
    char *fields = GIT(repo->landing, git, "log", "-1", "--date=raw", people_and_message, model);
    const char *variables[8] = {repo->variables[0], repo->variables[1]};
    char *rest = fields;
    for (size_t i = 2; i + 1 < COUNT_OF(variables); i++)
        variables[i] = strsep(&rest, "\n");
    char *merge = cli_format("Merge the transaction '%s'\n", named_name(repo->landing->named));
    variables[COUNT_OF(variables) - 2] = other ? NULL : variables[COUNT_OF(variables) - 2];
    git.variables = variables;
    git.input = other ? merge : rest;
    char *commit =
        GIT(repo->landing, git, "commit-tree", tree, "-p", parent, other ? "-p" : NULL, other);
    free(merge);
    free(fields);
    return commit;
}

/* NULL if they are no straight line, or one of them clashes. */
static char *replay(struct repository *repo, const char *base, const char *theirs, const char *mine)
{
    char *lines = GIT(repo->landing, repository_apart(repo), "rev-list", "--reverse",
                      "--topo-order", "--parents", mine, "--not", theirs, *base ? base : NULL);
    char *tip = cli_format("%s", theirs);
    char *rest = lines;
    for (char *parents; tip && (parents = strsep(&rest, "\n")) && *parents;) {
        const char *commit = strsep(&parents, " ");
        const char *sides[] = {parents ? parents : "", tip, commit};
        char *tree = strchr(sides[0], ' ') ? NULL : merge_trees_of(repo, sides, false);
        char *next = tree ? make_commit(repo, commit, tree, tip, NULL) : NULL;
        free(tree);
        free(tip);
        tip = next;
    }
    free(lines);
    return tip;
}

/* What cannot be replayed, as after an amended commit or a merge, is merged. */
char *commits_merge(struct repository *repo, const char *base, const char *theirs, const char *mine)
{
    bool has_only_added = commit_is_ancestor(repo, base, mine);
    if (commit_is_ancestor(repo, theirs, mine) && commit_is_ancestor(repo, base, theirs))
        return cli_format("%s", mine);
    char *tip = has_only_added ? replay(repo, base, theirs, mine) : NULL;
    if (tip)
        return tip;
    struct git git = repository_apart(repo);
    git.may_fail = true;
    char *fork = has_only_added && commit_is_ancestor(repo, base, theirs)
                     ? GIT(repo->landing, git, "merge-base", theirs, mine)
                     : cli_format("%s", base);
    char *tree = merge_trees_of(repo, (const char *const[]){fork, theirs, mine}, true);
    tip = tree ? make_commit(repo, mine, tree, theirs, mine) : NULL;
    free(tree);
    free(fork);
    return tip;
}
