#include "tools/landing/git.h"

#include <sys/mman.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/cli/program.h"
#include "tools/mounts/paths.h"

static void set(struct cli_strings *environment, const char *name, const char *value)
{
    if (value)
        cli_strings_add(environment, cli_format("%s=%s", name, value));
}

/* Of two settings of a variable, the first counts. */
static struct cli_strings environment_for(const struct git *git)
{
    struct cli_strings environment = {0};
    for (const char *const *each = git->variables; each && *each; each++)
        cli_strings_add(&environment, cli_format("%s", *each));
    bool is_apart = git->apart || !git->dir;
    const char *settings[][2] = {
        {"GIT_DIR", git->dir ? git->dir : "/dev/null"},
        {"GIT_WORK_TREE", git->tree},
        {"GIT_INDEX_FILE", git->index},
        {"GIT_COMMON_DIR", git->apart},
        {"GIT_CONFIG_GLOBAL", is_apart ? "/dev/null" : getenv("GIT_CONFIG_GLOBAL")},
        {"GIT_CONFIG_NOSYSTEM", is_apart ? "1" : getenv("GIT_CONFIG_NOSYSTEM")},
        {"GIT_COMMITTER_NAME", is_apart ? "pactfs" : getenv("GIT_COMMITTER_NAME")},
        {"GIT_COMMITTER_EMAIL", is_apart ? "pactfs" : getenv("GIT_COMMITTER_EMAIL")},
        {"GIT_AUTHOR_NAME", "pactfs"},
        {"GIT_AUTHOR_EMAIL", "pactfs"},
        {"GIT_ALLOW_PROTOCOL", ""},
        {"GIT_NO_REPLACE_OBJECTS", "1"},
        {"GIT_OPTIONAL_LOCKS", "0"},
        {"PATH", getenv("PATH")},
        {"HOME", getenv("HOME")},
        {"XDG_CONFIG_HOME", getenv("XDG_CONFIG_HOME")},
        {"TZ", getenv("TZ")},
    };
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        set(&environment, settings[i][0], settings[i][1]);
    cli_strings_add(&environment, NULL);
    return environment;
}

static int open_input(const struct git *git)
{
    size_t size = git->input_size ? git->input_size : strlen(git->input);
    int fd = memfd_create("input", MFD_CLOEXEC);
    if (fd < 0 || pwrite(fd, git->input, size, 0) != (ssize_t)size)
        cli_out_of_memory();
    return fd;
}

static void explain(struct landing *l, const char *const *words, int status)
{
    while (!strcmp(*words, "-c"))
        words += 2;
    if (status < 0)
        cli_error("merging takes git, which cannot be run: %s", strerror(-status));
    else
        cli_error("'git %s' failed with status %d, and nothing was changed. It takes git 2.38 or "
                  "later, and 'git fsck' must pass both in '%s' and outside",
                  *words, status, named_name(l->named));
    l->has_failed = true;
}

char *git_run(struct landing *l, struct git git, const char *const *words)
{
    static const char *const start[] = {
        "git", "--no-pager", "-c", "core.hooksPath=/dev/null", "-c", "core.fsmonitor=false"};
    struct cli_strings argv = {0};
    for (size_t i = 0; i < COUNT_OF(start); i++)
        cli_strings_add(&argv, start[i]);
    for (const char *const *word = words; *word; word++)
        cli_strings_add(&argv, *word);
    cli_strings_add(&argv, NULL);
    struct cli_strings environment = environment_for(&git);
    struct program_call call = {(char **)argv.list.at, (char **)environment.list.at,
                                git.tree ? git.tree : landing_scratch(l)->path,
                                git.input ? open_input(&git) : git.input_fd,
                                .output = git.output_fd};
    char *text = NULL;
    size_t size = 0;
    int status = 0;
    if (!l->has_failed)
        status = git.output_fd ? program_run(&call) : program_read(call, &text, &size);
    if (git.input)
        close(call.input);
    paths_free(&environment);
    array_free(&argv.list);
    if (status && !git.may_fail && !(git.may_clash && status == 1))
        explain(l, words, status);
    size = l->has_failed ? 0 : size - (size && text[size - 1] == '\n');
    if (git.status)
        *git.status = status;
    if (git.size)
        *git.size = size;
    if (!text)
        return cli_must(calloc(1, 1));
    text[size] = '\0';
    return text;
}
