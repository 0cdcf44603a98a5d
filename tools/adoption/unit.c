#include "tools/adoption/unit.h"

#include <ctype.h>
#include <fcntl.h>
#include <inttypes.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "pager/page.h"

#define NAME_PART_MAX 40

/*
 * Ordinary services start after basic.target, and so stop before this does. At that point the
 * daemon still serves those who are writing; only it gets the signal, since it needs fusermount3.
 * A network comes up only after basic.target, and services wait for its disks by remote-fs.target.
 */
#define UNIT_TEXT                                                          \
    "# Written by 'pactfs adopt --at-login'. 'pactfs eject' removes it.\n" \
    "[Unit]\n"                                                             \
    "Description=pactfs mount of an adopted directory\n"                   \
    "Documentation=man:pactfs(1)\n"                                        \
    "DefaultDependencies=no\n"                                             \
    "%s"                                                                   \
    "Before=%s.target shutdown.target\n"                                   \
    "Conflicts=shutdown.target\n"                                          \
    "\n"                                                                   \
    "[Service]\n"                                                          \
    "Type=notify\n"                                                        \
    "ExecStart=:%s mount --foreground %s\n"                                \
    "KillMode=mixed\n"                                                     \
    "Restart=on-abnormal\n"                                                \
    "\n"                                                                   \
    "[Install]\n"                                                          \
    "WantedBy=%s\n"

static bool is_system(void)
{
    return geteuid() == 0;
}

static const char *target(void)
{
    return is_system() ? "multi-user.target" : "default.target";
}

static const char *absolute_variable(const char *name)
{
    const char *value = getenv(name);
    return value && *value == '/' ? value : NULL;
}

/* Not by XDG_CONFIG_HOME, which this shell may have and the next, or systemd, may not. */
static char *unit_directory(void)
{
    if (is_system())
        return cli_format("/etc/systemd/system");
    const char *home = absolute_variable("HOME");
    return home ? cli_format("%s/.config/systemd/user", home) : NULL;
}

char *unit_path(const struct home *home)
{
    const char *dir = home->mount.path;
    char part[NAME_PART_MAX + 1];
    snprintf(part, sizeof(part), "%s", strrchr(dir, '/') + 1);
    for (char *c = part; *c; c++)
        *c = isalnum((unsigned char)*c) ? *c : '_';
    char *units = unit_directory();
    char *path = units ? cli_format("%s/pactfs-%s-%08" PRIx32 ".service", units, part,
                                    (uint32_t)checksum(dir, strlen(dir)))
                       : NULL;
    free(units);
    return path;
}

static char *link_path(const char *unit)
{
    const char *slash = strrchr(unit, '/');
    return cli_format("%.*s/%s.wants%s", (int)(slash - unit), unit, target(), slash);
}

static bool is_running(void)
{
    const char *runtime = is_system() ? "/run" : absolute_variable("XDG_RUNTIME_DIR");
    char *socket = runtime ? cli_format("%s/systemd/private", runtime) : NULL;
    bool found = socket && !access(socket, F_OK);
    free(socket);
    return found;
}

static bool succeeds(char **argv)
{
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
    pid_t pid;
    int status;
    bool has = !posix_spawnp(&pid, argv[0], &actions, NULL, argv, environ) &&
               waitpid(pid, &status, 0) == pid && status == 0;
    posix_spawn_file_actions_destroy(&actions);
    return has;
}

/* `unit` may be NULL. */
static bool systemctl(const char *verb, const char *unit)
{
    char *argv[] = {"systemctl",  is_system() ? "--system" : "--user",
                    "--quiet",    (char *)verb,
                    (char *)unit, NULL};
    return is_running() && succeeds(argv);
}

static const char *name_of(const char *unit)
{
    return strrchr(unit, '/') + 1;
}

/* Only mount(8) keeps a record of _netdev. */
static bool needs_network(const struct home *home)
{
    char above[PATH_MAX];
    memcpy(above, home->mount.point, sizeof(above));
    for (char *slash; (slash = strrchr(above, '/')); *slash = '\0')
        if (succeeds((char *[]){"findmnt", "--mtab", "--options", "_netdev", "--mountpoint", above,
                                NULL}))
            return true;
    return false;
}

/* As one word of a unit file. */
static char *quote(const char *text)
{
    char *quoted = cli_must(calloc(2 * strlen(text) + 3, 1));
    char *out = quoted;
    *out++ = '"';
    for (; *text; *out++ = *text++)
        if (strchr("\"\\%", *text))
            *out++ = *text == '%' ? '%' : '\\';
    *out = '"';
    return quoted;
}

static bool is_plain_text(const char *text)
{
    for (size_t size; *text; text += size)
        if (!(size = text_character(text)) || iscntrl((unsigned char)*text))
            return false;
    return true;
}

int unit_check(const struct home *home)
{
    char *path = unit_path(home);
    bool has_place = path != NULL;
    free(path);
    if (!has_place)
        return cli_error("--at-login: HOME is not set, so there is no place for the unit");
    if (!is_plain_text(home->mount.path))
        return cli_error("%s: systemd cannot be given a path with control characters or stray "
                         "bytes; rename it, or drop --at-login",
                         home->mount.path);
    return EXIT_SUCCESS;
}

static void make_directories_for(char *path)
{
    for (char *slash = path; (slash = strchr(slash + 1, '/'));) {
        *slash = '\0';
        mkdir(path, 0755);
        *slash = '/';
    }
}

/* A user's systemd starts after the disks are mounted, and stops before they go. */
static int write_unit(const struct home *home, const char *path)
{
    char own[PATH_MAX];
    FILE *file = realpath("/proc/self/exe", own) ? fopen(path, "we") : NULL;
    if (!file)
        return -errno;
    char *program = quote(own);
    char *dir = quote(home->mount.path);
    char *disk = quote(home->path);
    char *after = is_system() ? cli_format("After=local-fs.target\nRequiresMountsFor=%s\n", disk)
                              : cli_format("%s", "");
    fprintf(file, UNIT_TEXT, after, is_system() && needs_network(home) ? "remote-fs" : "basic",
            program, dir, target());
    free(program);
    free(dir);
    free(disk);
    free(after);
    int err = fflush(file) || fsync(fileno(file)) ? -errno : 0;
    fclose(file);
    return err;
}

int unit_install(const struct home *home)
{
    char *path = unit_path(home);
    char *link = link_path(path);
    make_directories_for(link);
    int err = write_unit(home, path);
    if (!err && symlink(path, link) && errno != EEXIST)
        err = -errno;
    if (err)
        cli_error("%s: cannot be installed: %s", path, strerror(-err));
    /* A systemd that looks for its units elsewhere makes links of its own. */
    else if (is_running() && !systemctl("enable", path))
        err = cli_error("%s: systemd has not taken it; drop --at-login", path);
    else if (!is_running())
        cli_note("systemd cannot be reached from here, so the unit starts only at the next %s",
                 is_system() ? "boot" : "login");
    free(link);
    free(path);
    return err ? EXIT_FAILURE : EXIT_SUCCESS;
}

void unit_remove(const struct home *home)
{
    char *path = unit_path(home);
    char *link = path ? link_path(path) : NULL;
    if (link && !access(path, F_OK))
        systemctl("disable", name_of(path));
    if (link && (unlink(link), !unlink(path)))
        systemctl("daemon-reload", NULL);
    free(link);
    free(path);
}

bool unit_start(const struct home *home)
{
    char *path = unit_path(home);
    bool started = path && !access(path, F_OK) && systemctl("restart", name_of(path));
    free(path);
    return started;
}

/* See sd_notify(3). A name that begins with @ is an abstract one. */
void unit_report_ready(void)
{
    const char *name = getenv("NOTIFY_SOCKET");
    struct sockaddr_un to = {AF_UNIX};
    size_t length = name ? strlen(name) : 0;
    int fd =
        length && length < sizeof(to.sun_path) ? socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0) : -1;
    if (fd < 0)
        return;
    memcpy(to.sun_path, name, length);
    if (*name == '@')
        to.sun_path[0] = '\0';
    sendto(fd, "READY=1", strlen("READY=1"), MSG_NOSIGNAL, (struct sockaddr *)&to,
           (socklen_t)(offsetof(struct sockaddr_un, sun_path) + length));
    close(fd);
}
