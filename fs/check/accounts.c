/* The allocator's live bits and the meta tree's dead extents, against what the trees reach. */
#include "fs/check/checker.h"
#include "pager/deaths.h"
#include "pager/share.h"

static int by_addr(const void *a, const void *b)
{
    const struct dead_extent *x = a;
    const struct dead_extent *y = b;
    return compare_numbers(x->extent.addr, y->extent.addr);
}

static int read_dead(void *context, const struct tree_place *at, const struct item *item)
{
    (void)at;
    struct checker *checker = context;
    struct dead_extent dead;
    if (!deaths_decode(item, &dead) && space_contains(&checker->store->space, dead.extent))
        return array_push(&checker->dead_listed, dead);
    checker->dead_list_damaged = true;
    return 0;
}

int accounts_read(struct checker *checker)
{
    checker->dead_list_damaged = damaged_tree_has_real_gap(&checker->meta, KEY_RANGE_ALL);
    int err = tree_walk(checker->meta.tree, &(struct tree_walker){.item = read_dead}, checker);
    array_sort(&checker->dead_listed, by_addr);
    return err;
}

/* A live page that nothing mentions may be a leaf that the scan could not recognise. */
bool accounts_all_explained(const struct checker *checker)
{
    for (uint64_t i = 0; i < page_set_words(&checker->mentioned); i++)
        if (space_live_bits(&checker->store->space, i) & ~checker->mentioned.words[i])
            return false;
    return true;
}

/* The oldest version from commit `seq` on; the newest one if there is none. */
static size_t version_from(const struct checker *checker, uint64_t seq)
{
    size_t low = 0;
    for (size_t high = checker->trunk.count - 1; low < high;) {
        size_t middle = (low + high) / 2;
        if (checker->trunk.at[middle]->listed.seq < seq)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/*
 * A repair may take from a past state pages that a newer version keeps. When these die they are
 * listed for it all the same, and stay until it is deleted.
 */
static bool only_repaired_within(const struct checker *checker, uint64_t from, uint64_t until)
{
    for (size_t i = version_from(checker, from); i < checker->trunk.count; i++) {
        const struct checked *version = checker->trunk.at[i];
        if (version->listed.seq >= until)
            return true;
        if (!version->was_repaired)
            return false;
    }
    return false;
}

typedef ARRAY(struct dead_extent) dead_array;

/* Goes through a list in order of address, knowing the extents that cover where it is. */
struct sweep {
    const struct dead_extent *list;
    size_t count, next;
    dead_array covering; /* in order of birth and death */
};

static int by_life(const void *a, const void *b)
{
    const struct dead_extent *x = a;
    const struct dead_extent *y = b;
    return x->birth != y->birth ? compare_numbers(x->birth, y->birth)
                                : compare_numbers(x->death, y->death);
}

/* Lowers `*until` to where that next changes. */
static int sweep_to(struct sweep *sweep, uint64_t addr, uint64_t *until)
{
    dead_array *covering = &sweep->covering;
    for (; sweep->next < sweep->count && sweep->list[sweep->next].extent.addr <= addr;
         sweep->next++)
        if (array_push(covering, sweep->list[sweep->next]))
            return -ENOMEM;
    if (sweep->next < sweep->count)
        *until = MIN(*until, sweep->list[sweep->next].extent.addr);
    size_t kept = 0;
    for (size_t i = 0; i < covering->count; i++) {
        uint64_t end = covering->at[i].extent.addr + covering->at[i].extent.count;
        if (end <= addr)
            continue;
        *until = MIN(*until, end);
        covering->at[kept++] = covering->at[i];
    }
    covering->count = kept;
    array_sort(covering, by_life);
    return 0;
}

/* Pages that are rightly listed for a repaired version alone have that as an owner. */
static int excuse(struct checker *checker, const struct dead_extent *listed, struct extent pages)
{
    const struct checked *first = checker->trunk.at[version_from(checker, listed->birth)];
    if (first->listed.seq >= listed->death || !first->was_repaired)
        return -EUCLEAN;
    return shares_append(&checker->further, pages);
}

/* Pairs each owner that the walk has found for these pages with one that is listed. */
static int match_owners(struct checker *checker, const dead_array *walked, const dead_array *listed,
                        struct extent pages)
{
    size_t matched = 0;
    int err = 0;
    for (size_t i = 0; !err && i < listed->count; i++) {
        const struct dead_extent *dead = &listed->at[i];
        const struct dead_extent *found = matched < walked->count ? &walked->at[matched] : NULL;
        if (found && dead->birth == found->birth && dead->death >= found->death &&
            only_repaired_within(checker, found->death, dead->death))
            matched++;
        else
            err = excuse(checker, dead, pages);
    }
    return err || matched == walked->count ? err : -EUCLEAN;
}

/* -EUCLEAN if they differ. */
static int compare_dead(struct checker *checker)
{
    array_sort(&checker->dead_walked, by_addr);
    struct sweep walked = {checker->dead_walked.at, checker->dead_walked.count};
    struct sweep listed = {checker->dead_listed.at, checker->dead_listed.count};
    int err = 0;
    for (uint64_t addr = 0, until; !err && addr != UINT64_MAX; addr = until) {
        until = UINT64_MAX;
        if (!(err = sweep_to(&walked, addr, &until)) && !(err = sweep_to(&listed, addr, &until)))
            err = match_owners(checker, &walked.covering, &listed.covering,
                               (struct extent){addr, until - addr});
    }
    array_free(&walked.covering);
    array_free(&listed.covering);
    return err;
}

static void count_pages(struct check_finding *finding, uint64_t segment, uint64_t bits)
{
    if (bits && !finding->count)
        finding->page = segment * SEGMENT_PAGES + (uint64_t)__builtin_ctzll(bits);
    finding->count += (uint64_t)__builtin_popcountll(bits);
}

static bool counts_nodes_rightly(const struct checked *version)
{
    return version->nodes == version->tree->nodes;
}

/* Any other finding may be the reason for a wrong total, and its repair has them counted anew. */
static int compare_tally(struct checker *checker)
{
    struct store *store = checker->store;
    if (checker->result->findings)
        return 0;
    int err = deaths_count(store, &checker->tally.marked);
    if (!err)
        err = share_total(store, &checker->tally.shared);
    if (!err && memcmp(&checker->tally, &store->tally, sizeof(store->tally)) != 0)
        findings_add(checker, NULL, FAULT_TALLY, (struct check_finding){0});
    return err;
}

int accounts_compare(struct checker *checker)
{
    for (size_t i = 0; i < checker->versions.count; i++) {
        if (checker->versions.at[i]->is_astray) {
            findings_add(checker, NULL, FAULT_ASTRAY, (struct check_finding){0});
            return shares_settle(checker);
        }
    }
    int err = checker->dead_list_damaged ? -EUCLEAN : compare_dead(checker);
    if (err == -EUCLEAN)
        findings_add(checker, NULL, FAULT_DEAD_LIST, (struct check_finding){0});
    if (!err || err == -EUCLEAN)
        err = shares_settle(checker);
    if (!err)
        err = shares_compare(checker);
    if (err)
        return err;

    struct check_finding leaked = {0};
    struct check_finding unclaimed = {0};
    for (uint64_t i = 0; i < page_set_words(&checker->reached); i++) {
        uint64_t live = space_live_bits(&checker->store->space, i);
        count_pages(&leaked, i, live & ~checker->reached.words[i]);
        count_pages(&unclaimed, i, checker->reached.words[i] & ~live);
    }
    if (leaked.count)
        findings_add(checker, NULL, FAULT_LEAKED, leaked);
    if (unclaimed.count)
        findings_add(checker, NULL, FAULT_UNCLAIMED, unclaimed);
    if (!counts_nodes_rightly(&checker->newest) || !counts_nodes_rightly(&checker->saves) ||
        !counts_nodes_rightly(&checker->shares) || !counts_nodes_rightly(&checker->catalogue))
        findings_add(checker, NULL, FAULT_NODE_COUNT, (struct check_finding){0});
    return compare_tally(checker);
}
