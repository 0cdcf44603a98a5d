#include "tools/cli/terminal.h"

#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include "pager/base/bytes.h"

/* With less's options as git sets them: quit if it all fits, pass colours, leave the screen. */
#define DEFAULT_PAGER "if command -v less >/dev/null; then exec less; else exec cat; fi"
#define LESS_OPTIONS "FRX"

enum {
    WHEN_AUTO,
    WHEN_ALWAYS,
    WHEN_NEVER
};

static const int streams[] = {STDOUT_FILENO, STDERR_FILENO};

static struct {
    bool has_colour, may_page;
    enum colour colour;
    pid_t pager;                  /* or 0 */
    int saved[COUNT_OF(streams)]; /* while it runs: what each was, or -1 if it is not paged */
    struct sigaction on_interrupt, on_pipe;
} terminal;

void terminal_configure(const struct cli_syntax *syntax, const struct terminal_options *options)
{
    static const char *const choices[] = {"auto", "always", "never", NULL};
    unsigned when =
        options->colour ? cli_choice(syntax, "--color", options->colour, choices) : WHEN_AUTO;
    const char *type = getenv("TERM");
    const char *unwanted = getenv("NO_COLOR");
    bool is_able = isatty(STDOUT_FILENO) && type && strcmp(type, "dumb") != 0;
    terminal.may_page = is_able && !options->no_pager;
    terminal.has_colour =
        when == WHEN_AUTO ? is_able && !(unwanted && *unwanted) : when == WHEN_ALWAYS;
}

bool terminal_is_output(void)
{
    return terminal.pager || isatty(STDOUT_FILENO);
}

void terminal_set_colour(enum colour colour)
{
    static const char *const codes[] = {
        [COLOUR_NONE] = "",    [COLOUR_HEADING] = "1",  [COLOUR_REMOVED] = "31",
        [COLOUR_ADDED] = "32", [COLOUR_CHANGED] = "33", [COLOUR_PLACE] = "36",
        [COLOUR_FAINT] = "2",
    };
    if (terminal.has_colour && colour != terminal.colour)
        printf("\033[%sm", codes[colour]);
    terminal.colour = colour;
}

/* Safe in a signal handler. */
static void await_pager(void)
{
    for (size_t i = 0; i < COUNT_OF(streams); i++) {
        if (terminal.saved[i] >= 0) {
            dup2(terminal.saved[i], streams[i]);
            close(terminal.saved[i]);
        }
    }
    while (waitpid(terminal.pager, NULL, 0) < 0 && errno == EINTR)
        continue;
}

/* The shell must not get the terminal back while the pager has it. */
static void die_after_pager(int signal)
{
    await_pager();
    raise(signal);
}

static pid_t spawn_pager(char *command, int input)
{
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, input, STDIN_FILENO);
    char *argv[] = {"sh", "-c", command, NULL};
    bool had_options = getenv("LESS");
    setenv("LESS", LESS_OPTIONS, 0);
    pid_t pid;
    int err = posix_spawn(&pid, "/bin/sh", &actions, NULL, argv, environ);
    if (!had_options)
        unsetenv("LESS");
    posix_spawn_file_actions_destroy(&actions);
    return err ? 0 : pid;
}

void terminal_start_paging(void)
{
    char *command = getenv("PACTFS_PAGER");
    if (!command)
        command = getenv("PAGER");
    int ends[2];
    if (!terminal.may_page || (command && !*command) || fflush(stdout) || pipe2(ends, O_CLOEXEC))
        return;
    terminal.pager = spawn_pager(command ? command : DEFAULT_PAGER, ends[0]);
    for (size_t i = 0; terminal.pager && i < COUNT_OF(streams); i++) {
        terminal.saved[i] = isatty(streams[i]) ? fcntl(streams[i], F_DUPFD_CLOEXEC, 3) : -1;
        if (terminal.saved[i] >= 0)
            dup2(ends[1], streams[i]);
    }
    close(ends[0]);
    close(ends[1]);
    if (!terminal.pager)
        return;
    const struct sigaction once = {.sa_handler = die_after_pager, .sa_flags = SA_RESETHAND};
    sigaction(SIGINT, &once, &terminal.on_interrupt);
    /* Leaving the pager early must not end a review. */
    sigaction(SIGPIPE, &(struct sigaction){.sa_handler = SIG_IGN}, &terminal.on_pipe);
}

void terminal_stop_paging(void)
{
    if (!terminal.pager)
        return;
    fflush(stdout);
    sigaction(SIGINT, &terminal.on_interrupt, NULL);
    await_pager();
    sigaction(SIGPIPE, &terminal.on_pipe, NULL);
    terminal.pager = 0;
    clearerr(stdout);
    clearerr(stderr);
}
