#include "tools/adoption/losses.h"

#include <fcntl.h>
#include <inttypes.h>
#include <linux/fs.h>
#include <sys/ioctl.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "fs/records/entry.h"
#include "fs/records/inode.h"
#include "fs/records/xattr.h"
#include "fs/transfer/host_tree.h"

/* The flags of chattr(1) that a user sets, and that change only how a file is stored or dumped. */
#define HINT_FLAGS                                                                                \
    (FS_SECRM_FL | FS_UNRM_FL | FS_COMPR_FL | FS_NOCOMP_FL | FS_SYNC_FL | FS_DIRSYNC_FL |         \
     FS_NODUMP_FL | FS_NOATIME_FL | FS_JOURNAL_DATA_FL | FS_NOCOW_FL | FS_DAX_FL | FS_TOPDIR_FL | \
     FS_PROJINHERIT_FL)

enum loss {
    LOSS_ENCRYPTION,
    LOSS_PROTECTION,
    LOSS_ATTRIBUTE,
    LOSS_HINTS, /* the first that is no reason to refuse */
    LOSS_CASEFOLDING,
    LOSS_SUBVOLUME,
    LOSS_PRIVILEGE,
    LOSS_OWNER,
    LOSS_SETID,
    LOSS_TIME,
    LOSS_KINDS,
};

static const char *const descriptions[] = {
    [LOSS_ENCRYPTION] = "is encrypted, and its image would not be; adopt a directory inside it",
    [LOSS_PROTECTION] = "is immutable, append-only or under fs-verity, which a mount cannot "
                        "enforce; see 'lsattr'",
    [LOSS_ATTRIBUTE] = "has capabilities or trusted attributes, which only root can set; replace "
                       "it with a copy",
    [LOSS_HINTS] = "will lose the flags that 'lsattr' shows",
    [LOSS_CASEFOLDING] = "will no longer ignore the case of names",
    [LOSS_SUBVOLUME] = "is a subvolume, and will become a plain directory",
    [LOSS_PRIVILEGE] = "is a device, or has a set-id bit or capabilities, which have no effect on "
                       "a user's mount",
    [LOSS_OWNER] = "cannot be given its owner or group, and will be yours",
    [LOSS_SETID] = "will lose its set-id bit along with its owner or group",
    [LOSS_TIME] = "has a time that this disk cannot hold, and will get the nearest",
};

struct losses {
    uint64_t counts[LOSS_KINDS];
    char *first[LOSS_KINDS];
};

/* Returns where the path goes, if this is the first of its kind. */
static char **count(struct losses *losses, enum loss loss)
{
    return losses->counts[loss]++ ? NULL : &losses->first[loss];
}

static int tell(const struct home *home, struct losses *losses)
{
    bool refuses = false;
    for (enum loss loss = 0; loss < LOSS_HINTS; loss++)
        refuses |= losses->counts[loss] != 0;
    for (enum loss loss = 0; loss < LOSS_KINDS; loss++) {
        char more[64] = "";
        if (losses->counts[loss] > 1)
            snprintf(more, sizeof(more), " (and %" PRIu64 " more)", losses->counts[loss] - 1);
        if (losses->counts[loss] && (loss < LOSS_HINTS || !refuses))
            cli_note("%s/%s%s: %s", home->typed, losses->first[loss], more, descriptions[loss]);
        free(losses->first[loss]);
    }
    return refuses ? EXIT_FAILURE : EXIT_SUCCESS;
}

struct adopting {
    struct losses losses;
    struct privileges *needed;
    struct statvfs host;
    dev_t device; /* the home's */
    int flags;    /* likewise: those that the image gets too */
};

static int flags_of(int fd)
{
    int flags = 0;
    return ioctl(fd, FS_IOC_GETFLAGS, &flags) ? 0 : flags;
}

static bool runs_privileged(const struct host_file *file, const struct stat *st)
{
    uint8_t value[XATTR_SIZE_MAX];
    return S_ISREG(st->st_mode) && (st->st_mode & (S_IXUSR | S_IXGRP | S_IXOTH)) &&
           ((st->st_mode & (S_ISUID | S_ISGID)) ||
            host_get_xattr(file, CAPABILITY_XATTR, value) >= 0);
}

static int visit(void *context, struct host_walk *walk, const char *name, const struct stat *st)
{
    struct adopting *a = context;
    struct host_file file = {-1, walk->fd, name ? name : "."};
    int flags =
        (S_ISREG(st->st_mode) || S_ISDIR(st->st_mode)) && !host_open(&file) ? flags_of(file.fd) : 0;
    bool setuid = !(a->host.f_flag & ST_NOSUID) && runs_privileged(&file, st);
    bool devices = !(a->host.f_flag & ST_NODEV) && (S_ISCHR(st->st_mode) || S_ISBLK(st->st_mode));
    if (file.fd >= 0)
        close(file.fd);
    a->needed->setuid |= setuid && geteuid() == 0;
    a->needed->devices |= devices && geteuid() == 0;
    bool has[LOSS_KINDS] = {
        [LOSS_ENCRYPTION] = flags & ~a->flags & FS_ENCRYPT_FL,
        [LOSS_PROTECTION] = flags & (FS_IMMUTABLE_FL | FS_APPEND_FL | FS_VERITY_FL),
        [LOSS_HINTS] = flags & ~a->flags & HINT_FLAGS,
        [LOSS_CASEFOLDING] = flags & FS_CASEFOLD_FL,
        [LOSS_SUBVOLUME] =
            S_ISDIR(st->st_mode) &&
            st->st_dev != (name ? walk->levels.at[walk->levels.count - 1].dev : a->device),
        [LOSS_PRIVILEGE] = (setuid || devices) && geteuid() != 0,
    };
    for (enum loss loss = 0; loss < LOSS_KINDS; loss++) {
        char **first = has[loss] ? count(&a->losses, loss) : NULL;
        if (first)
            *first = cli_format("%s", host_path(walk, name));
    }
    return has[LOSS_ENCRYPTION] ? HOST_SKIP : 0;
}

/* What cannot be read is the survey's to report. */
int losses_of_adopting(const struct home *home, int dir, struct privileges *needed)
{
    struct stat st;
    struct adopting adopting = {.needed = needed, .flags = flags_of(home->fd)};
    if (fstat(home->fd, &st) || fstatvfs(dir, &adopting.host))
        return cli_error("%s: %s", home->path, strerror(errno));
    adopting.device = st.st_dev;
    char *culprit;
    host_tree_visit(dir, &(struct host_visitor){visit, NULL, &adopting}, &culprit);
    free(culprit);
    return tell(home, &adopting.losses);
}

/* The host moves a time that it cannot hold to the nearest. */
static time_t nearest_time(const struct home *home, time_t seconds)
{
    struct stat st;
    return utimensat(home->fd, HOME_EJECTING, (struct timespec[]){{seconds}, {seconds}}, 0) ||
                   fstatat(home->fd, HOME_EJECTING, &st, 0)
               ? seconds
               : st.st_mtime;
}

static char *path_of(const struct store *store, uint64_t ino)
{
    char *path = NULL;
    struct entry link;
    for (struct ascent ascent = ascent_from(ino);
         !ascend(&(struct overlay){.base = &store->files}, &ascent, &link);) {
        char *longer = cli_format("%s%s%s", link.name, path ? "/" : "", path ? path : "");
        free(path);
        path = longer;
    }
    return path ? path : cli_format(".");
}

static bool has_attribute_of_root(const struct store *store, uint64_t ino)
{
    char name[XATTR_NAME_MAX + 1];
    for (uint64_t position = 0;
         !xattr_next(&(struct overlay){.base = &store->files}, ino, &position, name);)
        if (!strcmp(name, CAPABILITY_XATTR) ||
            (!strncmp(name, "trusted.", strlen("trusted.")) && !host_xattr_is_private(name)))
            return true;
    return false;
}

int losses_of_ejecting(const struct home *home, const struct store *store)
{
    time_t latest = nearest_time(home, (time_t)(sizeof(time_t) > 4 ? INT64_MAX : INT32_MAX));
    time_t earliest = nearest_time(home, (time_t)(sizeof(time_t) > 4 ? INT64_MIN : INT32_MIN));
    struct losses losses = {0};
    struct inode inode;
    for (uint64_t ino = ROOT_INO; inode_seek_named(&store->files, ino, &inode);
         ino = inode.ino + 1) {
        bool keeps_owner = geteuid() == 0 || inode.uid == geteuid();
        bool keeps_group = geteuid() == 0 || inode.gid == getegid() || group_member(inode.gid);
        bool has[LOSS_KINDS] = {
            [LOSS_ATTRIBUTE] = geteuid() != 0 && (inode.flags & INODE_HAS_XATTRS) &&
                               has_attribute_of_root(store, inode.ino),
            [LOSS_OWNER] = !keeps_owner || !keeps_group,
            [LOSS_SETID] = (inode.mode & S_ISUID && !(keeps_owner && keeps_group)) ||
                           (inode.mode & S_ISGID && !keeps_group),
            [LOSS_TIME] = inode.mtime.tv_sec < earliest || inode.mtime.tv_sec > latest,
        };
        for (enum loss loss = 0; loss < LOSS_KINDS; loss++) {
            char **first = has[loss] ? count(&losses, loss) : NULL;
            if (first)
                *first = path_of(store, inode.ino);
        }
    }
    return tell(home, &losses);
}
