/*
 * A git repository that both sides have changed. Git itself reads the three versions and writes the
 * result, so none of the files that hold objects, references or the index is copied or merged.
 *
 * 1. No commit that the present repository can reach is lost, but for a reference that only the
 *    transaction has changed. A commit that is replayed stays in its branch's reflog.
 * 2. Planning writes only to the scratch repository.
 */
#pragma once

#include "tools/landing/git.h"

/* The repository in one of the three trees. */
struct checkout {
    char *dir;
    char *tree;   /* NULL for a bare one, or a submodule's */
    json_t *refs; /* the object of each, by its full name; a detached HEAD is among them */
    char *branch; /* that HEAD names, or "HEAD" */
};

struct ref_update {
    char *name, *message;
    char
        *object; /* empty to delete the reference; NULL to drop the entry `message` of its reflog */
};

struct repository {
    struct landing *landing;
    char *path; /* of its directory, from the root */
    char *top;  /* of its files; NULL like a checkout's `tree` */
    struct checkout base, mine, theirs;
    char *scratch;
    char *variables[3]; /* that let the scratch repository read all three */

    ARRAY(struct ref_update) updates;
    const char *branch;          /* that HEAD is to name */
    bool leaves_commits;         /* the transaction's are on another branch than that */
    char *old_index, *new_index; /* as trees; or NULL if it stays */
};

static inline struct git repository_apart(const struct repository *repo)
{
    return (struct git){repo->scratch, .apart = repo->scratch,
                        .variables = (const char *const *)repo->variables};
}

/* Empty on a branch that has no commit yet. */
static inline const char *checkout_head(const struct checkout *checkout)
{
    return cli_json_text(checkout->refs, checkout->branch);
}

/* In an update, and by force, the transaction's lines win in a commit where they clash. */
static inline bool repository_prefers_mine(const struct repository *repo)
{
    return repo->landing->way == LANDING_UPDATES || repo->landing->way == LANDING_FORCES;
}

/* commits.c. Objects are named by strings to free, and an empty name is no commit at all. */

char *commit_tree(struct repository *repo, const char *commit);
bool commit_is_ancestor(struct repository *repo, const char *ancestor, const char *commit);

/* These two give NULL after noting the clashes. */
char *trees_merge(struct repository *repo, const char *base, const char *theirs, const char *mine);
char *commits_merge(struct repository *repo, const char *base, const char *theirs,
                    const char *mine);

/* refs.c */

void refs_read(struct landing *l, struct checkout *checkout);

/* Sets `updates`, `branch` and `leaves_commits`. Returns the commit that HEAD will have. */
const char *refs_plan(struct repository *repo);
void refs_apply(struct repository *repo, const char *dir);
