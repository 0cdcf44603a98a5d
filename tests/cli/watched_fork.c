/* Says if pactfs copies its memory while another thread, which may hold a lock, is running. */
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

#include "tests/crash/wrap.h"

static atomic_int others;

WRAP(int, pthread_create, pthread_t *thread, const pthread_attr_t *attributes,
     void *(*start)(void *), void *argument)
{
    int err = real_pthread_create(thread, attributes, start, argument);
    others += !err;
    return err;
}

WRAP(int, pthread_join, pthread_t thread, void **result)
{
    int err = real_pthread_join(thread, result);
    others -= !err;
    return err;
}

static void tell(void)
{
    fputs(others ? "copied beside a thread\n" : "copied alone\n", stderr);
}

WRAP(pid_t, fork, void)
{
    tell();
    return real_fork();
}

WRAP(int, clone, int (*start)(void *), void *stack, int flags, void *argument)
{
    if (flags & CLONE_VM)
        fputs("shared\n", stderr);
    tell();
    return real_clone(start, stack, flags, argument);
}
