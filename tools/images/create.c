#include "tools/images/create.h"

#include <signal.h>
#include <unistd.h>

#include "fs/fs.h"

uint64_t image_parse_limit(const struct cli_syntax *syntax, const char *option, const char *text)
{
    uint64_t bytes = cli_size(syntax, option, text);
    if (bytes < STORE_SIZE_MIN || bytes > STORE_SIZE_MAX)
        cli_usage(syntax, "%s: '%s' is not between 1 MiB and 16 TiB; a bare number is bytes",
                  option, text);
    return bytes;
}

int image_create(const char *path, const struct image_plan *plan, struct problem *problem)
{
    signal(SIGXFSZ, SIG_IGN);
    bool is_new = access(path, F_OK) != 0;
    struct device *device;
    unsigned flags = DEVICE_WRITE | DEVICE_CREATE | (plan->replace ? DEVICE_REPLACE : 0);
    int err = device_open(path, flags, &device, problem);
    if (err)
        return err;
    err = fs_format(device, plan->max_bytes, geteuid(), getegid(), problem);
    if (err && is_new)
        unlink(path);
    device_close(device);
    return err;
}
