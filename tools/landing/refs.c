/* Merging the branches, tags, stashes and HEAD of a repository. */
#include "tools/landing/repository.h"

#define BRANCHES "refs/heads/"
#define STASH "refs/stash"
#define ASIDE "refs/pactfs/"

static bool starts_with(const char *text, const char *start)
{
    return !strncmp(text, start, strlen(start));
}

void refs_read(struct landing *l, struct checkout *checkout)
{
    struct git git = {checkout->dir};
    char *lines = GIT(l, git, "for-each-ref", "--format=%(objectname) %(refname) %(symref)");
    checkout->refs = cli_must(json_object());
    for (char *rest = lines, *line; (line = strsep(&rest, "\n")) && *line;) {
        const char *object = strsep(&line, " ");
        const char *name = strsep(&line, " ");
        if (line && !*line)
            path_set_put_text(checkout->refs, name, object);
    }
    free(lines);
    checkout->branch =
        GIT(l, ((struct git){checkout->dir, .may_clash = true}), "symbolic-ref", "--quiet", "HEAD");
    if (*checkout->branch)
        return;
    free(checkout->branch);
    checkout->branch = cli_format("HEAD");
    char *commit = GIT(l, git, "rev-parse", "--verify", "HEAD");
    path_set_put_text(checkout->refs, "HEAD", commit);
    free(commit);
}

static void plan(struct repository *repo, const char *name, const char *object, const char *message)
{
    struct ref_update update = {cli_format("%s", name), cli_format("%s", message),
                                object ? cli_format("%s", object) : NULL};
    if (array_push(&repo->updates, update))
        cli_out_of_memory();
}

/* What the reference will have after the updates so far. */
static const char *planned(const struct repository *repo, const char *name)
{
    for (size_t i = repo->updates.count; i-- > 0;)
        if (repo->updates.at[i].object && !strcmp(repo->updates.at[i].name, name))
            return repo->updates.at[i].object;
    return cli_json_text(repo->theirs.refs, name);
}

/* Its entries as "OBJECT NAME@{TIME}\tMESSAGE", the newest first, each with its position. */
static json_t *read_reflog(struct repository *repo, const struct checkout *checkout,
                           const char *name)
{
    json_t *entries = cli_must(json_object());
    if (!path_set_has(checkout->refs, name))
        return entries;
    char *lines = GIT(repo->landing, (struct git){checkout->dir}, "log", "--walk-reflogs",
                      "--no-show-signature", "--no-patch", "--date=unix", "--format=%H %gD%x09%gs",
                      name, "--");
    json_int_t position = 0;
    for (char *rest = lines, *line; (line = strsep(&rest, "\n")) && strchr(line, '\t');)
        path_set_put(entries, line, json_integer(position++));
    free(lines);
    return entries;
}

static struct cli_strings newest_first(json_t *entries)
{
    struct cli_strings lines = {0};
    path_set_each (line, entries)
        cli_strings_add(&lines, line);
    return lines;
}

/* The stashes that the transaction has dropped go first, from the oldest, so positions hold. */
static void drop_stashes(struct repository *repo, json_t *old, json_t *own)
{
    json_t *present = read_reflog(repo, &repo->theirs, STASH);
    struct cli_strings lines = newest_first(present);
    size_t left = lines.list.count;
    for (size_t i = lines.list.count; i-- > 0;) {
        const char *line = lines.list.at[i];
        if (!path_set_has(old, line) || path_set_has(own, line))
            continue;
        char *entry = cli_format(STASH "@{%zu}", (size_t)cli_json_number(present, line));
        plan(repo, STASH, --left ? NULL : "", entry);
        free(entry);
    }
    array_free(&lines.list);
    json_decref(present);
}

static void replay_reflog(struct repository *repo, const char *name)
{
    json_t *old = read_reflog(repo, &repo->base, name);
    json_t *own = read_reflog(repo, &repo->mine, name);
    if (!strcmp(name, STASH))
        drop_stashes(repo, old, own);
    struct cli_strings lines = newest_first(own);
    while (lines.list.count) {
        const char *line = lines.list.at[--lines.list.count];
        char *object = cli_must(strndup(line, strcspn(line, " ")));
        if (!path_set_has(old, line))
            plan(repo, name, object, strchr(line, '\t') + 1);
        free(object);
    }
    array_free(&lines.list);
    json_decref(own);
    json_decref(old);
}

static void set_aside(struct repository *repo, const char *name, const char *object)
{
    char *aside = cli_format(ASIDE "%s", object);
    plan(repo, aside, object, "");
    cli_strings_add(&repo->landing->notes,
                    cli_format("the transaction's %s is kept as %s", name, aside));
    free(aside);
}

static void move_branch(struct repository *repo, const char *name, const char *base,
                        const char *theirs, const char *mine)
{
    bool is_contested = *theirs && strcmp(base, theirs) != 0;
    char *tip = is_contested ? commits_merge(repo, base, theirs, mine) : cli_format("%s", mine);
    if (!tip)
        return;
    char *message = cli_format("pactfs: %s", named_name(repo->landing->named));
    if (starts_with(name, BRANCHES))
        replay_reflog(repo, name);
    if (strcmp(planned(repo, name), mine) != 0)
        plan(repo, name, mine, message);
    if (strcmp(tip, mine) != 0)
        plan(repo, name, tip, message);
    free(message);
    free(tip);
}

/* A reference that others have moved, or are on, is not deleted. */
static void merge_ref(struct repository *repo, const char *name)
{
    const char *base = cli_json_text(repo->base.refs, name);
    const char *mine = cli_json_text(repo->mine.refs, name);
    const char *theirs = cli_json_text(repo->theirs.refs, name);
    bool is_only_mine = !strcmp(base, theirs);
    if (!strcmp(name, STASH))
        replay_reflog(repo, name);
    if (!strcmp(name, STASH) || !strcmp(base, mine) || !strcmp(mine, theirs))
        return;
    if (!*mine) {
        if (is_only_mine && strcmp(name, repo->branch) != 0)
            plan(repo, name, "", "");
    } else if (starts_with(name, BRANCHES)) {
        move_branch(repo, name, base, theirs, mine);
    } else if (is_only_mine || !*theirs ||
               (starts_with(name, "refs/remotes/") && commit_is_ancestor(repo, theirs, mine))) {
        plan(repo, name, mine, "");
    } else if (!starts_with(name, "refs/remotes/") || !commit_is_ancestor(repo, mine, theirs)) {
        set_aside(repo, name, mine);
    }
}

/*
 * A branch that the transaction has begun where it stood is like the one that it left: its commits
 * follow those of others, and it is checked out. In other cases of two different branches the
 * present one stays checked out. Returns whether the transaction's has been seen to.
 */
static bool plan_head(struct repository *repo)
{
    const char *own = repo->mine.branch;
    const char *base = checkout_head(&repo->base);
    const char *mine = checkout_head(&repo->mine);
    const char *theirs = checkout_head(&repo->theirs);
    bool is_detached = !strcmp(own, "HEAD");
    bool is_shared = !strcmp(own, repo->theirs.branch);
    bool is_unmoved = !strcmp(repo->base.branch, repo->theirs.branch) && !strcmp(base, theirs);
    bool is_new = !path_set_has(repo->base.refs, own) && !path_set_has(repo->theirs.refs, own) &&
                  *mine && commit_is_ancestor(repo, base, mine);
    repo->leaves_commits = !is_shared && !is_unmoved && !is_new;
    repo->branch = repo->leaves_commits ? repo->theirs.branch : own;
    if (repo->leaves_commits && is_detached && strcmp(base, mine) != 0)
        set_aside(repo, own, mine);
    if (repo->leaves_commits || !(is_detached || is_new))
        return false;
    if (!is_shared || strcmp(base, mine) != 0)
        move_branch(repo, own, base, theirs, mine);
    return true;
}

const char *refs_plan(struct repository *repo)
{
    json_t *names = cli_must(json_copy(repo->mine.refs));
    path_set_each (name, repo->base.refs)
        path_set_add(names, name);
    json_object_del(names, "HEAD");
    if (plan_head(repo))
        json_object_del(names, repo->mine.branch);
    path_set_each (name, names)
        merge_ref(repo, name);
    json_decref(names);
    return planned(repo, repo->branch);
}

/* Those with no message may be thousands, after a fetch, so they go together. */
void refs_apply(struct repository *repo, const char *dir)
{
    struct landing *l = repo->landing;
    struct git git = {dir};
    char *batch;
    size_t size;
    FILE *stream = cli_must(open_memstream(&batch, &size));
    for (size_t i = 0; i < repo->updates.count; i++) {
        const struct ref_update *update = &repo->updates.at[i];
        if (!update->object)
            free(GIT(l, git, "reflog", "delete", "--updateref", "--rewrite", update->message));
        else if (!*update->object)
            free(GIT(l, git, "update-ref", "--no-deref", "-d", update->name));
        else if (*update->message)
            free(GIT(l, git, "update-ref", "--no-deref", "--create-reflog", "-m", update->message,
                     update->name, update->object));
        else if (update->object == planned(repo, update->name))
            fprintf(stream, "update %s %s\n", update->name, update->object);
    }
    fclose(stream);
    if (size)
        free(GIT(l, ((struct git){dir, .input = batch}), "update-ref", "--stdin"));
    free(batch);
    if (strcmp(repo->branch, repo->theirs.branch) != 0 && strcmp(repo->branch, "HEAD") != 0)
        free(GIT(l, git, "symbolic-ref", "-m", "pactfs", "HEAD", repo->branch));
}
