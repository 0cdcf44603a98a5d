/* pactfs mkfs */
#include <signal.h>
#include <unistd.h>

#include "fs/fs.h"
#include "tools/transfer.h"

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

int command_mkfs(int argc, char **argv)
{
    struct image_plan plan = {0};
    const char *max_size = NULL;
    const char *from = NULL;
    const struct cli_option options[] = {
        {"max-size", 0, "SIZE", "the most it may grow to (1 TiB, or all of a block device)",
         .value = &max_size},
        {"from", 0, "DIR", "fill it with a copy of DIR", .value = &from},
        {"force", 0, NULL, "overwrite whatever IMAGE holds", .flag = &plan.replace},
        {0},
    };
    const struct cli_syntax syntax = {
        .name = "mkfs",
        .operands = "IMAGE [--max-size SIZE] [--from DIR] [--force]",
        .least = 1,
        .most = 1,
        .about = "Make a filesystem in a file, which grows on demand, or on a block device.",
        .example = "pactfs mkfs new.img --max-size 10G",
        .options = options,
    };
    cli_parse(&syntax, argc, argv);
    if (max_size)
        plan.max_bytes = image_parse_limit(&syntax, "--max-size", max_size);
    if (from)
        return transfer_import(argv[0], &plan, from);
    struct problem problem;
    if (image_create(argv[0], &plan, &problem))
        return cli_error("%s: %s", argv[0], problem.text);
    return EXIT_SUCCESS;
}
