/* MIN and MAX. */
#include "pager/base/minmax.h"
#include "tests/pager/rig.h"

static int take(int *next)
{
    return (*next)++;
}

static void each_argument_is_evaluated_once(void **state)
{
    (void)state;
    int next = 10;
    assert_int_equal(MIN(take(&next), 99), 10);
    assert_int_equal(MIN(99, take(&next)), 11);
    assert_int_equal(MAX(take(&next), 0), 12);
    assert_int_equal(MAX(0, MIN(99, MAX(0, take(&next)))), 13);
    assert_int_equal(next, 14);
}

static void the_wider_type_is_kept(void **state)
{
    (void)state;
    uint8_t narrow = 200;
    uint64_t wide = UINT64_C(1) << 40;
    assert_int_equal(MIN(narrow, wide), narrow);
    assert_int_equal(MAX(narrow, wide), wide);
    assert_true(MIN(1, 0.5) == 0.5);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_argument_is_evaluated_once),
        cmocka_unit_test(the_wider_type_is_kept),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
