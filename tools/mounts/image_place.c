#include "tools/mounts/image_place.h"

#include <ctype.h>
#include <fnmatch.h>
#include <sys/stat.h>
#include <unistd.h>

#define ALLOW_LIST "allow"

/* The table has the image's path as it was at the mount, and a parent may have moved since. */
static char *find_home(const struct mount_entry *mount)
{
    char *home =
        cli_format("%.*s", (int)(strrchr(mount->source, '/') - mount->source), mount->source);
    if (!access(home, F_OK))
        return home;
    char *moved = cli_format("%.*s%s", (int)(strrchr(mount->point, '/') - mount->point),
                             mount->point, strrchr(home, '/'));
    free(home);
    return moved;
}

struct image_place image_place_find(const struct mount_entry *mount)
{
    const char *source = mount->source;
    if (*source != '/' || mount_entry_below(mount, source))
        return (struct image_place){0};
    bool is_home = !fnmatch("*/.*.pactfs/image", source, 0);
    char *path = is_home ? find_home(mount) : cli_format("%s", source);
    if (!access(path, F_OK))
        return (struct image_place){path, is_home};
    free(path);
    return (struct image_place){0};
}

static void add_line(const struct mount_entry *mount, char *line, struct cli_strings *paths)
{
    for (char *end = strchr(line, '\0'); end > line && isspace((unsigned char)end[-1]);)
        *--end = '\0';
    line += strspn(line, " \t");
    const char *home = getenv("HOME");
    if (*line == '/')
        cli_strings_add(paths, cli_format("%s", line));
    else if (home && path_below("~", line))
        cli_strings_add(paths, cli_format("%s%s", home, line + 1));
    else if (*line && *line != '#')
        cli_strings_add(paths, cli_format("%s/%s", mount->point, line));
}

static int read_list(const char *path, const struct mount_entry *mount, struct cli_strings *paths)
{
    FILE *list = fopen(path, "re");
    if (!list)
        return -errno;
    char *line = NULL;
    for (size_t room = 0; getline(&line, &room, list) > 0;)
        add_line(mount, line, paths);
    int err = ferror(list) ? -errno : 0;
    free(line);
    fclose(list);
    return err;
}

bool image_place_read_allowed(const struct image_place *place, const struct mount_entry *mount,
                              struct cli_strings *paths)
{
    if (!place->is_home)
        return true;
    char *path = cli_format("%s/" ALLOW_LIST, place->path);
    struct stat st;
    int err = !stat(path, &st) && st.st_uid == geteuid() ? read_list(path, mount, paths) : 0;
    if (err)
        cli_error("%s: %s; it should list one path on each line", path, strerror(-err));
    free(path);
    return !err;
}
