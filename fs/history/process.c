#include "fs/history/process.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/syscall.h>
#include <unistd.h>

#define PF_FORKNOEXEC 0x40

/* Of /proc/PID/stat, as proc(5) numbers them. */
enum field {
    FIELD_STATE = 3,
    FIELD_PARENT,
    FIELD_GROUP,
    FIELD_SESSION,
    FIELD_FLAGS = 9,
    FIELD_STARTED = 22,
    FIELD_IGNORED_SIGNALS = 33,
};

/* Returns the size, and puts a zero after it. */
static size_t read_file(pid_t pid, const char *name, char *text, size_t room)
{
    char path[48];
    snprintf(path, sizeof(path), "/proc/%d/%s", (int)pid, name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t size = fd < 0 ? 0 : read(fd, text, room - 1);
    if (fd >= 0)
        close(fd);
    text[MAX(size, 0)] = '\0';
    return (size_t)MAX(size, 0);
}

static bool is_among(const char *word, const char *const *words)
{
    while (*words && strcmp(word, *words) != 0)
        words++;
    return *words;
}

/* `words` lie one after another, up to `end`. */
static bool git_only_refreshes(const char *words, const char *end)
{
    static const char *const takes_value[] = {"-C", "-c", "--git-dir", "--work-tree", NULL};
    static const char *const readers[] = {"status", "diff", "describe", "--refresh", NULL};
    for (const char *word = words; (word += strlen(word) + 1) < end;) {
        if (is_among(word, readers))
            return true;
        if (is_among(word, takes_value))
            word += strlen(word) + 1;
        else if (*word != '-' && strcmp(word, "update-index") != 0)
            return false;
        if (word >= end)
            break;
    }
    return false;
}

static void read_command(struct process *process, const char *name)
{
    static const char *const shells[] = {"sh",   "bash", "dash", "zsh", "ksh",  "mksh",
                                         "fish", "tcsh", "csh",  "ash", "yash", NULL};
    char words[HISTORY_COMMAND_MAX + 1];
    size_t size = read_file(process->pid, "cmdline", words, sizeof(words));
    while (size && !words[size - 1])
        size--;
    const char *slash = strrchr(words, '/');
    const char *program = slash ? slash + 1 : words + (*words == '-');
    process->is_shell = is_among(name, shells) || is_among(program, shells);
    process->is_pactfs = !strcmp(name, "pactfs");
    process->only_refreshes = !strcmp(name, "git") && git_only_refreshes(words, words + size);
    /* A program that has set its own title has one word, and that needs no quotes. */
    snprintf(process->command, sizeof(process->command), "%s", size ? words : name);
    process->reads_commands = process->is_shell && !process->is_fork;
    for (const char *word = words; (word += strlen(word) + 1) < words + size;) {
        text_add_word(process->command, sizeof(process->command), word);
        process->reads_commands &= *word == '-';
    }
}

static pid_t leader_of(pid_t thread)
{
    char status[512];
    if (!tgkill(thread, thread, 0) || errno == EPERM)
        return thread;
    read_file(thread, "status", status, sizeof(status));
    const char *line = strstr(status, "\nTgid:");
    return line ? (pid_t)strtol(line + strlen("\nTgid:"), NULL, 10) : thread;
}

bool process_read(pid_t pid, struct process *process)
{
    char text[1024];
    uint64_t fields[FIELD_IGNORED_SIGNALS + 1] = {0};
    char *name = read_file(pid, "stat", text, sizeof(text)) ? strchr(text, '(') : NULL;
    char *at = name ? strrchr(name, ')') : NULL;
    if (!at || strlen(at) < strlen(") S "))
        return false;
    *at = '\0';
    at += strlen(") S ");
    for (size_t i = FIELD_STATE + 1; i < COUNT_OF(fields); i++)
        fields[i] = strtoull(at, &at, 10);
    *process = (struct process){
        .pid = pid,
        .leader = leader_of(pid),
        .parent = (pid_t)fields[FIELD_PARENT],
        .group = (pid_t)fields[FIELD_GROUP],
        .session = (pid_t)fields[FIELD_SESSION],
        .started = fields[FIELD_STARTED],
        .is_fork = fields[FIELD_FLAGS] & PF_FORKNOEXEC,
    };
    if (process->leader != pid)
        return true;
    read_command(process, name + 1);
    process->is_interactive = process->is_shell && !process->is_fork && process->group == pid &&
                              (fields[FIELD_IGNORED_SIGNALS] & UINT64_C(1) << (SIGTSTP - 1));
    char link[32];
    snprintf(link, sizeof(link), "/proc/%d/cwd", (int)pid);
    (void)!readlink(link, process->directory, HISTORY_DIRECTORY_MAX);
    return true;
}

bool process_runs(pid_t pid)
{
    struct pollfd exit = {(int)syscall(SYS_pidfd_open, pid, 0), POLLIN};
    if (exit.fd < 0)
        return errno != ESRCH && !(kill(pid, 0) && errno == ESRCH);
    bool runs = poll(&exit, 1, 0) == 0;
    close(exit.fd);
    return runs;
}
