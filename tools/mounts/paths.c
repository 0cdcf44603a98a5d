#include "tools/mounts/paths.h"

#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/lib/view_path.h"

/* Follows symbolic links as far as the directories exist, but never the last name. */
static char *resolve(const char *base, const char *typed)
{
    char *path = cli_format("%s", *typed == '/' || !strcmp(base, "/") ? "" : base);
    char *names = cli_format("%s", typed);
    for (char *rest = names; rest;) {
        const char *name = strsep(&rest, "/");
        char *slash = strrchr(path, '/');
        if (!strcmp(name, "..") && slash)
            *slash = '\0';
        if (!*name || !strcmp(name, ".") || !strcmp(name, ".."))
            continue;
        char *longer = cli_format("%s/%s", path, name);
        free(path);
        path = rest ? realpath(longer, NULL) : NULL;
        if (path)
            free(longer);
        else
            path = longer;
    }
    free(names);
    return path;
}

/* As for --lock, a relative path that does not lead into the mount from here is taken from DIR. */
static char *resolve_in(const struct mount_entry *mount, const char *typed)
{
    char *here = getcwd(NULL, 0);
    const char *bases[] = {here ? here : mount->path, mount->path};
    char *inside = NULL;
    for (size_t i = 0; *typed && !inside && i < COUNT_OF(bases); i++) {
        char *path = resolve(bases[i], typed);
        const char *below = mount_entry_below(mount, path);
        below = below ? below + view_path_length(below) : NULL;
        inside = below ? cli_format("%s", *below ? below + 1 : ".") : NULL;
        free(path);
    }
    free(here);
    return inside;
}

bool paths_resolve(const struct mount_entry *mount, struct cli_strings *paths)
{
    bool resolved = true;
    for (size_t i = 0; i < paths->list.count; i++) {
        const char *typed = paths->list.at[i];
        paths->list.at[i] = resolve_in(mount, typed);
        if (!paths->list.at[i])
            resolved = !cli_error("'%s': is not within %s", typed, mount->point);
    }
    return resolved;
}

void paths_free(struct cli_strings *paths)
{
    for (size_t i = 0; i < paths->list.count; i++)
        free((char *)paths->list.at[i]);
    array_free(&paths->list);
}
