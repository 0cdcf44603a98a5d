#include "tools/mounts/witness.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#define NAME "run-witness"
#define DISMISSAL 0

static bool take_pending(int signal)
{
    sigset_t one;
    sigemptyset(&one);
    sigaddset(&one, signal);
    return sigtimedwait(&one, NULL, &(struct timespec){0}) == signal;
}

/* Under the name of `run` it would get what pkill(1) sends there, and take that for the group's. */
static void change_name(char **argv)
{
    while (argv[1])
        argv++;
    size_t size = (size_t)(strchr(*argv, '\0') - program_invocation_name);
    memset(program_invocation_name, 0, size);
    snprintf(program_invocation_name, size, NAME);
    prctl(PR_SET_NAME, NAME);
}

/* It keeps no other descriptor: one of them holds the transaction open. */
static _Noreturn void serve(int socket, pid_t command, char **argv)
{
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
    change_name(argv);
    dup2(socket, STDIN_FILENO);
    closefrom(STDIN_FILENO + 1);
    for (unsigned char signal; read(STDIN_FILENO, &signal, 1) == 1;) {
        if (signal == DISMISSAL)
            _exit(0);
        bool saw = take_pending(signal);
        send(STDIN_FILENO, &saw, sizeof(saw), MSG_NOSIGNAL);
    }
    kill(command, SIGKILL);
    _exit(0);
}

int witness_start(struct witness *witness, pid_t command, char **argv)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends))
        return -errno;
    *witness = (struct witness){fork(), ends[0]};
    if (witness->pid == 0)
        serve(ends[1], command, argv);
    int err = witness->pid < 0 ? -errno : 0;
    close(ends[1]);
    if (err)
        close(ends[0]);
    return err;
}

/* The whole group may have been stopped, and only this process continued. */
static bool tell(const struct witness *witness, unsigned char message)
{
    return send(witness->socket, &message, 1, MSG_NOSIGNAL) == 1 && !kill(witness->pid, SIGCONT);
}

/* The kernel signals a group's newest member first, so the witness has it by now or never. */
static bool ask(const struct witness *witness, int signal)
{
    bool saw = false;
    return tell(witness, (unsigned char)signal) && read(witness->socket, &saw, sizeof(saw)) > 0 &&
           saw;
}

bool witness_saw(const struct witness *witness, int signal)
{
    bool saw = ask(witness, signal);
    /* A repeat may have merged with the first in the witness, and would seem to be ours alone. */
    while (saw && signal < SIGRTMIN && take_pending(signal))
        ask(witness, signal);
    return saw;
}

void witness_dismiss(const struct witness *witness)
{
    tell(witness, DISMISSAL);
    close(witness->socket);
    waitpid(witness->pid, NULL, 0);
}
