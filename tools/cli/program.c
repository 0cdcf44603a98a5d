#include "tools/cli/program.h"

#include <fcntl.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tools/cli/cli.h"

int program_run(const struct program_call *call)
{
    *call->output = memfd_create("output", MFD_CLOEXEC);
    if (*call->output < 0)
        return -errno;
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    if (call->dir)
        posix_spawn_file_actions_addchdir_np(&actions, call->dir);
    if (call->input)
        posix_spawn_file_actions_adddup2(&actions, call->input, STDIN_FILENO);
    else
        posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_adddup2(&actions, *call->output, STDOUT_FILENO);
    posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
    for (size_t i = 0; i < call->passed_count; i++) /* this clears close-on-exec */
        posix_spawn_file_actions_adddup2(&actions, call->passed[i], call->passed[i]);
    pid_t pid;
    int status;
    int err = posix_spawnp(&pid, call->argv[0], &actions, NULL, call->argv,
                           call->environment ? call->environment : environ);
    posix_spawn_file_actions_destroy(&actions);
    if (err || TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) < 0)
        return err ? -err : -errno;
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

int program_read(struct program_call call, char **text, size_t *size)
{
    int output;
    call.output = &output;
    int status = program_run(&call);
    off_t length = output < 0 ? 0 : lseek(output, 0, SEEK_END);
    *text = cli_must(calloc((size_t)length + 1, 1));
    if (length && pread(output, *text, (size_t)length, 0) != length)
        status = -EIO;
    if (size)
        *size = (size_t)length;
    if (output >= 0)
        close(output);
    return status;
}
