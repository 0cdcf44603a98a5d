#include "tools/mounts/input.h"

#include <fcntl.h>
#include <linux/major.h>
#include <poll.h>
#include <sys/inotify.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "tools/cli/cli.h"

static int watch_reads(int fd)
{
    char *path = cli_format("/proc/self/fd/%d", fd);
    int watch = inotify_init1(IN_CLOEXEC | IN_NONBLOCK);
    if (watch >= 0 && inotify_add_watch(watch, path, IN_ACCESS) < 0) {
        close(watch);
        watch = -1;
    }
    free(path);
    return watch;
}

static int bytes_waiting(int fd)
{
    int count;
    return ioctl(fd, FIONREAD, &count) ? -1 : count;
}

/* Older kernels raise no event when splice(2) empties a pipe, as pv(1) and some cats do. */
static bool are_splices_seen(void)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC))
        return false;
    int watch = watch_reads(ends[0]);
    int null = open("/dev/null", O_WRONLY | O_CLOEXEC);
    bool are_seen = write(ends[1], "", 1) == 1 && splice(ends[0], NULL, null, NULL, 1, 0) == 1 &&
                    bytes_waiting(watch) > 0;
    close(null);
    close(watch);
    close(ends[0]);
    close(ends[1]);
    return are_seen;
}

/* Null, zero, full, random and urandom. */
static bool is_endless(dev_t device)
{
    unsigned which = minor(device);
    return major(device) == MEM_MAJOR && (which == 3 || which == 5 || (which >= 7 && which <= 9));
}

static bool is_in_background(void)
{
    pid_t foreground = tcgetpgrp(STDIN_FILENO);
    return foreground > 0 && foreground != getpgrp();
}

struct input input_mark(void)
{
    struct input input = {INPUT_OTHER, lseek(STDIN_FILENO, 0, SEEK_CUR), .watch = -1};
    struct stat st;
    if (fstat(STDIN_FILENO, &st))
        return input;
    if (S_ISCHR(st.st_mode))
        input.kind = is_endless(st.st_rdev) ? INPUT_ENDLESS : INPUT_DEVICE;
    else if (S_ISFIFO(st.st_mode))
        input.kind = INPUT_PIPE;
    else if (input.start >= 0 && (st.st_mode & S_IFMT))
        input.kind = INPUT_SEEKABLE;
    if (input.kind == INPUT_PIPE || input.kind == INPUT_DEVICE)
        input.watch = watch_reads(STDIN_FILENO);
    return input;
}

void input_lend(struct input *input)
{
    for (struct inotify_event old; input->watch >= 0 && read(input->watch, &old, sizeof(old)) > 0;)
        continue;
    struct pollfd ended = {STDIN_FILENO, POLLRDHUP};
    input->has_ended = poll(&ended, 1, 0) > 0 && (ended.revents & (POLLHUP | POLLRDHUP));
    input->waiting = bytes_waiting(STDIN_FILENO);
    input->is_denied = is_in_background();
}

static enum input_use use_of(const struct input *input)
{
    if (input->kind == INPUT_ENDLESS || input->kind == INPUT_SEEKABLE ||
        (input->is_denied && is_in_background()))
        return INPUT_UNREAD;
    int events = bytes_waiting(input->watch);
    int waiting = bytes_waiting(STDIN_FILENO);
    if (events > 0 || waiting < input->waiting)
        return INPUT_READ;
    return events == 0 || (input->has_ended && waiting >= 0) ? INPUT_UNREAD : INPUT_UNKNOWN;
}

void input_take_back(struct input *input)
{
    input->use = use_of(input);
}

bool input_rewind(const struct input *input)
{
    if (input->kind == INPUT_SEEKABLE && lseek(STDIN_FILENO, input->start, SEEK_SET) < 0)
        return !cli_error("not retrying: standard input cannot be rewound: %s", strerror(errno));
    if (input->use == INPUT_READ)
        return !cli_error("not retrying: the command has read its standard input, and would not "
                          "get that again; redirect it from a file");
    if (input->use == INPUT_UNKNOWN ||
        (input->kind == INPUT_PIPE && !input->has_ended && !are_splices_seen()))
        return !cli_error("not retrying: whether the command has read its standard input cannot "
                          "be told; redirect that from a file, or from /dev/null");
    return true;
}
