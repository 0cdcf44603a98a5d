#include "tools/adoption/original.h"

#include <fcntl.h>
#include <inttypes.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "fs/records/acl.h"
#include "fs/transfer/host_tree.h"

/* With the inode number of the directory that it is to replace. */
#define HEIR_PREFIX ".pactfs-heir-"

struct pass {
    const struct home *home;
    char names[XATTR_LIST_MAX];
    uint8_t value[XATTR_SIZE_MAX];
};

/* To move a directory one must be able to write to it. */
static int move(int from, int to, const char *name)
{
    struct stat st;
    if (!renameat(from, name, to, name))
        return 0;
    if (errno != EACCES || fstatat(from, name, &st, AT_SYMLINK_NOFOLLOW) || !S_ISDIR(st.st_mode))
        return -errno;
    host_set_mode(&(struct host_file){-1, from, name}, st.st_mode | S_IWUSR);
    int err = renameat(from, name, to, name) ? -errno : 0;
    host_set_mode(&(struct host_file){-1, err ? from : to, name}, st.st_mode);
    return err;
}

static int move_all(int from, int to)
{
    host_names names;
    int err = host_list(from, &names);
    for (size_t i = 0; !err && i < names.count; i++)
        err = move(from, to, names.at[i]);
    host_names_free(&names);
    return err;
}

static void copy_attributes(struct pass *pass, const struct host_directory *old, int fd)
{
    struct host_file from = {old->fd};
    struct host_file to = {fd};
    host_set_owner(&to, old->st.st_uid, old->st.st_gid);
    fremovexattr(fd, ACL_DEFAULT_XATTR);
    fremovexattr(fd, ACL_ACCESS_XATTR);
    ssize_t length = host_list_xattrs(&from, pass->names);
    for (const char *name = pass->names; name - pass->names < length; name += strlen(name) + 1) {
        ssize_t size = host_get_xattr(&from, name, pass->value);
        if (size >= 0)
            host_set_xattr(&to, name, pass->value, (size_t)size);
    }
    host_set_mode(&to, old->st.st_mode);
    futimens(fd, (struct timespec[]){old->st.st_atim, old->st.st_mtim});
}

static int replace(struct pass *pass, int parent, const char *name,
                   const struct host_directory *old)
{
    char heir[NAME_MAX];
    snprintf(heir, sizeof(heir), HEIR_PREFIX "%" PRIu64, (uint64_t)old->st.st_ino);
    fchmod(parent, S_IRWXU); /* its own heir gets the mode that it had */
    fchmod(old->fd, S_IRWXU);
    mkdirat(parent, heir, S_IRWXU);
    int fd = openat(parent, heir, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    int err = move_all(old->fd, fd);
    if (!err && renameat(parent, heir, parent, name))
        err = -errno;
    if (!err)
        copy_attributes(pass, old, fd);
    else if (!move_all(fd, old->fd))
        unlinkat(parent, heir, AT_REMOVEDIR);
    close(fd);
    return err;
}

static int enter(void *context, struct host_walk *walk, const char *name, const struct stat *st)
{
    (void)context;
    bool is_passed = name && S_ISDIR(st->st_mode) &&
                     (!strncmp(name, HEIR_PREFIX, strlen(HEIR_PREFIX)) ||
                      faccessat(walk->fd, name, R_OK | X_OK, 0));
    return is_passed ? HOST_SKIP : 0;
}

/* One that holds another user's directory, or a subvolume, cannot be replaced. It is shut. */
static int leave(void *context, struct host_walk *walk, const char *name,
                 const struct host_directory *left)
{
    struct pass *pass = context;
    if (!replace(pass, name ? walk->fd : pass->home->fd, name ? name : HOME_ORIGINAL, left) ||
        fchmod(left->fd, S_IRUSR))
        return 0;
    cli_note("%s/" HOME_ORIGINAL
             "/%s: shut, so that nothing is written there; 'chmod u+wx' opens it",
             pass->home->path, host_path(walk, name));
    return 0;
}

void original_cut_loose(const struct home *home)
{
    int dir = openat(home->fd, HOME_ORIGINAL, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (dir < 0)
        return;
    struct pass *pass = cli_must(malloc(sizeof(*pass)));
    pass->home = home;
    char *culprit;
    int err = host_tree_visit(dir, &(struct host_visitor){enter, leave, pass}, &culprit);
    if (err && err != -EACCES)
        cli_note("%s/" HOME_ORIGINAL "/%s: %s; what a shell in there writes stays there",
                 home->path, culprit ? culprit : ".", strerror(-err));
    free(culprit);
    free(pass);
    close(dir);
}
