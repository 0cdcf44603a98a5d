/* Cuts the power at every write and sync of the first mount of an image of an earlier format. */
#include "tests/crash/dice.h"
#include "tests/fsck/specimen.h"

struct cutter {
    struct sim_device *sim;
    struct dice dice;
    uint64_t wanted;
    unsigned states[3]; /* by how many of the roots are of the new format */
};

static struct sim_device *load(const char *path)
{
    FILE *file = fopen(path, "rbe");
    assert_non_null(file);
    assert_ok(fseek(file, 0, SEEK_END));
    size_t pages = (size_t)ftell(file) / PAGE_BYTES;
    void *bytes = sim_allocate(pages * PAGE_BYTES);
    assert_ok(fseek(file, 0, SEEK_SET));
    assert_int_equal(fread(bytes, PAGE_BYTES, pages, file), pages);
    fclose(file);
    struct sim_device *sim = sim_device_from(bytes, pages);
    free(bytes);
    return sim;
}

/* Checks the image, mounts it once more, and frees it. Returns a hash of all that it holds. */
static uint64_t recover(struct sim_device *sim)
{
    assert_clean(sim);
    specimen_close(specimen_open(&sim->device, false));
    assert_clean(sim);
    struct listing listing = listing_of(sim);
    uint64_t hash = 0;
    for (size_t i = 0; i < listing.facts.count; i++)
        hash += checksum(&listing.facts.at[i], sizeof(struct fact));
    array_free(&listing.facts);
    device_close(&sim->device);
    return hash;
}

static void cut_power(void *context, enum sim_call call)
{
    struct cutter *cutter = context;
    for (int cut = 0; (call == SIM_WRITE || call == SIM_SYNC) && cut < SIM_CUTS; cut++) {
        struct sim_device *sim = sim_device_cut(cutter->sim, cut, dice_next(&cutter->dice));
        struct root_pair pair;
        assert_ok(root_find(&sim->device, &pair, &(struct problem){0}));
        cutter->states[(pair.root[0].version == FORMAT_VERSION) +
                       (pair.root[1].version == FORMAT_VERSION)]++;
        assert_int_equal(recover(sim), cutter->wanted);
    }
}

static void no_cut_loses_anything(void **path)
{
    struct cutter cutter = {load(*path), {dice_seed(1)}};
    cutter.wanted = recover(sim_device_copy(cutter.sim));
    cutter.sim->observer = cut_power;
    cutter.sim->context = &cutter;
    specimen_close(specimen_open(&cutter.sim->device, false));
    printf("cuts with no, one and both roots upgraded: %u, %u and %u\n", cutter.states[0],
           cutter.states[1], cutter.states[2]);
    assert_true(cutter.states[0] && cutter.states[1] && cutter.states[2]);
    device_close(&cutter.sim->device);
}

int main(int argc, char **argv)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(no_cut_loses_anything, argv[argc - 1]),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
