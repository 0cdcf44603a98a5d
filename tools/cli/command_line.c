#include "tools/cli/command_line.h"

#include <sys/stat.h>
#include <unistd.h>

#include "tools/cli/cli.h"

char *command_line_quote(char **words, size_t size)
{
    char *text = cli_must(calloc(size, 1));
    for (char **word = words; *word; word++)
        text_add_word(text, size, *word);
    return text;
}

char *command_line_word(const char *word)
{
    return command_line_quote((char *[]){(char *)word, NULL}, 5 * strlen(word) + sizeof("''..."));
}

static bool is_program_in(const char *dir, const char *name)
{
    struct stat st;
    char *path =
        *name == '/' ? cli_format("%s", name) : cli_format("%s/%s", *dir ? dir : ".", name);
    bool found = !stat(path, &st) && S_ISREG(st.st_mode) && !access(path, X_OK);
    free(path);
    return found;
}

static bool is_on_path(const char *name)
{
    const char *variable = getenv("PATH");
    char *dirs = cli_format("%s", variable ? variable : "/bin:/usr/bin");
    bool found = false;
    for (char *rest = dirs; rest && !found && !strchr(name, '/');)
        found = is_program_in(strsep(&rest, ":"), name);
    free(dirs);
    return found;
}

/* A directory called "test" or "make" is taken for one only if what follows could be run. */
bool command_line_starts_with_dir(char **words)
{
    struct stat st;
    if (!words[1])
        return false;
    if (stat(words[0], &st))
        return errno != ENOENT && errno != ENOTDIR && !is_on_path(words[0]);
    if (!S_ISDIR(st.st_mode))
        return false;
    if (!is_on_path(words[0]))
        return true;
    return strchr(words[1], '/') ? is_program_in(".", words[1]) || is_program_in(words[0], words[1])
                                 : is_on_path(words[1]);
}
