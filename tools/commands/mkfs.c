/* pactfs mkfs */
#include "tools/commands/commands.h"
#include "tools/images/create.h"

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
        return image_import(argv[0], &plan, from);
    struct problem problem;
    if (image_create(argv[0], &plan, &problem))
        return cli_error("%s: %s", argv[0], problem.text);
    return EXIT_SUCCESS;
}
