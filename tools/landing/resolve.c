/* Merging the contested paths. To a file's path, a directory there is the same as nothing. */
#include <fcntl.h>
#include <sys/sendfile.h>
#include <unistd.h>

#include "fs/views/path.h"
#include "fs/views/visible.h"
#include "pager/base/bytes.h"
#include "tools/changes/changes.h"
#include "tools/changes/text_merge.h"
#include "tools/landing/state.h"

#define OUR_LABEL PACTFS_MARKER_LABEL "the transaction"
#define THEIR_LABEL PACTFS_MARKER_LABEL "the present tree"
#define NOTE_SUFFIX ".conflict"

struct versions {
    struct file base, mine, theirs;
};

/* What a path is to have. With no root it stays as it is. */
struct verdict {
    const char *path;
    struct file source;
    char *scratch_name;
    const char *clash; /* why the two changes do not go together; or NULL */
    bool has_markers;
};

static struct file look_for_file(struct landing *l, const struct tree_root *root, const char *path)
{
    struct file file = file_look(l, root, path);
    file.st.st_mode = S_ISDIR(file.st.st_mode) ? 0 : file.st.st_mode;
    return file;
}

static bool is_same(struct landing *l, const struct file *a, const struct file *b)
{
    return a->st.st_mode == b->st.st_mode && file_is_like(l, a, b);
}

/* Makes a scratch file the verdict's source, and gives its descriptor. */
static int spool(struct landing *l, struct verdict *verdict)
{
    verdict->scratch_name = landing_scratch_name(l);
    verdict->source.root = &l->scratch;
    verdict->source.path = verdict->scratch_name;
    return file_open(&l->scratch, verdict->scratch_name, O_WRONLY | O_CREAT | O_EXCL);
}

static int open_text(const struct file *file)
{
    return S_ISREG(file->st.st_mode) ? file_open(file->root, file->path, O_RDONLY) : -1;
}

static void merge_lines(struct landing *l, const struct versions *v, struct verdict *verdict)
{
    const int files[] = {open_text(&v->mine),
                         v->base.st.st_mode ? open_text(&v->base)
                                            : open("/dev/null", O_RDONLY | O_CLOEXEC),
                         open_text(&v->theirs)};
    int text;
    enum text_merge_outcome outcome = text_merge_files(
        &(struct text_sides){.our_name = OUR_LABEL, .their_name = THEIR_LABEL}, files, &text);
    for (size_t i = 0; i < COUNT_OF(files); i++)
        if (files[i] >= 0)
            close(files[i]);
    l->has_failed |= outcome == TEXT_FAILED;
    verdict->clash = outcome == TEXT_MERGED ? NULL : "both sides have changed it";
    verdict->has_markers = outcome == TEXT_CLASHES && !path_is_in_git(verdict->path);
    if (outcome == TEXT_MERGED || verdict->has_markers) {
        int fd = spool(l, verdict);
        off_t size = lseek(text, 0, SEEK_END);
        if (fd < 0 || sendfile(fd, text, &(off_t){0}, (size_t)size) != size || close(fd))
            landing_fail(l, verdict->path);
        verdict->source.st.st_size = size;
    }
    if (outcome == TEXT_MERGED || outcome == TEXT_CLASHES)
        close(text);
}

static void merge_settings(struct landing *l, const struct versions *v, struct verdict *verdict)
{
    bool has_texts = S_ISREG(v->base.st.st_mode) && S_ISREG(v->mine.st.st_mode);
    if (!has_texts || !(verdict->scratch_name = settings_merge(l, &v->base, &v->mine, &v->theirs)))
        return;
    verdict->source = file_look(l, &l->scratch, verdict->scratch_name);
    verdict->clash = NULL;
}

/* Each bit of the mode, and the owner, are those of the side that has changed them. */
static void merge_attributes(const struct versions *v, struct stat *st)
{
    const struct stat *base = &v->base.st;
    const struct stat *mine = &v->mine.st;
    mode_t changed = base->st_mode ^ mine->st_mode;
    if (base->st_mode && !((base->st_mode ^ v->theirs.st.st_mode) & S_IFMT) && !(changed & S_IFMT))
        st->st_mode = (mine->st_mode & changed) | (v->theirs.st.st_mode & ~changed);
    st->st_uid = mine->st_uid == base->st_uid ? v->theirs.st.st_uid : mine->st_uid;
    st->st_gid = mine->st_gid == base->st_gid ? v->theirs.st.st_gid : mine->st_gid;
}

static void merge_versions(struct landing *l, const struct versions *v, struct verdict *verdict)
{
    mode_t differing = v->mine.st.st_mode ^ v->theirs.st.st_mode;
    verdict->source = v->mine;
    if (is_same(l, &v->base, &v->mine) || is_same(l, &v->mine, &v->theirs)) {
        verdict->source = v->theirs;
    } else if (is_same(l, &v->base, &v->theirs)) {
        return;
    } else if (!v->mine.st.st_mode) {
        verdict->clash = "the transaction has removed it, and others have changed it";
    } else if (!v->theirs.st.st_mode) {
        verdict->clash = "the transaction has changed it, and others have removed it";
    } else if ((differing & S_IFMT) || (!v->base.st.st_mode && (differing & S_IXUSR))) {
        verdict->clash = "the two sides have different kinds of file there";
    } else {
        if (file_is_like(l, &v->base, &v->mine))
            verdict->source = v->theirs;
        else if (!file_is_like(l, &v->base, &v->theirs) && !file_is_like(l, &v->mine, &v->theirs))
            merge_lines(l, v, verdict);
        if (verdict->clash && path_is_in_git(verdict->path) &&
            !strcmp(basename(verdict->path), "config"))
            merge_settings(l, v, verdict);
        merge_attributes(v, &verdict->source.st);
    }
}

/* If the side has moved a file here, the other two versions are where it was. */
static void follow_rename(struct landing *l, const struct side *side, const struct side *other,
                          struct file *base, struct file *others, struct verdict *verdict)
{
    const char *origin = path_set_text(side->origins, verdict->path);
    const char *moved = origin ? path_set_text(other->renames, origin) : NULL;
    struct file left = origin ? look_for_file(l, &other->root, origin) : (struct file){0};
    if (left.st.st_mode && others->st.st_mode)
        verdict->clash = "one side has moved a file here, and the other has one of this name";
    else if (left.st.st_mode)
        *others = left;
    if (left.st.st_mode || (moved && !strcmp(moved, verdict->path)))
        *base = look_for_file(l, &l->base, origin);
}

/* Returns whether either side has moved the file away. */
static bool judge_departure(const struct landing *l, const struct versions *v,
                            struct verdict *verdict)
{
    const char *mine = path_set_text(l->mine.renames, verdict->path);
    const char *theirs = path_set_text(l->theirs.renames, verdict->path);
    if (mine && theirs && strcmp(mine, theirs) != 0)
        verdict->clash = "the two sides have moved it to different places";
    else if (!mine != !theirs && !v->mine.st.st_mode && !v->theirs.st.st_mode)
        verdict->clash = "one side has moved it, and the other has removed it";
    if (mine || theirs)
        verdict->source.st.st_mode = 0;
    return mine || theirs;
}

static struct verdict judge(struct landing *l, const char *path, const json_t *strays)
{
    struct versions v = {look_for_file(l, &l->base, path), look_for_file(l, &l->mine.root, path),
                         look_for_file(l, &l->theirs.root, path)};
    const struct file present = v.theirs;
    struct verdict verdict = {path, v.mine};
    if (!v.base.st.st_mode && !v.mine.st.st_mode && !strcmp(basename(path), HIDDEN_NAME)) {
        errno = EACCES;
        landing_fail(l, path);
    }
    if (json_is_true(json_object_get(l->refused, path)))
        verdict.clash = "others have changed it, or are writing it";
    else if (path_set_has(strays, path))
        verdict.clash = "one side has added it, and the other has moved its directory";
    else if (!is_same(l, &v.base, &v.mine) && side_has_changed_database(&l->theirs, path))
        verdict.clash = "both sides have changed this database";
    if (path_set_has(strays, path) && !v.mine.st.st_mode)
        verdict.source = present;
    if (!verdict.clash && l->way != LANDING_FORCES && !judge_departure(l, &v, &verdict)) {
        follow_rename(l, &l->mine, &l->theirs, &v.base, &v.theirs, &verdict);
        follow_rename(l, &l->theirs, &l->mine, &v.base, &v.mine, &verdict);
        if (!verdict.clash)
            merge_versions(l, &v, &verdict);
    }
    if (!verdict.has_markers && is_same(l, &verdict.source, &present))
        verdict.source.root = NULL;
    return verdict;
}

/* The files that `other` has added to a directory that `side` has moved. */
static void find_strays(struct landing *l, const struct side *side, const struct side *other,
                        json_t *strays)
{
    const json_t *changes = changes_in(side->report);
    json_t *moved = cli_must(json_object());
    for (size_t i = 0; i < json_array_size(changes); i++) {
        char *from = cli_json_name(json_array_get(changes, i), "from");
        if (path_set_has(other->parents, from) && !file_look(l, &side->root, from).st.st_mode)
            path_set_add(moved, from);
        free(from);
    }
    path_set_each (path, other->paths)
        if (path_set_covers(moved, path) && !path_set_has(other->origins, path) &&
            look_for_file(l, &other->root, path).st.st_mode &&
            !look_for_file(l, &l->base, path).st.st_mode)
            path_set_add(strays, path);
    json_decref(moved);
}

/* The file that stands where a directory of the path should; or else the path itself. To free. */
static char *find_file_above(struct landing *l, const char *path)
{
    char *top = cli_format("%s", path);
    while (path_go_up(top))
        if (look_for_file(l, &l->result, top).st.st_mode)
            return top;
    free(top);
    return cli_format("%s", path);
}

/* The note has markers too, so the transaction cannot be committed until it is removed. */
static void leave_note(struct landing *l, const char *path, const char *why)
{
    struct verdict note = {.source.st = {.st_mode = S_IFREG | 0644}};
    note.source.st.st_uid = geteuid();
    note.source.st.st_gid = getegid();
    int fd = spool(l, &note);
    if (fd < 0 ||
        dprintf(fd,
                "<<<<<<< " OUR_LABEL "\n%s cannot be merged: %s.\n=======\n"
                "Make it what it should be, and remove this note.\n>>>>>>> " THEIR_LABEL "\n",
                path, why) < 0 ||
        close(fd))
        landing_fail(l, path);
    char *stem = find_file_above(l, path);
    char *name = cli_format("%s" NOTE_SUFFIX, stem);
    for (unsigned i = 2; file_look(l, &l->result, name).st.st_mode; i++) {
        free(name);
        name = cli_format("%s" NOTE_SUFFIX "%u", stem, i);
    }
    l->cannot_mark |= !file_place(l, &l->result, name, &note.source);
    free(name);
    free(stem);
    free(note.scratch_name);
}

/* Of an ignored file the present version stays. Returns whether the verdict still stands. */
static bool note_clash(struct landing *l, struct verdict *verdict)
{
    bool is_kept = landing_ignores(l, verdict->path);
    path_set_add(is_kept ? l->kept : l->clashes, verdict->path);
    if (is_kept)
        verdict->clash = NULL;
    if (is_kept || l->way != LANDING_UPDATES)
        verdict->source.root = NULL;
    return verdict->source.root != NULL;
}

static void take_away(struct landing *l, const struct verdict *verdict)
{
    const char *path = verdict->path;
    bool is_dir = S_ISDIR(file_look(l, &l->result, path).st.st_mode);
    if (is_dir ? S_ISDIR(file_look(l, &l->base, path).st.st_mode) &&
                     !S_ISDIR(file_look(l, &l->mine.root, path).st.st_mode)
               : verdict->source.root && !verdict->source.st.st_mode)
        file_remove(l, &l->result, path, false);
}

static void put_in(struct landing *l, struct verdict *verdict)
{
    const char *path = verdict->path;
    if (S_ISDIR(file_look(l, &l->mine.root, path).st.st_mode) &&
        !S_ISDIR(file_look(l, &l->base, path).st.st_mode))
        file_make_dirs(l, &l->result, path);
    if (!verdict->source.root || !verdict->source.st.st_mode)
        return;
    if (!file_place(l, &l->result, path, &verdict->source)) {
        verdict->clash = "one side has a file where the other has a directory";
        if (!note_clash(l, verdict))
            return;
        char *obstacle = find_file_above(l, path);
        file_remove(l, &l->result, obstacle, true);
        free(obstacle);
        file_place(l, &l->result, path, &verdict->source);
    }
    path_set_put(l->landed, path, json_boolean(verdict->scratch_name));
}

void landing_resolve(struct landing *l)
{
    json_t *strays = cli_must(json_object());
    if (l->way != LANDING_FORCES) {
        find_strays(l, &l->mine, &l->theirs, strays);
        find_strays(l, &l->theirs, &l->mine, strays);
    }
    json_t *due = cli_must(json_copy(strays));
    json_t *sets[] = {l->mine.paths, l->theirs.origins};
    for (size_t i = 0; i < COUNT_OF(sets); i++)
        path_set_each (path, sets[i])
            if (path_set_covers(l->contested, path) && !path_set_covers(l->spared, path))
                path_set_add(due, path);
    struct cli_strings paths = path_set_list(due);
    size_t count = paths.list.count;
    struct verdict *verdicts = cli_must(calloc(count + 1, sizeof(*verdicts)));
    for (size_t i = 0; i < count && !l->has_failed; i++) {
        verdicts[i] = judge(l, paths.list.at[i], strays);
        if (verdicts[i].clash)
            note_clash(l, &verdicts[i]);
    }
    for (size_t i = count; i-- > 0 && !l->has_failed;)
        take_away(l, &verdicts[i]);
    for (size_t i = 0; i < count && !l->has_failed; i++)
        put_in(l, &verdicts[i]);
    for (size_t i = 0; i < count; i++) {
        if (verdicts[i].clash && !verdicts[i].has_markers && l->way == LANDING_UPDATES)
            leave_note(l, verdicts[i].path, verdicts[i].clash);
        free(verdicts[i].scratch_name);
    }
    free(verdicts);
    array_free(&paths.list);
    json_decref(due);
    json_decref(strays);
}
