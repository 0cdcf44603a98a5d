/*
 * A transaction's changes as a patch that git apply takes. The report says only where to look: each
 * such path is compared between the view and the version beneath it. What git cannot express is
 * said on standard error.
 */
#include <fcntl.h>
#include <unistd.h>

#include "tools/changes/changes.h"
#include "tools/changes/patch_file.h"
#include "tools/mounts/transaction.h"

#define EXECUTE_BITS (S_IXUSR | S_IXGRP | S_IXOTH)

/* A path at which the two trees may differ. */
struct spot {
    char *path;
    char *origin; /* where what is there now may have come from; or NULL */
    bool edited;  /* it may be more than the origin under another name */
    size_t order; /* a later origin is that of a nearer move */
    struct side old, new;
    bool failed;
    bool arrives, leaves; /* by a rename in the patch */
};

struct patcher {
    struct side_tree base, view;
    struct patch_output output;
    mode_t umask;
    ARRAY(struct spot) spots; /* in path order, once they are all there */
    bool failed;
};

/* Finding the spots. */

static void add_spot(struct patcher *patcher, const char *path, const char *origin, bool edited)
{
    struct spot spot = {cli_format("%s", path), origin ? cli_format("%s", origin) : NULL, edited,
                        patcher->spots.count};
    if (array_push(&patcher->spots, spot))
        cli_out_of_memory();
}

/* Adds the path and all below it, in one of the trees. */
static void add_subtree(struct patcher *patcher, struct side_tree *tree, const char *path,
                        const char *origin)
{
    size_t next = patcher->spots.count;
    for (add_spot(patcher, path, origin, false); next < patcher->spots.count; next++) {
        struct spot dir = patcher->spots.at[next];
        struct side side;
        host_names names = {0};
        if (side_find(&side, tree, dir.path) ||
            (S_ISDIR(side.st.st_mode) && side_list(&side, &names)))
            patcher->failed = true;
        for (size_t i = 0; i < names.count; i++) {
            char *below = cli_format("%s/%s", dir.path, names.at[i]);
            char *from = origin ? cli_format("%s/%s", dir.origin, names.at[i]) : NULL;
            add_spot(patcher, below, from, false);
            free(from);
            free(below);
            free(names.at[i]);
        }
        array_free(&names);
    }
}

/* It may have been left empty. Cuts `path` short. */
static void add_parent(struct patcher *patcher, char *path)
{
    char *slash = strrchr(path, '/');
    if (!slash)
        return;
    *slash = '\0';
    add_spot(patcher, path, NULL, false);
}

static void add_change(struct patcher *patcher, const json_t *change)
{
    char status = *cli_json_text(change, "status");
    char *path = cli_json_name(change, "path");
    char *from = cli_json_name(change, "from");
    if (status == 'R') {
        add_subtree(patcher, &patcher->base, from, NULL);
        add_subtree(patcher, &patcher->view, path, from);
    } else {
        add_spot(patcher, path, NULL, true);
    }
    if (status == 'R' || status == 'D')
        add_parent(patcher, status == 'R' ? from : path);
    free(from);
    free(path);
}

static int compare_spots(const void *left, const void *right)
{
    const struct spot *a = left;
    const struct spot *b = right;
    int by_path = strcmp(a->path, b->path);
    return by_path ? by_path : (a->order > b->order) - (a->order < b->order);
}

static void absorb(struct spot *spot, struct spot later)
{
    spot->edited |= later.edited;
    free(later.path);
    if (later.origin) {
        free(spot->origin);
        spot->origin = later.origin;
    }
}

static void merge_spots(struct patcher *patcher)
{
    struct spot *spots = patcher->spots.at;
    if (!spots)
        return;
    qsort(spots, patcher->spots.count, sizeof(*spots), compare_spots);
    struct spot *last = spots;
    for (size_t i = 1; i < patcher->spots.count; i++) {
        if (strcmp(last->path, spots[i].path) != 0)
            *++last = spots[i];
        else
            absorb(last, spots[i]);
    }
    patcher->spots.count = (size_t)(last - spots) + 1;
}

/* The index of the first spot that does not come before `path`. */
static size_t seek_spot(const struct patcher *patcher, const char *path)
{
    size_t low = 0;
    for (size_t high = patcher->spots.count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (strcmp(patcher->spots.at[middle].path, path) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static struct spot *find_spot(const struct patcher *patcher, const char *path)
{
    size_t i = path ? seek_spot(patcher, path) : patcher->spots.count;
    return i < patcher->spots.count && !strcmp(patcher->spots.at[i].path, path)
               ? &patcher->spots.at[i]
               : NULL;
}

/*
 * Git mishandles renames onto paths that are in use, and those of symbolic links that give way to
 * directories. Such moves are shown as changes to each path.
 */
static void pair_rename(struct patcher *patcher, struct spot *to)
{
    struct spot *from = find_spot(patcher, to->origin);
    if (from && !from->failed && !from->leaves && S_ISREG(from->old.st.st_mode) &&
        S_ISREG(to->new.st.st_mode) && !side_is_blob(&from->new) && !side_is_blob(&to->old) &&
        !patch_git_refuses(&from->old) && !patch_git_refuses(&to->new))
        from->leaves = to->arrives = true;
}

static void find_spots(struct patcher *patcher, const json_t *changes)
{
    for (size_t i = 0; i < json_array_size(changes); i++)
        add_change(patcher, json_array_get(changes, i));
    merge_spots(patcher);
    for (size_t i = 0; i < patcher->spots.count; i++) {
        struct spot *spot = &patcher->spots.at[i];
        spot->failed = side_find(&spot->old, &patcher->base, spot->path) ||
                       side_find(&spot->new, &patcher->view, spot->path);
        patcher->failed |= spot->failed;
    }
    for (size_t i = 0; i < patcher->spots.count; i++)
        if (!patcher->spots.at[i].failed)
            pair_rename(patcher, &patcher->spots.at[i]);
}

/* What the patch leaves out. Each of these returns whether it had anything to say. */

static bool leave_out(const struct spot *spot, const char *what)
{
    fflush(stdout);
    cli_note("%s: not in the patch: %s", spot->path, what);
    return true;
}

static struct side nothing_at(const struct spot *spot)
{
    return (struct side){.path = spot->path, .fd = -1};
}

static bool same_type(const struct side *a, const struct side *b)
{
    return (a->st.st_mode & S_IFMT) == (b->st.st_mode & S_IFMT);
}

static bool is_special(const struct side *side)
{
    return side->st.st_mode && !side_is_blob(side) && !S_ISDIR(side->st.st_mode);
}

static bool gets_entries(const struct patcher *patcher, const struct spot *dir)
{
    char *prefix = cli_format("%s/", dir->path);
    bool any = false;
    for (size_t i = seek_spot(patcher, prefix);
         !any && i < patcher->spots.count &&
         !strncmp(patcher->spots.at[i].path, prefix, strlen(prefix));
         i++)
        any = patcher->spots.at[i].new.st.st_mode;
    free(prefix);
    return any;
}

/* The view is not listed, since the transaction would then depend on all of those names. */
static bool note_emptiness(struct patcher *patcher, const struct spot *spot)
{
    bool was_dir = S_ISDIR(spot->old.st.st_mode);
    bool is_dir = S_ISDIR(spot->new.st.st_mode);
    if (!(was_dir || is_dir) || !strcmp(spot->path, ".") || gets_entries(patcher, spot))
        return false;
    host_names names = {0};
    patcher->failed |= was_dir && side_list(&spot->old, &names);
    bool was_empty = was_dir && !names.count;
    bool is_empty = is_dir;
    for (size_t i = 0; i < names.count; i++) {
        char *path = cli_format("%s/%s", spot->path, names.at[i]);
        is_empty = is_empty && find_spot(patcher, path);
        free(path);
        free(names.at[i]);
    }
    array_free(&names);
    if (was_empty && !is_dir)
        return leave_out(spot, "the removal of an empty directory");
    return is_empty && !was_empty && leave_out(spot, "an empty directory");
}

static bool note_mode(const struct patcher *patcher, const struct spot *spot,
                      const struct side *old)
{
    mode_t mode = spot->new.st.st_mode &ALLPERMS;
    mode_t whole = S_ISDIR(spot->new.st.st_mode) || (mode & S_IXUSR) ? ACCESSPERMS : DEFFILEMODE;
    bool usual = mode == (whole & ~patcher->umask) || mode == (whole & 0755);
    mode_t changed = (old->st.st_mode ^ mode) & ALLPERMS;
    bool by_git = !old->st.st_mode || (S_ISREG(old->st.st_mode) && (changed & S_IXUSR) &&
                                       !(changed & ~(mode_t)EXECUTE_BITS));
    if (S_ISLNK(spot->new.st.st_mode) || (by_git ? usual : !changed))
        return false;
    char what[32];
    snprintf(what, sizeof(what), "the mode %04o", mode);
    return leave_out(spot, what);
}

/* `old` is what it was before, wherever that lay; or nothing. */
static bool note_attributes(struct patcher *patcher, const struct spot *spot,
                            const struct side *old)
{
    const struct stat *then = &old->st;
    const struct stat *now = &spot->new.st;
    bool said = note_mode(patcher, spot, old);
    if (then->st_mode ? then->st_uid != now->st_uid || then->st_gid != now->st_gid
                      : now->st_uid != geteuid() || now->st_gid != getegid()) {
        char what[48];
        snprintf(what, sizeof(what), "the owner %u:%u", now->st_uid, now->st_gid);
        said = leave_out(spot, what);
    }
    int xattrs = side_xattrs_differ(old, &spot->new);
    patcher->failed |= xattrs < 0;
    if (xattrs > 0)
        said = leave_out(spot, "its extended attributes or ACL");
    if (!S_ISDIR(now->st_mode) && now->st_nlink > 1 && now->st_nlink != then->st_nlink)
        said = leave_out(spot, "that it is a hard link");
    return said;
}

static void note_omissions(struct patcher *patcher, const struct spot *spot, bool printed)
{
    const struct spot *origin = find_spot(patcher, spot->origin);
    struct side old = origin && same_type(&origin->old, &spot->new) ? origin->old : spot->old;
    if (!same_type(&old, &spot->new))
        old = nothing_at(spot);
    bool said = note_emptiness(patcher, spot);
    if (is_special(&spot->old) || is_special(&spot->new))
        leave_out(spot,
                  is_special(&spot->new) ? "a special file" : "the removal of a special file");
    else if (spot->edited && spot->new.st.st_mode && !note_attributes(patcher, spot, &old) &&
             !said && !printed &&side_is_blob(&spot->new))
        leave_out(spot, "its times, which are all that changed");
}

/* Printing. */

/* Returns as patch_print_file(). */
static int print_spot(struct patcher *patcher, const struct spot *spot)
{
    struct patch_output *output = &patcher->output;
    if (spot->arrives)
        return patch_print_file(find_spot(patcher, spot->origin)->old, spot->new, spot->edited,
                                output);
    bool had = side_is_blob(&spot->old) && !spot->leaves;
    bool has = side_is_blob(&spot->new);
    if (!had && !has)
        return 0;
    if (output->form == PATCH_TO_APPLY &&
        (patch_git_refuses(&spot->old) || patch_git_refuses(&spot->new)))
        return leave_out(spot, "git refuses this name");
    if (had && has && same_type(&spot->old, &spot->new))
        return patch_print_file(spot->old, spot->new, true, output);
    int result = had ? patch_print_file(spot->old, nothing_at(spot), true, output) : 0;
    return has && result >= 0 ? patch_print_file(nothing_at(spot), spot->new, true, output)
                              : result;
}

static int print_patch(struct patcher *patcher, const json_t *report)
{
    patcher->umask = umask(0);
    umask(patcher->umask);
    patcher->output.hashes.tree = &patcher->base;
    find_spots(patcher, changes_in(report));
    for (size_t i = 0; i < patcher->spots.count && !ferror(stdout); i++) {
        const struct spot *spot = &patcher->spots.at[i];
        int printed = spot->failed ? -1 : print_spot(patcher, spot);
        if (printed >= 0 && patcher->output.form != PATCH_COUNTS)
            note_omissions(patcher, spot, printed);
        patcher->failed |= printed < 0;
    }
    for (size_t i = 0; i < patcher->spots.count; i++) {
        free(patcher->spots.at[i].path);
        free(patcher->spots.at[i].origin);
    }
    array_free(&patcher->spots);
    side_tree_forget(&patcher->base);
    side_tree_forget(&patcher->view);
    free(patcher->output.hashes.asked);
    line_counts_print(&patcher->output.counts);
    return patcher->failed ? EXIT_FAILURE : EXIT_SUCCESS;
}

int changes_print_patch_between(int base, int view, const json_t *report, enum patch_form form)
{
    return print_patch(&(struct patcher){.base.root = base, .view.root = view, .output.form = form},
                       report);
}

/* The plain mount will not do: it shows later commits, and files that are being written. */
static int begin_beneath(struct pactfs_txn *txn, const char *outside, struct pactfs_txn **base)
{
    struct pactfs_options options = {
        .flags = PACTFS_READ_ONLY | PACTFS_BENEATH, .age = pactfs_id(txn), .label = "pactfs diff"};
    int fd = pactfs_begin(outside, &options, base);
    if (fd != -EALREADY)
        return fd;
    options = (struct pactfs_options){PACTFS_READ_ONLY | PACTFS_NESTED, .label = options.label};
    return pactfs_begin(outside, &options, base);
}

int changes_print_patch(struct pactfs_txn *txn, const json_t *report, enum patch_form form)
{
    const char *path = pactfs_view(txn);
    char *outside = transaction_outside(txn);
    if (!outside)
        return cli_error("%s: inside 'pactfs run' the old contents are hidden; use --review, or "
                         "ask for the patch from outside",
                         path);
    struct pactfs_txn *beneath = NULL;
    int view = open(path, O_PATH | O_CLOEXEC);
    int base = view < 0 ? -errno : begin_beneath(txn, outside, &beneath);
    int status = base < 0 ? transaction_error(view < 0 ? path : outside, base)
                          : changes_print_patch_between(base, view, report, form);
    pactfs_close(beneath);
    free(outside);
    if (view >= 0)
        close(view);
    return status;
}
