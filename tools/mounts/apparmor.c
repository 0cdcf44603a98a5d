#include "tools/mounts/apparmor.h"

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#define OWN_LABEL "pactfs (unconfined)\n"

void apparmor_leave_profile(void)
{
    char label[sizeof(OWN_LABEL) + 1] = "";
    int fd = open("/proc/thread-self/attr/apparmor/current", O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return;
    const char order[] = "changeprofile unconfined";
    if (pread(fd, label, sizeof(label) - 1, 0) > 0 && !strcmp(label, OWN_LABEL))
        (void)!write(fd, order, strlen(order));
    close(fd);
}
