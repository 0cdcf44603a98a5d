#include "fs/fuse/waiting/alarm.h"

#include <sys/eventfd.h>
#include <unistd.h>

struct alarm {
    int fd;
    uint64_t at; /* when the main thread will wake anyway */
};

struct alarm *alarm_create(void)
{
    struct alarm *alarm = calloc(1, sizeof(*alarm));
    if (alarm && (alarm->fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) >= 0)
        return alarm;
    free(alarm);
    return NULL;
}

void alarm_free(struct alarm *alarm)
{
    if (alarm)
        close(alarm->fd);
    free(alarm);
}

void alarm_set(struct server *server, uint64_t when)
{
    if (when < server->alarm->at) {
        server->alarm->at = 0;
        eventfd_write(server->alarm->fd, 1);
    }
}

void alarm_clear(struct server *server)
{
    eventfd_t count;
    eventfd_read(server->alarm->fd, &count);
    server->alarm->at = NEVER;
}

int alarm_expect(struct server *server, uint64_t when)
{
    server->alarm->at = MIN(server->alarm->at, when);
    return server->alarm->fd;
}
