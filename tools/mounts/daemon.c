#include "tools/mounts/daemon.h"

#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <signal.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/check/check.h"
#include "fs/control/report_rescued.h"
#include "fs/pactfs_ioctl.h"

/* In the background, the pipe on which `mount` waits. Every descriptor above it is closed. */
#define READY_FD 3

static void log_to_stderr(void *context, int priority, const char *line)
{
    (void)context;
    const char *level = priority == LOG_WARNING ? "warning: " : "";
    fprintf(stderr, "pactfs: %s%s\n", priority <= LOG_ERR ? "error: " : level, line);
}

/* Until the mount is usable, standard error is still the user's: it gets the warnings too. */
static void log_to_syslog(void *context, int priority, const char *line)
{
    syslog(priority, "%s: %s", (const char *)context, line);
    struct logger warnings = cli_logger();
    warnings.write(warnings.context, priority, line);
}

struct daemon {
    const struct daemon_options *options;
    struct keeper *keeper;
    bool has_failed;
};

/* Until now it had to stay in the caller's process group, by which autofs knows who may pass. */
static void release_parent(void)
{
    setsid();
    int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    for (int fd = STDIN_FILENO; null >= 0 && fd <= STDERR_FILENO; fd++)
        dup2(null, fd);
    if (null >= 0)
        close(null);
    /* If nobody waits any more, the mount is still good. */
    (void)!write(READY_FD, "", 1);
    close(READY_FD);
}

/* libfuse does not know this flag. */
static int forbid_symlinks(const struct daemon_options *options)
{
    unsigned long flags = daemon_kernel_flags(options);
    const char *point = options->server.mountpoint;
    if (!(flags & MS_NOSYMFOLLOW) || !mount(NULL, point, NULL, MS_REMOUNT | flags, NULL))
        return EXIT_SUCCESS;
    return cli_error("%s: nosymfollow cannot be set: %s", point, strerror(errno));
}

static void on_ready(void *context)
{
    struct daemon *daemon = context;
    const struct daemon_options *options = daemon->options;
    daemon->has_failed = forbid_symlinks(options);
    if (daemon->has_failed) {
        sigqueue(getpid(), SIGTERM, (union sigval){.sival_int = SERVER_STOP_NOW});
        return;
    }
    keeper_start(daemon->keeper, options->server.mountpoint);
    if (!options->foreground) {
        release_parent();
        return;
    }
    logger_say(&options->fs.store.logger, LOG_INFO, "%s: mounted", options->server.mountpoint);
    if (options->mounted)
        options->mounted(options->context);
}

static const char *peril(void *context)
{
    return keeper_peril(((struct daemon *)context)->keeper);
}

/* Says nothing of those that have expired. */
static void tell_of_rescued(struct fs *fs, const struct daemon_options *options)
{
    store_lock(fs->store);
    timers_run(fs, &options->server.timers);
    uint64_t files = report_rescued_totals(fs, &(struct asker){.is_manager = true}).files;
    store_unlock(fs->store);
    if (!files)
        return;
    struct problem news;
    problem_set(&news, 0,
                "the uncommitted work of %" PRIu64 " %s is in " PACTFS_RESCUED_DIR
                "; 'pactfs rescue' lists, applies or discards it",
                files, files == 1 ? "file" : "files");
    logger_say(fs_logger(fs), LOG_NOTICE, "%s", news.text);
    if (!options->foreground)
        cli_note("%s: %s", options->server.mountpoint, news.text);
}

static int serve_device(struct device *device, const struct daemon_options *options)
{
    const struct logger *logger = &options->fs.store.logger;
    struct problem problem;
    struct fs *fs;
    if (check_open(device, &options->fs, &fs, &problem))
        return cli_error("%s: %s", options->server.image, problem.text);
    tell_of_rescued(fs, options);
    int err = server_run(fs, &options->server, &problem);
    if (err)
        logger_say(logger, LOG_ERR, "%s: %s", options->server.mountpoint, problem.text);
    int close_err = fs_close(fs);
    if (close_err)
        logger_say(logger, LOG_CRIT,
                   "%s: the last commits may not be durable: %s; check the disk and run "
                   "'pactfs fsck'",
                   options->server.image, strerror(-close_err));
    return err || close_err ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int serve(struct daemon_options options)
{
    signal(SIGXFSZ, SIG_IGN); /* recovery may have to grow the image */
    /* The daemon keeps no other filesystem busy, and never enters its own. */
    if (chdir("/"))
        return cli_error("/: %s", strerror(errno));
    struct problem problem;
    struct device *device;
    unsigned flags = options.fs.store.read_only ? 0 : DEVICE_WRITE;
    int err = device_open(options.server.image, flags, &device, &problem);
    if (err)
        return cli_error("%s: %s%s", options.server.image, problem.text,
                         flags && (err == -EROFS || err == -EACCES)
                             ? "; with -o ro it only has to be readable"
                             : "");
    char *kernel_options = daemon_kernel_options(&options);
    options.server.mount_options = kernel_options;
    struct daemon daemon = {&options, keeper_create(device, options.server.image, &options.place,
                                                    &options.fs.store.logger)};
    options.server.ready = on_ready;
    options.server.peril = peril;
    options.server.context = &daemon;
    int status = serve_device(device, &options);
    if (!keeper_end(daemon.keeper) || daemon.has_failed)
        status = EXIT_FAILURE;
    free(kernel_options);
    device_close(device);
    return status;
}

static _Noreturn void serve_in_background(struct daemon_options options, int ready)
{
    if (ready != READY_FD && dup3(ready, READY_FD, O_CLOEXEC) < 0)
        exit(cli_error("cannot start the daemon: %s", strerror(errno)));
    closefrom(READY_FD + 1);
    char name[PATH_MAX];
    text_escape(name, sizeof(name), options.server.mountpoint);
    openlog("pactfs", LOG_PID, LOG_DAEMON);
    options.fs.store.logger = (struct logger){log_to_syslog, name};
    exit(serve(options));
}

static int await_mount(pid_t pid, int ready)
{
    char byte;
    if (TEMP_FAILURE_RETRY(read(ready, &byte, 1)) == 1)
        return EXIT_SUCCESS;
    int status;
    if (waitpid(pid, &status, 0) == pid && WIFSIGNALED(status))
        cli_error("the daemon died while mounting: %s", strsignal(WTERMSIG(status)));
    return EXIT_FAILURE;
}

int daemon_run(const struct daemon_options *options)
{
    if (options->foreground) {
        struct daemon_options logged = *options;
        logged.fs.store.logger = (struct logger){.write = log_to_stderr};
        return serve(logged);
    }
    int ready[2];
    if (pipe2(ready, O_CLOEXEC))
        return cli_error("cannot start the daemon: %s", strerror(errno));
    pid_t pid = fork();
    if (pid == 0)
        serve_in_background(*options, ready[1]);
    int status = pid < 0 ? cli_error("cannot start the daemon: %s", strerror(errno)) : 0;
    close(ready[1]);
    if (!status)
        status = await_mount(pid, ready[0]);
    close(ready[0]);
    if (!status && options->mounted)
        options->mounted(options->context);
    return status;
}
