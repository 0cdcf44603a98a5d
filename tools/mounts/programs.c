#include "tools/mounts/programs.h"

#include <fcntl.h>
#include <unistd.h>

#include "tools/cli/cli.h"

struct stat_line {
    char text[512];
    char *name, *rest; /* NULL if it has gone */
};

static void read_stat(pid_t pid, struct stat_line *line)
{
    snprintf(line->text, sizeof(line->text), "/proc/%d/stat", (int)pid);
    int fd = open(line->text, O_RDONLY | O_CLOEXEC);
    ssize_t size = fd < 0 ? 0 : read(fd, line->text, sizeof(line->text) - 1);
    if (fd >= 0)
        close(fd);
    line->text[size < 0 ? 0 : size] = '\0';
    char *opening = strchr(line->text, '(');
    char *closing = strrchr(line->text, ')');
    line->name = opening && closing ? opening + 1 : NULL;
    line->rest = line->name ? closing + 1 : NULL;
    if (line->name)
        *closing = '\0';
}

char *program_describe(pid_t pid)
{
    struct stat_line line;
    read_stat(pid, &line);
    return pid ? cli_format("%s (pid %d)", line.name ? line.name : "a program", (int)pid)
               : cli_format("a program");
}

/* The state, which is one letter, comes first. */
pid_t program_parent(pid_t pid)
{
    struct stat_line line;
    read_stat(pid, &line);
    return line.rest && strlen(line.rest) > 3 ? (pid_t)strtol(line.rest + 3, NULL, 10) : 0;
}
