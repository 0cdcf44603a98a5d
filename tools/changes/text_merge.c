#include "tools/changes/text_merge.h"

#include <fcntl.h>
#include <linux/openat2.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/cli/program.h"

#define CLASHES_MAX 127 /* as git's exit status counts them; beyond that it has refused */

/* A link in the way could lead out of the tree, and opening a pipe could wait. */
static int open_regular(int root, const char *path, uint64_t flags)
{
    struct open_how how = {flags | O_CLOEXEC | O_NONBLOCK,
                           .resolve = RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS};
    struct stat st;
    int fd = (int)syscall(SYS_openat2, root, path, &how, sizeof(how));
    if (fd < 0 || (!fstat(fd, &st) && S_ISREG(st.st_mode)))
        return fd;
    close(fd);
    errno = EINVAL;
    return -1;
}

/* No settings of a repository or a user take part, so it runs none of their programs. */
static int run_git(const struct text_sides *sides, const int files[3], int *result)
{
    char names[3][32];
    for (size_t i = 0; i < COUNT_OF(names); i++)
        snprintf(names[i], sizeof(names[i]), "/proc/self/fd/%d", files[i]);
    char *argv[] = {"git",
                    "merge-file",
                    "--stdout",
                    "-L",
                    (char *)sides->our_name,
                    "-L",
                    "base",
                    "-L",
                    (char *)sides->their_name,
                    names[0],
                    names[1],
                    names[2],
                    NULL};
    char *environment[] = {"GIT_CONFIG_NOSYSTEM=1", "GIT_DIR=/dev/null", NULL};
    return program_run(&(struct program_call){argv, environment, "/", .passed = files, 3, result});
}

enum text_merge_outcome text_merge_files(const struct text_sides *sides, const int files[3],
                                         int *result)
{
    *result = -1;
    if (files[0] < 0 || files[1] < 0 || files[2] < 0)
        return TEXT_UNMERGEABLE;
    int status = run_git(sides, files, result);
    if (status >= 0 && status <= CLASHES_MAX)
        return status ? TEXT_CLASHES : TEXT_MERGED;
    if (*result >= 0)
        close(*result);
    if (status < 0)
        cli_error("merging by line takes git, which cannot be run: %s", strerror(-status));
    return status < 0 ? TEXT_FAILED : TEXT_UNMERGEABLE;
}

enum text_merge_outcome text_merge(const struct text_sides *sides, const char *path, int *result)
{
    const int files[] = {open_regular(sides->ours, path, O_RDONLY),
                         open_regular(sides->base, path, O_RDONLY),
                         open_regular(sides->theirs, path, O_RDONLY)};
    enum text_merge_outcome outcome = text_merge_files(sides, files, result);
    for (size_t i = 0; i < COUNT_OF(files); i++)
        if (files[i] >= 0)
            close(files[i]);
    return outcome;
}

bool text_merge_store(int root, const char *path, int result)
{
    int fd = open_regular(root, path, O_WRONLY | O_TRUNC);
    off_t offset = 0;
    ssize_t sent = fd < 0 ? -1 : 1;
    while (sent > 0)
        sent = sendfile(fd, result, &offset, MIB);
    if (sent < 0)
        cli_error("%s: the merged text cannot be written: %s", path, strerror(errno));
    if (fd >= 0)
        close(fd);
    close(result);
    return !sent;
}
