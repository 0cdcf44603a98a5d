/* The hash table, at every stage of its growth. */
#include "tests/pager/rig.h"

#define ENTRIES 3000
#define MANY_ENTRIES 200000

struct entry {
    struct table_link link;
    bool is_in, was_walked;
};

static bool has(const struct table *table, const struct entry *entry, uint64_t hash)
{
    const struct table_link *link = table_find(table, hash);
    while (link && link != &entry->link)
        link = table_find_next(link);
    return link != NULL;
}

/* Neighbours share a hash. */
static uint64_t hash_of(size_t index)
{
    return hash_number(index / 2);
}

static void audit(const struct table *table, struct entry *entries)
{
    size_t count = 0;
    table_each (link, table) {
        struct entry *entry = container_of(link, struct entry, link);
        assert_false(entry->was_walked);
        entry->was_walked = true;
        count++;
    }
    assert_int_equal(count, table->count);
    for (size_t i = 0; i < ENTRIES; i++) {
        assert_int_equal(entries[i].was_walked, entries[i].is_in);
        assert_int_equal(has(table, &entries[i], hash_of(i)), entries[i].is_in);
        entries[i].was_walked = false;
    }
}

static void each_entry_is_found_and_walked_once(void **state)
{
    static struct entry entries[ENTRIES];
    struct table table = {0};
    for (size_t step = 0; step < ENTRIES; step++) {
        size_t index = dice_below(*state, ENTRIES);
        if (entries[index].is_in)
            table_remove(&table, &entries[index].link);
        else
            table_insert(&table, &entries[index].link, hash_of(index));
        entries[index].is_in = !entries[index].is_in;
        audit(&table, entries);
    }
    table_each (link, &table)
        table_remove(&table, link);
    assert_int_equal(table.count, 0);
    assert_null(table_walk(&table, NULL));
    table_clear(&table);
}

static void buckets_keep_up_with_entries_a_few_at_a_time(void **state)
{
    static struct table_link links[MANY_ENTRIES];
    struct table table = {0};
    for (size_t i = 0; i < MANY_ENTRIES; i++) {
        size_t before = table.last;
        table_insert(&table, &links[i], dice_next(*state));
        assert_in_range(table.last - before, 0, 8);
        assert_in_range(table.count, 1, table.last + 16);
    }
    table_clear(&table);
}

int main(void)
{
    struct dice dice = {dice_seed(1)};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(each_entry_is_found_and_walked_once, &dice),
        cmocka_unit_test_prestate(buckets_keep_up_with_entries_a_few_at_a_time, &dice),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
