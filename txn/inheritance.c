#include "txn/inheritance.h"

#include "txn/nesting.h"

struct inheritance {
    struct workspace workspace;
    ARRAY(struct pin *) pins; /* keep the pages that the workspace points to */
};

static int make_heir(struct txn *txn)
{
    txn->inheritance = calloc(1, sizeof(*txn->inheritance));
    if (!txn->inheritance)
        return -ENOMEM;
    workspace_init(&txn->inheritance->workspace, txn->manager->store, txn->workspace.merge);
    txn_restack(txn);
    return 0;
}

int inheritance_copy(struct txn *txn, const struct txn *from)
{
    const struct inheritance *model = from->inheritance;
    int err = make_heir(txn);
    if (!err)
        err = array_reserve(&txn->inheritance->pins, model->pins.count);
    for (size_t i = 0; !err && i < model->pins.count; i++) {
        struct pin *pin = malloc(sizeof(*pin));
        if (!pin)
            return -ENOMEM;
        pin_version(txn->manager->store, pin, model->pins.at[i]->tree.root, model->pins.at[i]->seq);
        txn->inheritance->pins.at[txn->inheritance->pins.count++] = pin;
    }
    return err ? err : workspace_absorb(&txn->inheritance->workspace, &model->workspace);
}

static int inherit(struct txn *heir, const struct workspace *committed)
{
    if (!heir->inheritance && make_heir(heir))
        return -ENOMEM;
    struct inheritance *inheritance = heir->inheritance;
    if (committed->pages || committed->shared) {
        struct pin *pin = malloc(sizeof(*pin));
        int err = pin ? array_reserve(&inheritance->pins, 1) : -ENOMEM;
        if (!err)
            err = pin_newest(heir->manager->store, pin);
        if (err) {
            free(pin);
            return err;
        }
        inheritance->pins.at[inheritance->pins.count++] = pin;
    }
    return workspace_absorb(&inheritance->workspace, committed);
}

void inheritance_add(struct txn *heir, const struct txn *committed)
{
    heir->manager->unseen_ids = heir->manager->store->next_id;
    int err = inherit(heir, &committed->workspace);
    if (err)
        txn_ruin(heir, err);
}

const struct workspace *inheritance_workspace(const struct txn *txn)
{
    return &txn->inheritance->workspace;
}

void inheritance_drop(struct txn *txn)
{
    struct inheritance *inheritance = txn->inheritance;
    if (!inheritance)
        return;
    workspace_clear(&inheritance->workspace);
    for (size_t i = 0; i < inheritance->pins.count; i++) {
        pin_release(inheritance->pins.at[i]);
        free(inheritance->pins.at[i]);
    }
    array_free(&inheritance->pins);
    free(inheritance);
    txn->inheritance = NULL;
}
