/* The allocator's live bits and the meta tree's dead extents, against what the trees reach. */
#include "fs/check/checker.h"

static int by_addr(const void *a, const void *b)
{
    const struct dead_extent *x = a;
    const struct dead_extent *y = b;
    return compare_numbers(x->extent.addr, y->extent.addr);
}

static int compare_addr(const void *wanted, const void *member)
{
    uint64_t addr = *(const uint64_t *)wanted;
    const struct extent *extent = &((const struct dead_extent *)member)->extent;
    return addr < extent->addr ? -1 : addr - extent->addr >= extent->count;
}

void accounts_sort(struct checker *checker)
{
    array_sort(&checker->dead_listed, by_addr);
    for (size_t i = 1; i < checker->dead_listed.count; i++) {
        const struct dead_extent *dead = &checker->dead_listed.at[i];
        checker->dead_list_damaged |= compare_addr(&dead->extent.addr, dead - 1) == 0;
    }
}

const struct dead_extent *accounts_listed(const struct checker *checker, uint64_t addr)
{
    return array_search(&checker->dead_listed, &addr, compare_addr);
}

static uint64_t live_word(const struct space *space, uint64_t segment)
{
    uint64_t group = segment / GROUP_SEGMENTS;
    return group < space->groups.count ? space->groups.at[group]->live[segment % GROUP_SEGMENTS]
                                       : 0;
}

/* A live page that nothing mentions may be a leaf that the scan could not recognise. */
bool accounts_all_explained(const struct checker *checker)
{
    for (uint64_t i = 0; i < page_set_words(&checker->mentioned); i++)
        if (live_word(&checker->store->space, i) & ~checker->mentioned.words[i])
            return false;
    return true;
}

/* The oldest version from commit `seq` on; the newest one if there is none. */
static size_t version_from(const struct checker *checker, uint64_t seq)
{
    size_t low = 0;
    for (size_t high = checker->versions.count - 1; low < high;) {
        size_t middle = (low + high) / 2;
        if (checker->versions.at[middle]->snapshot.seq < seq)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/*
 * A repair may take from a snapshot pages that a newer version keeps. When these die they are
 * listed for the snapshot all the same, and stay until it is deleted.
 */
static bool only_repaired_within(const struct checker *checker, uint64_t from, uint64_t until)
{
    for (size_t i = version_from(checker, from); i < checker->versions.count; i++) {
        const struct version *version = checker->versions.at[i];
        if (version->snapshot.seq >= until)
            return true;
        if (!version_was_repaired(version))
            return false;
    }
    return false;
}

static bool all_walked_are_listed(const struct checker *checker)
{
    for (size_t i = 0; i < checker->dead_walked.count; i++) {
        const struct dead_extent *walked = &checker->dead_walked.at[i];
        for (uint64_t n = 0; n < walked->extent.count; n++) {
            const struct dead_extent *listed = accounts_listed(checker, walked->extent.addr + n);
            if (!listed || listed->birth != walked->birth || listed->death < walked->death ||
                !only_repaired_within(checker, walked->death, listed->death))
                return false;
        }
    }
    return true;
}

/* Counts as reached the pages that are rightly listed for repaired snapshots alone. */
static bool all_listed_are_needed(struct checker *checker)
{
    array_sort(&checker->dead_walked, by_addr);
    for (size_t i = 0; i < checker->dead_listed.count; i++) {
        const struct dead_extent *dead = &checker->dead_listed.at[i];
        const struct version *first = checker->versions.at[version_from(checker, dead->birth)];
        bool excused = first->snapshot.seq < dead->death && version_was_repaired(first);
        for (uint64_t n = 0, addr = dead->extent.addr; n < dead->extent.count; n++, addr++) {
            if (array_search(&checker->dead_walked, &addr, compare_addr))
                continue;
            if (!excused || page_set_has(&checker->reached, addr))
                return false;
            page_set_add(&checker->reached, addr);
        }
    }
    return true;
}

static void count_pages(struct check_finding *finding, uint64_t segment, uint64_t bits)
{
    if (bits && !finding->count)
        finding->page = segment * SEGMENT_PAGES + (uint64_t)__builtin_ctzll(bits);
    finding->count += (uint64_t)__builtin_popcountll(bits);
}

static bool counts_nodes_rightly(const struct version *version)
{
    return version->nodes == version->tree->nodes;
}

int accounts_compare(struct checker *checker)
{
    if (checker->dead_list_damaged || !all_walked_are_listed(checker) ||
        !all_listed_are_needed(checker))
        findings_add(checker, NULL, FAULT_DEAD_LIST, (struct check_finding){0});
    int err = shares_settle(checker);
    if (!err)
        err = shares_compare(checker);
    if (err)
        return err;

    struct check_finding leaked = {0};
    struct check_finding unclaimed = {0};
    for (uint64_t i = 0; i < page_set_words(&checker->reached); i++) {
        uint64_t live = live_word(&checker->store->space, i);
        count_pages(&leaked, i, live & ~checker->reached.words[i]);
        count_pages(&unclaimed, i, checker->reached.words[i] & ~live);
    }
    if (leaked.count)
        findings_add(checker, NULL, FAULT_LEAKED, leaked);
    if (unclaimed.count)
        findings_add(checker, NULL, FAULT_UNCLAIMED, unclaimed);
    if (!counts_nodes_rightly(checker_newest(checker)) || !counts_nodes_rightly(&checker->saves) ||
        !counts_nodes_rightly(&checker->shares))
        findings_add(checker, NULL, FAULT_NODE_COUNT, (struct check_finding){0});
    return 0;
}
