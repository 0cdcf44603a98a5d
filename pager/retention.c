#include "pager/retention.h"

#include "pager/branch.h"
#include "pager/commit.h"
#include "pager/deaths.h"

int retention_keep_newest(struct store *store, struct version *version)
{
    int err = store_room(store, CATALOGUE_CHANGE_PAGES, ROOM_TO_GROW);
    if (err || (err = tree_seal(&store->files)))
        return err;
    commit_begin(store);
    commit_bypass_log(store);
    version->seq = store->seq;
    version->tree = (struct tree){store, TREE_FILES, store->files.root, store->files.nodes};
    err = catalogue_put_version(store, version);
    commit_end(store, 0); /* a put that fails changes nothing */
    return err;
}

int retention_rehearse_end(const struct version *version, uint64_t gone, uint64_t *pages)
{
    struct store *store = version->tree.store;
    int err = catalogue_rehearse(store, catalogue_key_of(version), catalogue_key_of(version));
    return err || version->kind == CATALOGUE_EXCERPT ? err : deaths_rehearse(version, gone, pages);
}

int retention_end(const struct version *version)
{
    int err = 0;
    if (version->kind == CATALOGUE_EXCERPT)
        branch_free(&version->tree, 0, NULL);
    else
        err = deaths_free_own(version);
    return err ? err : catalogue_delete(version->tree.store, catalogue_key_of(version));
}

int retention_put_excerpt(const struct tree *tree, uint64_t pages, uint64_t former)
{
    struct store *store = tree->store;
    struct version old;
    assert(store->pending.overflowed && tree->kind == TREE_BRANCH && !tree->drafts);
    if (former) {
        int err = catalogue_find(store, 0, CATALOGUE_EXCERPT, former, &old);
        if (err || (err = catalogue_delete(store, catalogue_key_of(&old))))
            return err;
        branch_free(&old.tree, 0, tree);
    }
    return catalogue_put_version(store,
                                 &(struct version){CATALOGUE_EXCERPT, 0, store->seq, *tree, pages});
}
