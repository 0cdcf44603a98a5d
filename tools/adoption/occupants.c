#include "tools/adoption/occupants.h"

#include <dirent.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/sysmacros.h>
#include <sys/un.h>
#include <unistd.h>

#include "fs/transfer/host_tree.h"
#include "tools/cli/cli.h"
#include "tools/mounts/programs.h"

#define NAMED_MAX 20
#define DEPTH_MAX 1024

/* A file or directory that some program holds, wherever it is and however it was reached. */
struct hold {
    uint64_t ino;
    dev_t device;
    uint64_t name; /* of a mapping, a hash: btrfs shows one device there for all subvolumes */
    pid_t pid;     /* 0 once it has been named */
    const char *how;
};

struct search {
    const char *shown;
    const struct mount_entry *mount;
    char *top; /* the directory's path from the root of its filesystem */
    ARRAY(struct hold) holds;
    ARRAY(unsigned) binds; /* the mounts that have been named */
    size_t found;
};

/* Whether there is room to name one more. */
static bool count(struct search *search)
{
    if (!search->found)
        cli_error("%s: in use; close or stop these, and try again:", search->shown);
    return search->found++ < NAMED_MAX;
}

static uint64_t hash_name(const char *name)
{
    return checksum(name, strlen(name)) | 1;
}

static void add_hold(struct search *search, struct hold hold)
{
    if (array_push(&search->holds, hold))
        cli_out_of_memory();
}

/* Asks no daemon or server, which may hang. */
static void add_link(struct search *search, pid_t pid, const char *link, const char *how)
{
    char path[NAME_MAX + 32];
    snprintf(path, sizeof(path), "/proc/%d/%s", (int)pid, link);
    struct statx st;
    if (!statx(AT_FDCWD, path, AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT, STATX_INO, &st))
        add_hold(search, (struct hold){st.stx_ino, makedev(st.stx_dev_major, st.stx_dev_minor),
                                       .pid = pid, .how = how});
}

/* Of this process, only those that it was given count. */
static void add_descriptors(struct search *search, pid_t pid)
{
    char path[NAME_MAX + 8];
    snprintf(path, sizeof(path), "/proc/%d/fd", (int)pid);
    DIR *fds = opendir(path);
    for (const struct dirent *fd; fds && (fd = readdir(fds));) {
        snprintf(path, sizeof(path), "fd/%s", fd->d_name);
        if (*fd->d_name != '.' && (pid != getpid() || strtol(fd->d_name, NULL, 10) <= 2))
            add_link(search, pid, path, "has open");
    }
    if (fds)
        closedir(fds);
}

/* A line is "7f00-7f10 r--p 00000000 fe:01 4711   /usr/bin/cat". */
static void add_mappings(struct search *search, pid_t pid)
{
    char path[32];
    snprintf(path, sizeof(path), "/proc/%d/maps", (int)pid);
    FILE *maps = pid == getpid() ? NULL : fopen(path, "re");
    char *line = NULL;
    size_t room = 0;
    while (maps && getline(&line, &room, maps) > 0) {
        line[strcspn(line, "\n")] = '\0';
        char *colon = strchr(line, ':');
        if (!colon || !strchr(line, '/'))
            continue;
        char *at;
        unsigned long major = strtoul(memrchr(line, ' ', (size_t)(colon - line)), NULL, 16);
        dev_t device = makedev(major, strtoul(colon + 1, &at, 16));
        add_hold(search, (struct hold){strtoull(at, NULL, 10), device,
                                       hash_name(strrchr(line, '/') + 1), pid, "runs or maps"});
    }
    free(line);
    if (maps)
        fclose(maps);
}

static bool is_of_this_job(pid_t pid)
{
    pid_t own = getpid();
    for (int depth = 0; own && own != pid && depth < DEPTH_MAX; depth++)
        own = program_parent(own);
    return own == pid || getpgid(pid) == getpgrp();
}

static const char *shown_below(const char *below)
{
    return *below ? below + 1 : ".";
}

static void note_mount_inside(void *context, const struct mount_entry *inner)
{
    struct search *search = context;
    const char *below = path_below(search->mount->path, inner->point);
    if (below && count(search))
        cli_note("  a filesystem is mounted on '%s'", shown_below(below));
}

/* It would go on leading to the old directory. */
static void note_bind(void *context, pid_t pid, const struct mount_entry *entry)
{
    struct search *search = context;
    const char *below = path_below(search->top, entry->root);
    if (!below || entry->device != search->mount->device)
        return;
    for (size_t i = 0; i < search->binds.count; i++)
        if (search->binds.at[i] == entry->id)
            return;
    if (array_push(&search->binds, entry->id))
        cli_out_of_memory();
    char *program = program_describe(pid);
    if (count(search))
        cli_note("  '%s' is also mounted at %s, for %s", shown_below(below), entry->point,
                 pid == getpid() ? "you" : program);
    free(program);
}

static int compare_holds(const void *a, const void *b)
{
    uint64_t x = ((const struct hold *)a)->ino;
    uint64_t y = ((const struct hold *)b)->ino;
    return (x > y) - (x < y);
}

/* The copies of a pactfs mount die with its daemon, and nothing written there is left behind. */
static int look_at_programs(struct search *search, pid_t daemon)
{
    DIR *all = opendir("/proc");
    if (!all)
        return cli_error("/proc: %s", strerror(errno));
    if (!daemon)
        mount_table_each_of(getpid(), note_bind, search);
    for (const struct dirent *entry; (entry = readdir(all));) {
        pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        if (pid <= 0 || pid == daemon)
            continue;
        add_descriptors(search, pid);
        add_mappings(search, pid);
        add_link(search, pid, "root", "has its root in");
        if (!is_of_this_job(pid))
            add_link(search, pid, "cwd", "works in");
        if (!daemon)
            mount_table_each_of(pid, note_bind, search);
    }
    closedir(all);
    if (search->holds.count)
        qsort(search->holds.at, search->holds.count, sizeof(struct hold), compare_holds);
    return EXIT_SUCCESS;
}

/* Each program is named once. */
static void name_holder(struct search *search, const struct hold *hold, const char *path)
{
    pid_t pid = hold->pid;
    char *program = pid ? program_describe(pid) : NULL;
    if (pid && count(search))
        cli_note("  %s %s '%s'", program, hold->how, path);
    free(program);
    for (size_t i = 0; pid && i < search->holds.count; i++)
        if (search->holds.at[i].pid == pid)
            search->holds.at[i].pid = 0;
}

static bool name_holders(struct search *search, const char *name, const struct stat *st,
                         const char *path)
{
    const struct hold *first = search->holds.at;
    const struct hold *hold = first ? bsearch(&(struct hold){st->st_ino}, first,
                                              search->holds.count, sizeof(*hold), compare_holds)
                                    : NULL;
    while (hold && hold > first && hold[-1].ino == st->st_ino)
        hold--;
    bool is_held = false;
    for (; hold && hold < first + search->holds.count && hold->ino == st->st_ino; hold++) {
        if (hold->device != st->st_dev &&
            !(name && hold->device == search->mount->device && hold->name == hash_name(name)))
            continue;
        name_holder(search, hold, path);
        is_held = true;
    }
    return is_held;
}

/* The kernel refuses the owner a lease while anybody at all has the file open for writing. */
static bool has_writer(int dir, const char *name)
{
    struct host_file file = {-1, dir, name};
    if (host_open(&file))
        return false;
    bool has = fcntl(file.fd, F_SETLEASE, F_RDLCK) && errno == EAGAIN;
    close(file.fd);
    return has;
}

/* Pointing a datagram socket at it sends nothing, so the listener never knows. */
static bool has_listener(int dir, const char *name)
{
    int file = openat(dir, name, O_PATH | O_NOFOLLOW | O_CLOEXEC);
    int fd = file < 0 ? -1 : socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    struct sockaddr_un to = {AF_UNIX};
    snprintf(to.sun_path, sizeof(to.sun_path), "/proc/self/fd/%d", file);
    bool has = fd >= 0 && (!connect(fd, (struct sockaddr *)&to, sizeof(to)) || errno == EPROTOTYPE);
    if (fd >= 0)
        close(fd);
    if (file >= 0)
        close(file);
    return has;
}

/* A daemon knows its writers itself. */
static int visit(void *context, struct host_walk *walk, const char *name, const struct stat *st)
{
    struct search *search = context;
    const char *path = host_path(walk, name);
    bool is_held = name_holders(search, name, st, path);
    if (S_ISSOCK(st->st_mode) && has_listener(walk->fd, name) && count(search))
        cli_note("  a program listens on '%s'", path);
    if (S_ISREG(st->st_mode) && !is_held && !search->mount->is_pactfs &&
        has_writer(walk->fd, name) && count(search))
        cli_note("  a program that you cannot see is writing '%s'", path);
    return name && S_ISDIR(st->st_mode) && faccessat(walk->fd, name, R_OK | X_OK, 0) ? HOST_SKIP
                                                                                     : 0;
}

static void look_at_files(struct search *search, const char *path)
{
    int dir = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (dir < 0)
        return;
    char *culprit;
    sighandler_t before = signal(SIGIO, SIG_IGN); /* which tells of a lease that is wanted */
    int err = host_tree_visit(dir, &(struct host_visitor){visit, NULL, search}, &culprit);
    signal(SIGIO, before);
    close(dir);
    if ((err == -ENOENT || err == -ESTALE) && count(search))
        cli_note("  a program is changing '%s'", culprit ? culprit : ".");
    free(culprit);
}

int occupants_refuse(const char *shown, const struct mount_entry *mount, const char *path,
                     pid_t daemon)
{
    struct mount_entry moved = *mount;
    snprintf(moved.path, sizeof(moved.path), "%s", path);
    const char *below = mount_entry_below(mount, path);
    struct search search = {
        shown, &moved,
        cli_format("%s%s", strcmp(mount->root, "/") ? mount->root : "", below ? below : path)};
    int status = mount_table_each_inside(mount, note_mount_inside, &search) ||
                 look_at_programs(&search, daemon);
    if (!status)
        look_at_files(&search, path);
    if (search.found > NAMED_MAX)
        cli_note("  and %zu more", search.found - NAMED_MAX);
    free(search.top);
    array_free(&search.holds);
    array_free(&search.binds);
    return status || search.found ? EXIT_FAILURE : EXIT_SUCCESS;
}
