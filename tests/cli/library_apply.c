/* pactfs_apply(), through the installed library: applies to DIR, and prints how opening went. */
#include <errno.h>
#include <pactfs.h>
#include <stdio.h>
#include <stdlib.h>

#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d\n", __LINE__), exit(1)))

static void use(struct pactfs_applier *applier)
{
    static const char large[PACTFS_APPLY_BYTES_MAX];
    struct pactfs_step steps[] = {
        {.action = PACTFS_APPLY_WRITE, .mode = 0644, .path = "new", .data = "1", .size = 1},
        {.action = PACTFS_APPLY_IF_ABSENT, .path = "applied"},
        {.action = PACTFS_APPLY_RENAME, .path = "new", .to = "applied"},
    };
    size_t failed = 0;
    CHECK(pactfs_apply(applier, steps, 3, 0, &failed) == 0);
    CHECK(pactfs_apply(applier, steps, 3, 0, &failed) == -EEXIST && failed == 1);
    steps[2].to = "/absolute";
    CHECK(pactfs_apply(applier, steps, 3, 0, &failed) == -EINVAL && failed == 2);
    steps[0].data = large;
    steps[0].size = sizeof(large);
    CHECK(pactfs_apply(applier, steps, 1, 0, &failed) == -E2BIG && failed == 0);
    steps[0].size -= 100;
    steps[0].path = "large";
    CHECK(pactfs_apply(applier, steps, 1, 0, NULL) == 0);
}

int main(int argc, char **argv)
{
    struct pactfs_applier *applier;
    CHECK(argc == 2);
    int err = pactfs_open_applier(argv[1], &applier);
    printf("%d\n", -err);
    if (!err)
        use(applier);
    pactfs_close_applier(applier);
    return 0;
}
