#include "fs/ops/batch.h"

#include <unistd.h>

#include "fs/ops/attr.h"
#include "fs/ops/file.h"
#include "fs/ops/names.h"
#include "fs/pactfs_ioctl.h"
#include "fs/records/inode.h"
#include "fs/views/path.h"

/* Where a path leads. */
struct end {
    struct inode dir, inode;
    char name[NAME_MAX + 1];
    bool exists;
};

static int search(struct op *op, struct end *end)
{
    if (!S_ISDIR(end->dir.mode))
        return S_ISLNK(end->dir.mode) ? -ELOOP : -ENOTDIR;
    if (!strcmp(end->name, ".."))
        return -EINVAL;
    if (end->dir.ino == ROOT_INO && !strcmp(end->name, PACTFS_CONTROL_DIR))
        return -EPERM;
    int err = op_check_access(op, &end->dir, X_OK);
    if (!err)
        err = fs_lookup(op, end->dir.ino, end->name, &end->inode);
    end->exists = !err;
    return err;
}

/* Only the last name may be absent. */
static int walk(struct op *op, const char *path, struct batch_trail *trail, struct end *end)
{
    const char *rest = path;
    char next[NAME_MAX + 1] = "";
    bool resumes =
        trail->length && !strncmp(path, trail->path, trail->length) && path[trail->length] == '/';
    if (resumes) {
        rest += trail->length;
        end->inode = trail->dir;
    }
    const char *passed = rest;
    int err = resumes ? 0 : fs_getattr(op, ROOT_INO, &end->inode);
    if (!err && !(err = path_take_name(&rest, next)) && !next[0])
        return resumes ? walk(op, path, &(struct batch_trail){0}, end) : -EINVAL;
    while (!err && next[0]) {
        end->dir = end->inode;
        *trail = (struct batch_trail){path, (size_t)(passed - path), end->dir};
        memcpy(end->name, next, strlen(next) + 1);
        passed = rest;
        if (!(err = path_take_name(&rest, next)))
            err = search(op, end);
    }
    return err == -ENOENT && !next[0] ? 0 : err;
}

/* Whether the caller may make, replace or remove the name. */
static int check_name(struct op *op, const struct end *end)
{
    uid_t uid = op->caller.uid;
    int err = op_check_access(op, &end->dir, W_OK | X_OK);
    if (err || !end->exists || !(end->dir.mode & S_ISVTX))
        return err;
    return uid == 0 || uid == end->dir.uid || uid == end->inode.uid ? 0 : -EPERM;
}

static int check_file(struct op *op, const struct inode *inode, unsigned wanted)
{
    if (S_ISREG(inode->mode))
        return op_check_access(op, inode, wanted);
    if (S_ISLNK(inode->mode))
        return -ELOOP;
    return S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
}

static int make(struct op *op, struct end *end, mode_t mode)
{
    int err = end->exists ? -EEXIST : check_name(op, end);
    return err ? err
               : fs_create(op, end->dir.ino, end->name, &(struct creation){mode}, &end->inode);
}

/* One that is run again must get past the mode of the file that it has made. */
static int write_whole(struct op *op, struct end *end, const struct batch_step *step)
{
    bool is_own = end->exists && inode_is_new(op->view->txn, end->inode.ino);
    unsigned flags = op->caller.uid == 0 ? 0 : WRITE_CLEAR_SETID;
    int err = end->exists ? check_file(op, &end->inode, is_own ? 0 : W_OK)
                          : make(op, end, S_IFREG | step->mode);
    if (!err && end->exists && (end->inode.size > step->size || !step->size))
        err = fs_open_writer(op, end->inode.ino, WRITE_TRUNCATE | flags);
    struct write_request write = {0, step->size, step->data, flags};
    return err || !step->size ? err : fs_write(op, end->inode.ino, &write);
}

static int move(struct op *op, const struct end *from, const char *path)
{
    struct end to = {0};
    int err = walk(op, path, &(struct batch_trail){0}, &to);
    if (err || (err = check_name(op, from)) || (err = check_name(op, &to)))
        return err;
    if (S_ISDIR(from->inode.mode) && from->dir.ino != to.dir.ino)
        err = op_check_access(op, &from->inode, W_OK);
    return err ? err : fs_rename(op, from->dir.ino, from->name, to.dir.ino, to.name, 0);
}

static int remove_name(struct op *op, const struct end *end)
{
    int err = check_name(op, end);
    return err ? err
               : (S_ISDIR(end->inode.mode) ? fs_rmdir : fs_unlink)(op, end->dir.ino, end->name);
}

static int compare(struct op *op, const struct inode *inode, const struct batch_step *step)
{
    int err = check_file(op, inode, R_OK);
    if (err || inode->size != step->size)
        return err ? err : -ESTALE;
    struct read_request read = {0, step->size, malloc(step->size + PAGE_BYTES)};
    err = read.buffer ? fs_read(op, inode->ino, &read) : -ENOMEM;
    if (!err && (read.size != step->size || memcmp(read.data, step->data, step->size) != 0))
        err = -ESTALE;
    free(read.buffer);
    return err;
}

int batch_run_step(struct op *op, const struct batch_step *step, struct batch_trail *trail)
{
    struct end end = {0};
    int err = walk(op, step->path, trail, &end);
    if (step->action == BATCH_RENAME || step->action == BATCH_REMOVE)
        *trail = (struct batch_trail){0};
    if (err)
        return err == -ENOENT && step->action == BATCH_IF_ABSENT ? 0 : err;
    if (step->action == BATCH_IF_ABSENT)
        return end.exists ? -EEXIST : 0;
    if (step->action == BATCH_WRITE)
        return write_whole(op, &end, step);
    if (step->action == BATCH_MKDIR)
        return make(op, &end, S_IFDIR | step->mode);
    if (!end.exists)
        return -ENOENT;
    if (step->action == BATCH_RENAME)
        return move(op, &end, (const char *)step->data);
    return step->action == BATCH_REMOVE ? remove_name(op, &end) : compare(op, &end.inode, step);
}
