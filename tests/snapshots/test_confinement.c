/*
 * An export stays inside its target, whatever the image says. No mount makes such names, so the
 * items are put straight into a tree. Beside the target lies `outside`, which holds one file.
 */
#include <fcntl.h>
#include <ftw.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "fs/transfer/export.h"
#include "fs/transfer/host.h"
#include "tests/crash/sim_device.h"

#include <cmocka.h>

#define HOME_TEMPLATE "/tmp/pactfs-export-XXXXXX"
#define VICTIM "outside/victim"

struct bench {
    char home[sizeof(HOME_TEMPLATE)];
    struct sim_device *sim;
    struct store *store;
    struct tree tree;
    uint64_t last_ino, last_position;
    struct stat outside, victim;
};

static void put(struct bench *bench, const struct item *item)
{
    assert_int_equal(tree_put(&bench->tree, item->key, item->value, item->size), 0);
}

static uint64_t add_inode(struct bench *bench, uint32_t type, uint64_t nlink, const char *data)
{
    struct inode inode = {++bench->last_ino, type | ACCESSPERMS, geteuid(),
                          getegid(),         .nlink = nlink,     .size = strlen(data)};
    struct item item;
    inode_encode(&inode, &item);
    put(bench, &item);
    if (inode.size)
        assert_int_equal(
            tree_put(&bench->tree, item_key(inode.ino, ITEM_INLINE, 0), data, inode.size), 0);
    return inode.ino;
}

static uint64_t add_file(struct bench *bench)
{
    return add_inode(bench, S_IFREG, 1, "from the image");
}

static uint64_t add_link(struct bench *bench, const char *target)
{
    return add_inode(bench, S_IFLNK, 1, target);
}

static uint64_t add_dir(struct bench *bench)
{
    return add_inode(bench, S_IFDIR, 2, "");
}

/* Entries are listed in the order they are added. Each claims to be a directory. */
static uint64_t name(struct bench *bench, uint64_t dir, const char *text, uint64_t ino)
{
    struct entry entry = {dir, ino, bench->last_position += ENTRY_SLOTS, S_IFDIR};
    snprintf(entry.name, sizeof(entry.name), "%s", text);
    struct item item;
    entry_encode(&entry, &item);
    put(bench, &item);
    return ino;
}

static int set_up(void **state)
{
    struct bench *bench = *state = calloc(1, sizeof(*bench));
    assert_non_null(bench);
    memcpy(bench->home, HOME_TEMPLATE, sizeof(HOME_TEMPLATE));
    assert_non_null(mkdtemp(bench->home));
    assert_int_equal(chdir(bench->home) || mkdir("outside", S_IRWXU), 0);
    assert_int_equal(close(creat(VICTIM, S_IRUSR | S_IWUSR)), 0);
    assert_int_equal(stat("outside", &bench->outside) || stat(VICTIM, &bench->victim), 0);

    struct problem problem;
    bench->sim = sim_device_new();
    assert_int_equal(store_format(&bench->sim->device, MIB, &problem), 0);
    assert_int_equal(
        store_open(&bench->sim->device, &(struct store_options){0}, &bench->store, &problem), 0);
    bench->tree = (struct tree){bench->store, TREE_SCRATCH};
    assert_int_equal(add_dir(bench), ROOT_INO);
    return 0;
}

static int remove_one(const char *path, const struct stat *st, int type, struct FTW *where)
{
    (void)st, (void)type, (void)where;
    return remove(path);
}

static int tear_down(void **state)
{
    struct bench *bench = *state;
    tree_destroy(&bench->tree);
    store_abandon(bench->store);
    device_close(&bench->sim->device);
    int failed = chdir("/") || nftw(bench->home, remove_one, 16, FTW_DEPTH | FTW_PHYS);
    free(bench);
    return failed;
}

static size_t count_names(const char *path)
{
    host_names names;
    int fd = open(path, O_RDONLY | O_DIRECTORY);
    assert_int_equal(host_list(fd, &names), 0);
    size_t count = names.count;
    host_names_free(&names);
    close(fd);
    return count;
}

static void assert_untouched(const char *path, const struct stat *before)
{
    struct stat st;
    assert_int_equal(lstat(path, &st), 0);
    assert_int_equal(st.st_mode, before->st_mode);
    assert_int_equal(st.st_size, before->st_size);
    assert_int_equal(st.st_nlink, before->st_nlink);
    assert_true(st.st_mtime >= before->st_mtime); /* the image's times are 0 */
}

/* Returns the number of losses. */
static uint64_t export_confined(struct bench *bench)
{
    struct overlay from = {.base = &bench->tree};
    struct exporter *exporter;
    struct export_totals totals;
    name(bench, ROOT_INO, "last", add_file(bench));
    assert_int_equal(export_begin(&from, "target", &(struct watcher){0}, &exporter), 0);
    assert_int_equal(export_root(exporter), 0);
    assert_int_equal(export_end(exporter, &totals), 0);

    assert_int_equal(access("target/last", F_OK), 0);
    assert_int_equal(count_names("."), 2);
    assert_int_equal(count_names("outside"), 1);
    assert_untouched("outside", &bench->outside);
    assert_untouched(VICTIM, &bench->victim);
    return totals.losses;
}

static void names_that_are_paths(void **state)
{
    struct bench *bench = *state;
    char absolute[NAME_MAX];
    snprintf(absolute, sizeof(absolute), "%s/outside/new", bench->home);
    const char *names[] = {"..", ".", "", "../new", "../outside/victim", "link/new", absolute};
    name(bench, ROOT_INO, "link", add_link(bench, "../outside"));
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        name(bench, ROOT_INO, names[i], add_file(bench));
        name(bench, name(bench, ROOT_INO, names[i], add_dir(bench)), "new", add_file(bench));
    }
    assert_int_equal(export_confined(bench), 1);
    assert_int_equal(count_names("target"), 2);
}

static void a_link_and_then_something_else_of_its_name(void **state)
{
    struct bench *bench = *state;
    name(bench, ROOT_INO, "dir", add_link(bench, "../outside"));
    name(bench, name(bench, ROOT_INO, "dir", add_dir(bench)), "new", add_file(bench));
    name(bench, ROOT_INO, "file", add_link(bench, "../" VICTIM));
    name(bench, ROOT_INO, "file", add_file(bench));
    name(bench, ROOT_INO, "file", add_inode(bench, S_IFIFO, 1, ""));
    name(bench, ROOT_INO, "dangling", add_link(bench, "../outside/new"));
    name(bench, ROOT_INO, "dangling", add_file(bench));
    assert_int_equal(export_confined(bench), 4);
}

static void the_attributes_and_other_names_of_a_link_are_its_own(void **state)
{
    struct bench *bench = *state;
    uint64_t link = add_inode(bench, S_IFLNK, 2, "../" VICTIM);
    name(bench, ROOT_INO, "one", link);
    name(bench, ROOT_INO, "two", link);
    assert_int_equal(export_confined(bench), 0);
    struct stat st;
    assert_int_equal(lstat("target/two", &st), 0);
    assert_true(S_ISLNK(st.st_mode) && st.st_nlink == 2);
}

static void lost_and_found_as_a_link(void **state)
{
    struct bench *bench = *state;
    name(bench, ROOT_INO, "lost+found", add_link(bench, "../outside"));
    name(bench, name(bench, ROOT_INO, "lost+found", add_dir(bench)), "new", add_file(bench));
    assert_int_equal(export_confined(bench), 1);
}

/* Followed blindly, these 40 directories would have 2^40 paths, and then a cycle. */
static void directories_with_several_names(void **state)
{
    struct bench *bench = *state;
    uint64_t first = name(bench, ROOT_INO, "a", add_dir(bench));
    uint64_t dir = first;
    for (int i = 0; i < 40; i++)
        dir = name(bench, dir, "b", name(bench, dir, "a", add_dir(bench)));
    name(bench, dir, "again", first);
    assert_int_equal(export_confined(bench), 41);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(names_that_are_paths, set_up, tear_down),
        cmocka_unit_test_setup_teardown(a_link_and_then_something_else_of_its_name, set_up,
                                        tear_down),
        cmocka_unit_test_setup_teardown(the_attributes_and_other_names_of_a_link_are_its_own,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(lost_and_found_as_a_link, set_up, tear_down),
        cmocka_unit_test_setup_teardown(directories_with_several_names, set_up, tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
