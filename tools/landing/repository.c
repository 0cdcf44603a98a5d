#include "tools/landing/repository.h"

#include <fnmatch.h>
#include <unistd.h>

#include "pager/base/bytes.h"

#define UNPACKED_BYTES_MAX ((off_t)MIB)

/* In a repository's directory: what git merges, and what each of its commands writes anew. */
static const char *const own_files[] = {"objects",     "refs",          "logs",      "reftable",
                                        "packed-refs", "index",         "HEAD",      "*.lock",
                                        "ORIG_HEAD",   "FETCH_HEAD",    "*_EDITMSG", "AUTO_MERGE",
                                        "info/refs",   "sharedindex.*", "gc.*"};
/* What a command that has stopped half-way leaves there. */
static const char *const unfinished[] = {"MERGE_HEAD", "CHERRY_PICK_HEAD", "REVERT_HEAD",
                                         "rebase-merge", "rebase-apply"};

static bool has(struct landing *l, const struct tree_root *root, const char *dir, const char *name)
{
    char *path = path_join(dir, name);
    bool is_there = file_look(l, root, path).st.st_mode;
    free(path);
    return is_there;
}

static bool is_repository(struct landing *l, const struct tree_root *root, const char *dir)
{
    return has(l, root, dir, "HEAD") && has(l, root, dir, "objects") && has(l, root, dir, "refs");
}

static bool is_own_file(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(own_files); i++)
        if (!fnmatch(own_files[i], name, FNM_PATHNAME | FNM_LEADING_DIR))
            return true;
    return false;
}

/* The side's paths that are git's own files in a present repository, each with that one's path. */
static json_t *find_own_files(struct landing *l, const struct side *side, json_t *repositories)
{
    json_t *files = cli_must(json_object());
    path_set_each (path, side->paths) {
        for (const char *slash = strstr(path, ".git/");
             slash && (slash = strchr(slash + 1, '/'));) {
            char *dir = cli_format("%.*s", (int)(slash - path), path);
            if (is_own_file(slash + 1) && !path_set_has(repositories, dir))
                path_set_put(repositories, dir,
                             json_boolean(is_repository(l, &l->theirs.root, dir)));
            if (is_own_file(slash + 1) && json_is_true(json_object_get(repositories, dir))) {
                path_set_put_text(files, path, dir);
                slash = NULL;
            }
            free(dir);
        }
    }
    return files;
}

/* As find_own_files(), with the path only if others have changed that repository, and else false.
 */
static json_t *find_shared(struct landing *l)
{
    json_t *repositories = cli_must(json_object());
    json_t *mine = find_own_files(l, &l->mine, repositories);
    json_t *theirs = find_own_files(l, &l->theirs, repositories);
    json_object_clear(repositories);
    path_set_each (path, theirs) {
        path_set_add(repositories, path_set_text(theirs, path));
        if (!fnmatch("*.lock", path, 0) && !strstr(path, "/objects/") && !l->obstacle &&
            json_is_true(json_object_get(l->theirs.paths, path)))
            l->obstacle = cli_format("%s", path);
    }
    path_set_each (path, mine)
        if (!path_set_has(repositories, path_set_text(mine, path)))
            path_set_put(mine, path, json_false());
    json_decref(theirs);
    json_decref(repositories);
    return mine;
}

json_t *landing_find_git_files(struct landing *l)
{
    json_t *files = find_shared(l);
    path_set_each (path, files)
        path_set_put(files, path, json_boolean(path_set_text(files, path)));
    return files;
}

/* Planning. */

static void refuse(struct repository *repo, const char *name, const char *why)
{
    char *path = path_join(repo->path, name);
    path_set_add(repo->landing->clashes, path);
    cli_strings_add(&repo->landing->notes, cli_format("%s: %s", repo->path, why));
    repo->landing->cannot_mark = true;
    free(path);
}

static struct checkout checkout_in(const struct repository *repo, const struct tree_root *root)
{
    return (struct checkout){path_join(root->path, repo->path),
                             repo->top ? path_join(root->path, repo->top) : NULL};
}

static void checkout_free(struct checkout *checkout)
{
    free(checkout->dir);
    free(checkout->tree);
    free(checkout->branch);
    json_decref(checkout->refs);
}

/* The variable that lends the objects of these, up to a NULL. A path may have colons. To free. */
static char *lend(const struct checkout *const *checkouts)
{
    char *text;
    size_t size;
    FILE *stream = cli_must(open_memstream(&text, &size));
    fputs("GIT_ALTERNATE_OBJECT_DIRECTORIES=", stream);
    for (; *checkouts; checkouts++) {
        fputc('"', stream);
        for (const char *at = (*checkouts)->dir; *at; at++)
            fprintf(stream, "%s%c", strchr("\"\\", *at) ? "\\" : "", *at);
        fprintf(stream, "/objects\"%s", checkouts[1] ? ":" : "");
    }
    fclose(stream);
    return text;
}

static void make_scratch(struct repository *repo)
{
    struct landing *l = repo->landing;
    char *name = landing_scratch_name(l);
    char *format = GIT(l, (struct git){repo->theirs.dir}, "rev-parse", "--show-object-format");
    repo->scratch = path_join(l->scratch.path, name);
    free(GIT(l, (struct git){repo->scratch}, "init", "--bare", "--template=", "--object-format",
             format));
    repo->variables[0] =
        lend((const struct checkout *[]){&repo->theirs, &repo->mine, &repo->base, NULL});
    repo->variables[1] = cli_format("GIT_SHALLOW_FILE=%s/shallow", repo->theirs.dir);
    free(format);
    free(name);
}

static struct git apart_in(const struct repository *repo, const struct checkout *checkout)
{
    struct git git = repository_apart(repo);
    git.dir = checkout->dir;
    git.tree = checkout->tree ? checkout->tree : repo->scratch;
    return git;
}

/* Empty while it has conflicts. Git would write to the index, so it gets a copy. */
static char *index_tree(struct repository *repo, const struct checkout *checkout,
                        const struct tree_root *root)
{
    struct landing *l = repo->landing;
    char *path = path_join(repo->path, "index");
    char *name = landing_scratch_name(l);
    char *copy = path_join(l->scratch.path, name);
    struct file index = file_look(l, root, path);
    if (index.st.st_mode)
        file_place(l, &l->scratch, name, &index);
    struct git git = apart_in(repo, checkout);
    git.index = copy;
    git.may_fail = true;
    char *tree = GIT(l, git, "write-tree");
    free(copy);
    free(name);
    free(path);
    return tree;
}

static bool has_staged(struct repository *repo)
{
    char *old = GIT(repo->landing, apart_in(repo, &repo->base), "ls-files", "--stage");
    char *own = GIT(repo->landing, apart_in(repo, &repo->mine), "ls-files", "--stage");
    bool differs = strcmp(old, own) != 0;
    free(own);
    free(old);
    return differs;
}

static void plan_index(struct repository *repo, const char *head)
{
    struct landing *l = repo->landing;
    char *own_head = commit_tree(repo, checkout_head(&repo->mine));
    char *their_head = commit_tree(repo, checkout_head(&repo->theirs));
    char *base =
        repo->leaves_commits ? cli_format("%s", own_head) : index_tree(repo, &repo->base, &l->base);
    char *mine = index_tree(repo, &repo->mine, &l->mine.root);
    const char *theirs = repo->old_index = index_tree(repo, &repo->theirs, &l->theirs.root);
    if (!*base || !*mine || !*theirs)
        refuse(repo, "index", "git has conflicts of its own there; resolve those first");
    else if (!repo->leaves_commits && !strcmp(mine, own_head) && !strcmp(theirs, their_head))
        repo->new_index = commit_tree(repo, head);
    else
        repo->new_index = trees_merge(repo, base, theirs, mine);
    free(mine);
    free(base);
    free(their_head);
    free(own_head);
}

static void list_differences(struct repository *repo, const char *from, const char *to,
                             json_t *paths)
{
    size_t size;
    struct git git = apart_in(repo, &repo->mine);
    git.size = &size;
    char *names =
        GIT(repo->landing, git, "diff", "--name-only", "--no-renames", "-z", from, to, "--");
    for (const char *name = names; name < names + size; name += strlen(name) + 1) {
        char *path = path_join(repo->top, name);
        path_set_add(paths, path);
        free(path);
    }
    free(names);
}

/* Files that are as the transaction's branch has them belong to that, and not to the present one.
 */
static void leave_committed_files(struct repository *repo)
{
    struct landing *l = repo->landing;
    json_t *committed = cli_must(json_object());
    json_t *edited = cli_must(json_object());
    char *base = commit_tree(repo, checkout_head(&repo->base));
    char *mine = commit_tree(repo, checkout_head(&repo->mine));
    list_differences(repo, base, mine, committed);
    list_differences(repo, mine, NULL, edited);
    path_set_each (path, committed)
        if (!path_set_has(edited, path))
            path_set_add(l->spared, path);
    if (json_object_size(committed))
        cli_strings_add(&l->notes, cli_format("%s is checked out, so what was committed in the "
                                              "transaction is only on %s",
                                              repo->theirs.branch, repo->mine.branch));
    free(mine);
    free(base);
    json_decref(edited);
    json_decref(committed);
}

static bool can_merge(struct repository *repo)
{
    struct landing *l = repo->landing;
    if (!is_repository(l, &l->base, repo->path) || !is_repository(l, &l->mine.root, repo->path)) {
        refuse(repo, "HEAD", "one side has made or removed this repository");
        return false;
    }
    for (size_t i = 0; i < COUNT_OF(unfinished); i++) {
        if (has(l, &l->mine.root, repo->path, unfinished[i]) &&
            !has(l, &l->base, repo->path, unfinished[i])) {
            refuse(repo, unfinished[i], "finish or abort git's command in the transaction first");
            return false;
        }
    }
    return true;
}

static void plan(struct landing *l, const char *path)
{
    struct repository *repo = cli_must(calloc(1, sizeof(*repo)));
    if (array_push(&l->repositories, repo))
        cli_out_of_memory();
    *repo = (struct repository){l, cli_format("%s", path)};
    if (!strcmp(basename(path), ".git") && !path_go_up(repo->top = cli_format("%s", path)))
        *repo->top = '\0';
    if (!can_merge(repo))
        return;
    repo->base = checkout_in(repo, &l->base);
    repo->mine = checkout_in(repo, &l->mine.root);
    repo->theirs = checkout_in(repo, &l->theirs.root);
    refs_read(l, &repo->base);
    refs_read(l, &repo->mine);
    refs_read(l, &repo->theirs);
    make_scratch(repo);
    const char *head = refs_plan(repo);
    if (has_staged(repo))
        plan_index(repo, head);
    if (repo->leaves_commits && repo->top)
        leave_committed_files(repo);
}

void landing_plan_git(struct landing *l)
{
    json_t *files = find_shared(l);
    json_t *shared = cli_must(json_object());
    path_set_each (path, files) {
        const char *dir = path_set_text(files, path);
        if (!dir)
            continue;
        const char *name = path + strlen(dir) + 1;
        size_t length = strncmp(name, "info/", strlen("info/")) ? strcspn(name, "/") : strlen(name);
        char *top = cli_format("%s/%.*s", dir, (int)length, name);
        path_set_add(l->spared, top);
        path_set_add(shared, dir);
        free(top);
    }
    if (l->obstacle && !path_set_covers(shared, l->obstacle)) {
        free(l->obstacle);
        l->obstacle = NULL;
    }
    path_set_each (dir, shared)
        if (!l->obstacle)
            plan(l, dir);
    json_decref(shared);
    json_decref(files);
}

/* Applying. */

/* Of what `revisions` and the options reach in `from`, the objects that `to` lacks. */
static void send_objects(struct repository *repo, struct git from, const struct checkout *to,
                         const char *revisions, bool takes_all)
{
    struct landing *l = repo->landing;
    char *lent = lend((const struct checkout *[]){to, NULL});
    int pack = -1;
    from.variables = (const char *[]){lent, repo->variables[1], NULL};
    from.input = revisions;
    from.output_fd = &pack;
    free(GIT(l, from, "pack-objects", "--revs", "--local", "--stdout", takes_all ? "--all" : NULL,
             "--reflog", "--indexed-objects"));
    off_t size = lseek(pack, 0, SEEK_END);
    lseek(pack, 0, SEEK_SET);
    struct git into = {to->dir, .input_fd = pack};
    free(size > UNPACKED_BYTES_MAX ? GIT(l, into, "index-pack", "--stdin")
                                   : GIT(l, into, "unpack-objects"));
    if (pack >= 0)
        close(pack);
    free(lent);
}

static void apply(struct repository *repo)
{
    struct landing *l = repo->landing;
    struct checkout result = checkout_in(repo, &l->result);
    char *revisions;
    size_t size;
    FILE *stream = cli_must(open_memstream(&revisions, &size));
    path_set_each (name, repo->theirs.refs)
        fprintf(stream, "^%s\n", path_set_text(repo->theirs.refs, name));
    fflush(stream);
    char *objects = path_join(repo->path, "objects");
    if (path_set_has(l->spared, objects) || repo->updates.count || repo->new_index)
        send_objects(repo, (struct git){repo->mine.dir}, &result, revisions, true);
    for (size_t i = 0; i < repo->updates.count; i++)
        if (repo->updates.at[i].object && *repo->updates.at[i].object)
            fprintf(stream, "%s\n", repo->updates.at[i].object);
    if (repo->new_index)
        fprintf(stream, "%s\n", repo->new_index);
    fclose(stream);
    if (repo->updates.count || repo->new_index)
        send_objects(repo, repository_apart(repo), &result, revisions, false);
    refs_apply(repo, result.dir);
    if (repo->new_index)
        free(GIT(l, apart_in(repo, &result), "read-tree", "-m", "-i", repo->old_index,
                 repo->new_index));
    free(objects);
    free(revisions);
    checkout_free(&result);
}

void landing_apply_git(struct landing *l)
{
    for (size_t i = 0; i < l->repositories.count; i++)
        apply(l->repositories.at[i]);
}

void landing_free_git(struct landing *l)
{
    for (size_t i = 0; i < l->repositories.count; i++) {
        struct repository *repo = l->repositories.at[i];
        for (size_t j = 0; j < repo->updates.count; j++) {
            free(repo->updates.at[j].name);
            free(repo->updates.at[j].message);
            free(repo->updates.at[j].object);
        }
        array_free(&repo->updates);
        checkout_free(&repo->base);
        checkout_free(&repo->mine);
        checkout_free(&repo->theirs);
        char *texts[] = {repo->path,         repo->top,       repo->scratch,  repo->variables[0],
                         repo->variables[1], repo->old_index, repo->new_index};
        for (size_t j = 0; j < COUNT_OF(texts); j++)
            free(texts[j]);
        free(repo);
    }
    array_free(&l->repositories);
}
