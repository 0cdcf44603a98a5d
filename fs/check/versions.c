/* Reading the catalogue. An item that makes no sense is struck out, and all else stays. */
#include "fs/check/checker.h"
#include "fs/records/history_entry.h"
#include "fs/records/named_items.h"
#include "pager/snapshot.h"

#define LAST_KEY ((struct key){CATALOGUE_INDEX.major - 1, UINT64_MAX})

void versions_clear(struct checked *version)
{
    tree_destroy(&version->listed.tree);
    array_free(&version->pieces);
    array_free(&version->spent);
    array_free(&version->bad_copies);
    array_free(&version->gaps);
    array_free(&version->uncertain);
    array_free(&version->bad_maps);
    free(version->name);
}

/* Of two that claim one commit, the more valuable kind comes first. */
static int by_seq(const void *a, const void *b)
{
    const struct version *x = &(*(struct checked *const *)a)->listed;
    const struct version *y = &(*(struct checked *const *)b)->listed;
    return x->seq != y->seq ? compare_numbers(x->seq, y->seq) : compare_numbers(x->kind, y->kind);
}

static int compare_seq(const void *seq, const void *member)
{
    return compare_numbers(*(const uint64_t *)seq, (*(struct checked *const *)member)->listed.seq);
}

static struct checked *find(const struct checker *checker, uint64_t seq)
{
    struct checked **found = array_search(&checker->versions, &seq, compare_seq);
    return found ? *found : NULL;
}

static struct checked *find_base(const struct checker *checker, uint64_t branch)
{
    struct checked *base = find(checker, branch);
    return base && base->listed.kind == CATALOGUE_BASE ? base : NULL;
}

static int strike(struct checker *checker, struct key key)
{
    enum catalogue_kind kind = catalogue_kind_of(key);
    enum fault fault = FAULT_HISTORY_LOST;
    if (catalogue_branch_of(key) || kind == CATALOGUE_BASE)
        fault = FAULT_NAMED_LOST;
    else if (kind == CATALOGUE_SNAPSHOT)
        fault = FAULT_SNAPSHOTS_LOST;
    if (!(checker->struck & UINT64_C(1) << fault))
        findings_add(checker, NULL, fault, (struct check_finding){0});
    checker->struck |= UINT64_C(1) << fault;
    return tree_delete(&checker->store->catalogue, key);
}

/* Takes out the versions that `keeps` refuses, given the last one that it accepted. */
static int sift(struct checker *checker,
                bool (*keeps)(struct checker *checker, struct checked *version,
                              const struct checked *last))
{
    struct checked **at = checker->versions.at;
    size_t count = checker->versions.count;
    int err = 0;
    checker->versions.count = 0;
    for (size_t i = 0, kept = 0; i < count; i++) {
        if (err || keeps(checker, at[i], kept ? at[kept - 1] : NULL)) {
            at[kept++] = at[i];
            checker->versions.count = kept;
            continue;
        }
        err = strike(checker, catalogue_key_of(&at[i]->listed));
        versions_clear(at[i]);
        free(at[i]);
    }
    return err;
}

/* -EIO if its note is malformed. */
static int add(struct checker *checker, const struct version *listed)
{
    struct snapshot snapshot = {0};
    struct named_header header = {0};
    if ((listed->kind == CATALOGUE_SNAPSHOT && snapshot_decode(listed, &snapshot)) ||
        (listed->kind == CATALOGUE_BASE && named_header_decode(listed, &header)))
        return -EIO;
    struct checked *version = calloc(1, sizeof(*version));
    if (!version || array_push(&checker->versions, version)) {
        free(version);
        return -ENOMEM;
    }
    version->listed = *listed;
    version->tree = &version->listed.tree;
    version->was_repaired =
        catalogue_is_past_state(listed->kind) && listed->tree.root.birth == listed->seq;
    if (listed->kind == CATALOGUE_BASE)
        version->base = version->head = version->settled = version;
    const char *name = version->base ? header.name : snapshot.name;
    return name[0] && !(version->name = strdup(name)) ? -ENOMEM : 0;
}

static bool find_place(struct checker *checker, struct checked *version, const struct checked *last)
{
    if (last && last->listed.seq == version->listed.seq)
        return false;
    if (!version->listed.branch)
        return true;
    struct checked *base = find_base(checker, version->listed.branch);
    if (!base)
        return false;
    struct checked **end = version->listed.kind == CATALOGUE_STEP ? &base->head : &base->settled;
    version->base = base;
    version->previous = version->partner = *end;
    *end = version;
    base->partner = base->head == base ? NULL : base->head;
    return true;
}

static int each_item(struct checker *checker,
                     int (*judge)(struct checker *checker, const struct item *item))
{
    struct item item;
    int err;
    for (struct key at = KEY_FIRST;
         !(err = tree_seek(checker->catalogue.tree, at, LAST_KEY, &item));
         at = key_next(item.key)) {
        err = judge(checker, &item);
        if (err && (err != -EIO || (err = strike(checker, item.key))))
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

static int read_version(struct checker *checker, const struct item *item)
{
    struct version listed;
    if (!catalogue_is_version(item->key))
        return 0;
    int err = catalogue_decode(checker->store, item, &listed);
    return err ? err : add(checker, &listed);
}

int versions_read(struct checker *checker)
{
    int err = each_item(checker, read_version);
    array_sort(&checker->versions, by_seq);
    return err ? err : sift(checker, find_place);
}

/* It lacks whatever the newest version lacked at the checkpoint. */
static int inherit_damage(struct checked *mark, const struct checked *newest)
{
    int err = 0;
    mark->has_lost_nodes = newest->has_lost_nodes;
    for (size_t i = 0; !err && i < newest->gaps.count; i++)
        err = array_push(&mark->gaps, newest->gaps.at[i]);
    for (size_t i = 0; !err && i < newest->uncertain.count; i++)
        err = array_push(&mark->uncertain, newest->uncertain.at[i]);
    return err;
}

int versions_add_redone(struct checker *checker)
{
    struct version listed = {.seq = checker->store->root.seq};
    int err;
    while (!(err = catalogue_next(checker->store, 0, CATALOGUE_MARK, listed.seq, &listed)) &&
           !(err = add(checker, &listed))) {
        struct checked *mark = checker->versions.at[checker->versions.count - 1];
        if ((err = survey_version(checker, mark)) || (err = inherit_damage(mark, &checker->newest)))
            return err;
    }
    return err == -ENOENT ? 0 : err;
}

static bool is_free_side(const struct checked *version)
{
    return version && version_is_of_history(version) && !version->entry;
}

static bool claim_sides(struct checker *checker, const struct history_entry *entry)
{
    struct checked *before = find(checker, entry->before);
    struct checked *after = entry->after ? find(checker, entry->after) : &checker->newest;
    if (!is_free_side(before) || !(entry->after ? is_free_side(after) : !checker->tally.open_entry))
        return false;
    before->entry = entry->number;
    before->partner = after;
    if (entry->after) {
        after->entry = entry->number;
        after->partner = before;
    }
    return true;
}

static bool is_sound_step(const struct checker *checker, const struct checked *base,
                          const struct history_entry *step)
{
    struct named_header header;
    const struct checked *before = find(checker, step->before);
    const struct checked *after = find(checker, step->after);
    return !named_header_decode(&base->listed, &header) && step->number <= header.steps && before &&
           before->base == base && after && after->base == base && step->before < step->after;
}

static bool is_sound_note(struct checker *checker, const struct item *item)
{
    uint64_t branch = catalogue_branch_of(item->key);
    const struct checked *base = find_base(checker, branch);
    struct history_entry entry;
    struct entry link;
    switch (catalogue_kind_of(item->key)) {
    case CATALOGUE_ENTRY:
        if (history_entry_decode(item, &entry))
            return false;
        return branch ? base && is_sound_step(checker, base, &entry) : claim_sides(checker, &entry);
    case CATALOGUE_READ:
        return base && item->size == 1 && item->key.minor && item->key.minor < INO_LIMIT;
    case CATALOGUE_READ_NAME:
        return base && !link_decode(item, &link);
    default:
        return key_equal(item->key, catalogue_key(0, CATALOGUE_SCRUB, 0));
    }
}

static int read_note(struct checker *checker, const struct item *item)
{
    if (catalogue_is_version(item->key))
        return 0;
    if (!is_sound_note(checker, item))
        return -EIO;
    catalogue_count(&checker->tally, item, 1);
    return 0;
}

static bool is_wanted(struct checker *checker, struct checked *version, const struct checked *last)
{
    (void)checker, (void)last;
    return version->entry || !version_is_of_history(version);
}

/* A transaction that has lost notes of its reads must not miss a conflict for that. */
static int make_up_reads(struct checker *checker, uint64_t branch)
{
    struct key_range reads = {catalogue_key(branch, CATALOGUE_READ, 0),
                              catalogue_key(branch + 1, 0, 0)};
    uint8_t what = READ_EVERYTHING;
    return damaged_tree_has_real_gap(&checker->catalogue, reads)
               ? tree_put(checker->catalogue.tree, catalogue_key(branch, CATALOGUE_READ, ROOT_INO),
                          &what, sizeof(what))
               : 0;
}

static int take_stock(struct checker *checker, struct checked *version)
{
    enum catalogue_kind kind = version->listed.kind;
    checker->result->snapshots += kind == CATALOGUE_SNAPSHOT;
    checker->result->named += kind == CATALOGUE_BASE;
    checker->tally.excerpted += kind == CATALOGUE_EXCERPT ? version->listed.pages : 0;
    if (version_is_fork(version))
        return 0;
    if (checker->trunk.count)
        checker->trunk.at[checker->trunk.count - 1]->newer = version;
    int err = array_push(&checker->trunk, version);
    return err || kind != CATALOGUE_BASE ? err : make_up_reads(checker, version->listed.seq);
}

int versions_read_notes(struct checker *checker)
{
    checker->tally.last_entry = checker->store->tally.last_entry;
    int err = each_item(checker, read_note);
    if (!err)
        err = sift(checker, is_wanted);
    for (size_t i = 0; !err && i < checker->versions.count; i++)
        err = take_stock(checker, checker->versions.at[i]);
    checker->result->entries = checker->tally.entries;
    return err ? err : take_stock(checker, &checker->newest);
}
