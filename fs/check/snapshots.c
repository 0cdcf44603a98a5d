/* Finding out which versions there are. */
#include <inttypes.h>
#include <stdio.h>

#include "fs/check/checker.h"
#include "pager/deaths.h"

static int by_seq(const void *a, const void *b)
{
    const struct version *x = *(struct version *const *)a;
    const struct version *y = *(struct version *const *)b;
    if (x->snapshot.seq != y->snapshot.seq)
        return compare_numbers(x->snapshot.seq, y->snapshot.seq);
    return (x->tree != &x->own_tree) - (y->tree != &y->own_tree);
}

void snapshots_sort(struct checker *checker)
{
    array_sort(&checker->versions, by_seq);
}

/* Without a name it is the newest version. */
static int add_version(struct checker *checker, const struct snapshot *snapshot)
{
    struct version *version = calloc(1, sizeof(*version));
    if (!version || array_push(&checker->versions, version)) {
        free(version);
        return -ENOMEM;
    }
    version->snapshot = *snapshot;
    version->own_tree = (struct tree){checker->store, TREE_FILES, snapshot->root, .nodes = 0};
    version->tree = snapshot->name[0] ? &version->own_tree : &checker->store->files;
    return 0;
}

struct version *snapshots_add_disposable(struct checker *checker, uint64_t seq,
                                         struct page_ref root)
{
    if (add_version(checker, &(struct snapshot){seq, root}))
        return NULL;
    struct version *version = checker->versions.at[checker->versions.count - 1];
    version->tree = &version->own_tree;
    version->is_disposable = true;
    return version;
}

void snapshots_drop(struct checker *checker)
{
    size_t kept = 0;
    for (size_t i = 0; i < checker->versions.count; i++) {
        struct version *version = checker->versions.at[i];
        if (version->is_dropped) {
            snapshots_clear_version(version);
            free(version);
        } else {
            checker->versions.at[kept++] = version;
        }
    }
    checker->versions.count = kept;
}

void snapshots_clear_version(struct version *version)
{
    tree_destroy(&version->own_tree);
    array_free(&version->pieces);
    array_free(&version->spent);
    array_free(&version->gaps);
    array_free(&version->uncertain);
    array_free(&version->bad_maps);
}

static int read_item(struct checker *checker, const struct item *item)
{
    struct store *store = checker->store;
    if (snapshot_is_key(item->key)) {
        struct snapshot snapshot;
        if (!snapshot_decode(item, &snapshot) && snapshot.seq > 0 && snapshot.seq <= store->seq)
            return add_version(checker, &snapshot);
        checker->dead_list_damaged = true;
        findings_add(checker, &checker->meta, FAULT_SNAPSHOTS_LOST, (struct check_finding){0});
        return 0;
    }
    struct dead_extent dead;
    if (!deaths_decode(item, &dead) && space_contains(&store->space, dead.extent))
        return array_push(&checker->dead_listed, dead);
    checker->dead_list_damaged = true;
    return 0;
}

int snapshots_read(struct checker *checker)
{
    struct item item;
    int err;
    for (struct key at = KEY_FIRST; !(err = tree_seek(checker->meta.tree, at, KEY_LAST, &item));
         at = key_next(item.key))
        if ((err = read_item(checker, &item)))
            return err;
    if (err != -ENOENT)
        return err;
    for (size_t i = 0; i < checker->meta.gaps.count; i++)
        checker->dead_list_damaged |= !checker->meta.gaps.at[i].presumed_empty;
    accounts_sort(checker);
    return add_version(checker, &(struct snapshot){.seq = checker->store->seq});
}

static bool is_taken(const struct checker *checker, const struct snapshot *snapshot)
{
    for (size_t i = 0; i < checker->versions.count; i++) {
        const struct snapshot *other = &checker->versions.at[i]->snapshot;
        if (checker->versions.at[i]->tree != &checker->store->files &&
            (other->seq == snapshot->seq || !strcmp(other->name, snapshot->name)))
            return true;
    }
    return false;
}

static int recover(struct checker *checker, const struct found_node *node)
{
    struct snapshot snapshot = {.seq = node->ref.birth + 1, .root = node->ref, .id = node->ref.sum};
    snprintf(snapshot.name, sizeof(snapshot.name), "recovered-%" PRIu64, snapshot.seq);
    if (snapshot.seq > checker->store->seq || is_taken(checker, &snapshot))
        return 0;
    int err = scan_find_settings(checker, node->ref);
    if (err)
        return err == -ENOMEM ? err : 0;
    err = add_version(checker, &snapshot);
    if (err)
        return err;
    struct version *version = checker->versions.at[checker->versions.count - 1];
    findings_add(checker, version, FAULT_SNAPSHOT_FOUND, (struct check_finding){0});
    return survey_version(checker, version);
}

/* The root of a lost snapshot is a live node that nothing points to. */
int snapshots_recover(struct checker *checker)
{
    struct key_range list = {KEY_FIRST, {1, 0}};
    if (!checker_trusts_map(checker) || !checker->dead_list_damaged ||
        !(checker->meta.has_lost || damaged_tree_has_gap(&checker->meta, list)))
        return 0;
    int err = scan_for_nodes(checker);
    for (unsigned level = NODE_LEVELS; level-- > 0;) {
        for (size_t i = 0; !err && i < checker->found.count; i++) {
            const struct found_node *node = &checker->found.at[i];
            if (node->level == level && node->kind == TREE_FILES &&
                !page_set_has(&checker->structure, node->ref.addr))
                err = recover(checker, node);
        }
    }
    snapshots_sort(checker);
    return err;
}
