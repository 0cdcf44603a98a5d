#include "tools/mounts/database.h"

#include <fcntl.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/cli/cli.h"

#define MAGIC "SQLite format 3"

static const char *const companions[] = {"-journal", "-wal", "-shm"};

static bool has_magic(const char *path)
{
    char head[sizeof(MAGIC)];
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0)
        return false;
    bool found = read(fd, head, sizeof(head)) == sizeof(head) && !memcmp(head, MAGIC, sizeof(head));
    close(fd);
    return found;
}

static bool has_companion(const char *path)
{
    bool found = false;
    for (size_t i = 0; !found && i < COUNT_OF(companions); i++) {
        char *companion = cli_format("%s%s", path, companions[i]);
        found = !access(companion, F_OK);
        free(companion);
    }
    return found;
}

static bool has_usual_name(const char *path)
{
    static const char *const endings[] = {"db", "db3", "sqlite", "sqlite3", "database"};
    const char *name = basename(path);
    const char *ending = strchr(name, '.') ? strrchr(name, '.') + 1 : name;
    for (size_t i = 0; i < COUNT_OF(endings); i++)
        if (!strcasecmp(ending, endings[i]))
            return true;
    return false;
}

static bool is_database(const char *path)
{
    struct stat st;
    if (stat(path, &st) || !S_ISREG(st.st_mode))
        return false;
    return has_companion(path) || (st.st_size ? has_magic(path) : has_usual_name(path));
}

bool database_has_file(const char *path)
{
    const char *dash = strrchr(path, '-');
    bool found = is_database(path);
    for (size_t i = 0; dash && !found && i < COUNT_OF(companions); i++) {
        char *database = cli_format("%.*s", (int)(dash - path), path);
        found = !strcmp(dash, companions[i]) && is_database(database);
        free(database);
    }
    return found;
}
