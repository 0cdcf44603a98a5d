#include "tools/adoption/survey.h"

#include "fs/pactfs_ioctl.h"
#include "fs/transfer/host_tree.h"

#define EMPTY_IMAGE_BYTES (32 * MIB)
#define ENTRY_BYTES 256

struct pass {
    struct survey *taking; /* or NULL */
    const struct survey *taken;
    size_t entries;
    struct cli_progress progress;
};

/* Moving the top aside changes its times. What is made or removed there shows in its entries. */
static uint64_t mark_of(const char *name, const struct stat *st)
{
    uint64_t facts[] = {st->st_ino,
                        st->st_mode,
                        st->st_uid,
                        st->st_gid,
                        name ? (uint64_t)st->st_size : 0,
                        name ? (uint64_t)st->st_mtim.tv_sec : 0,
                        name ? (uint64_t)st->st_mtim.tv_nsec : 0,
                        name ? (uint64_t)st->st_ctim.tv_sec : 0,
                        name ? (uint64_t)st->st_ctim.tv_nsec : 0};
    return checksum_seeded(facts, sizeof(facts), name ? checksum(name, strlen(name)) : 0);
}

/* A host that compresses has fewer blocks than there is data. */
static int add(struct survey *survey, const char *name, const struct stat *st)
{
    uint64_t names = S_ISDIR(st->st_mode) ? 0 : st->st_nlink;
    uint64_t bytes = names ? MIN((uint64_t)st->st_size, (uint64_t)st->st_blocks * 512) / names : 0;
    survey->files += name != NULL;
    survey->bytes += bytes;
    survey->room += ENTRY_BYTES + (name ? 2 * strlen(name) : 0) + bytes / 256 +
                    (bytes > INLINE_MAX ? divide_up(bytes, PAGE_BYTES) * PAGE_BYTES : bytes);
    return array_push(&survey->marks, mark_of(name, st));
}

static int visit(void *context, struct host_walk *walk, const char *name, const struct stat *st)
{
    struct pass *pass = context;
    size_t index = pass->entries++;
    cli_progress_update(&pass->progress, index, pass->taking ? 0 : pass->taken->marks.count);
    if (name && walk->levels.count == 1 && !strcmp(name, PACTFS_CONTROL_DIR))
        return -EEXIST;
    if (pass->taking)
        return add(pass->taking, name, st);
    const struct survey *taken = pass->taken;
    return index < taken->marks.count && taken->marks.at[index] == mark_of(name, st) ? 0 : -ESTALE;
}

static int go_through(int dir, const char *shown, struct pass *pass)
{
    char *culprit;
    int err = host_tree_visit(dir, &(struct host_visitor){visit, NULL, pass}, &culprit);
    cli_progress_clear(&pass->progress);
    if (!err && pass->entries != pass->taken->marks.count)
        err = -ESTALE;
    const char *path = culprit ? culprit : ".";
    if (err == -ESTALE || err == -ENOENT)
        cli_error("%s/%s: has changed meanwhile; stop what writes there, and try again", shown,
                  path);
    else if (err == -EEXIST)
        cli_error("%s/%s: a mount keeps that name for itself; rename it first", shown, path);
    else if (err)
        cli_error("%s/%s: cannot be read: %s", shown, path, strerror(-err));
    free(culprit);
    return err ? EXIT_FAILURE : EXIT_SUCCESS;
}

int survey_take(int dir, const char *shown, struct survey *survey)
{
    *survey = (struct survey){.room = EMPTY_IMAGE_BYTES};
    return go_through(
        dir, shown, &(struct pass){survey, survey, 0, cli_progress_start("counting files", false)});
}

int survey_confirm(int dir, const char *shown, const struct survey *survey)
{
    return go_through(
        dir, shown,
        &(struct pass){NULL, survey, 0, cli_progress_start("looking for changes", false)});
}

void survey_free(struct survey *survey)
{
    array_free(&survey->marks);
}
