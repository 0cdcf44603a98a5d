/* The `pactfs` command, and the other names under which it is installed. */
#include <fcntl.h>
#include <unistd.h>

#include "pager/base/bytes.h"
#include "tools/adoption/working_dir.h"
#include "tools/cli/cli.h"
#include "tools/commands/commands.h"

struct command {
    const char *name;
    int (*run)(int argc, char **argv);
    const char *summary;
    const char *group; /* that begins with this one, in the overview */
};

static const struct command commands[] = {
    {"adopt", command_adopt, "turn a directory into a pactfs mount, in its place",
     "Start and stop"},
    {"eject", command_eject, "turn it back into an ordinary directory"},
    {"mkfs", command_mkfs, "make an image"},
    {"mount", command_mount, "mount an adopted directory again, or an image on a directory"},
    {"umount", command_umount, "unmount it, and wait until the image is durable and free"},

    {"run", command_run, "run a command as one transaction", "Make a change all or nothing"},
    {"begin", command_begin, "begin a transaction, and print the path of its view"},
    {"diff", command_diff, "list what a transaction has changed, or compare snapshots and entries"},
    {"update", command_update, "bring what others have changed into a named transaction"},
    {"commit", command_commit, "commit a transaction, or a part of a named one"},
    {"abort", command_abort, "abort a transaction"},

    {"log", command_log, "list what can be undone", "Take a change back"},
    {"show", command_show, "list what an entry of the log changed"},
    {"undo", command_undo, "take a committed command back"},
    {"redo", command_redo, "reverse an undo"},
    {"turn", command_turn, "make what a program does next one entry, such as an agent's turn"},
    {"forget", command_forget, "drop entries of the log, and the old contents that they keep"},

    {"snapshot", command_snapshot, "create, list, delete, prune or restore snapshots",
     "Keep copies"},
    {"backup", command_backup, "write a snapshot as a stream"},
    {"restore", command_restore, "make an image from streams, or bring a standby up to date"},
    {"export", command_export, "copy the files out of an image, without FUSE"},

    {"status", command_status, "show space, the history, and who is working or waiting",
     "Look after it"},
    {"locks", command_locks, "show who holds locks and who waits"},
    {"sync", command_sync, "make every commit so far durable"},
    {"scrub", command_scrub, "verify every page of a mount, while it is in use"},
    {"rescue", command_rescue, "list, apply or discard the uncommitted work that a crash left"},
    {"fsck", command_fsck, "check, repair or salvage an image"},
};

static const struct command helpers[] = {
    {"fsck.pactfs", command_fsck},
    {"mkfs.pactfs", command_mkfs},
    {"mount.pactfs", command_mount_helper},
    {"mount.fuse.pactfs", command_mount_helper},
    {"umount.fuse.pactfs", command_umount_helper},
};

static const struct command *find(const struct command *table, size_t count, const char *name)
{
    for (size_t i = 0; i < count; i++) {
        if (!strcmp(table[i].name, name))
            return &table[i];
    }
    return NULL;
}

static int print_overview(FILE *out, int status)
{
    fputs("Usage: pactfs COMMAND [ARGUMENT...]\n\n"
          "A transactional filesystem in one image file.\n",
          out);
    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        if (commands[i].group)
            fprintf(out, "\n%s:\n", commands[i].group);
        fprintf(out, "  %-10s%s\n", commands[i].name, commands[i].summary);
    }
    fputs("\nExample:\n"
          "  pactfs adopt data\n"
          "  pactfs run data -- ./migrate.sh\n"
          "  pactfs undo data\n\n"
          "Where DIR is left out, it is the working directory.\n"
          "'pactfs COMMAND --help' describes one, and 'man pactfs' all of them.\n",
          out);
    return status;
}

static int refuse_unknown(const char *name)
{
    struct cli_guess guess = {.typed = name};
    for (size_t i = 0; i < COUNT_OF(commands); i++)
        cli_guess_offer(&guess, commands[i].name);
    if (guess.best)
        cli_error("unknown command '%s'; did you mean '%s'?", name, guess.best);
    else
        cli_error("unknown command '%s'; 'pactfs --help' lists the commands", name);
    return EXIT_USAGE;
}

static int dispatch(int argc, char **argv)
{
    const struct command *command = find(helpers, COUNT_OF(helpers), program_invocation_short_name);
    if (command)
        return command->run(argc, argv);
    if (argc < 2)
        return print_overview(stderr, EXIT_USAGE);
    if (!strcmp(argv[1], "--version") || !strcmp(argv[1], "-V")) {
        puts("pactfs " PACTFS_VERSION);
        return EXIT_SUCCESS;
    }
    if (!strcmp(argv[1], "help") && argc == 3) {
        argv[1] = argv[2];
        argv[2] = "--help";
    }
    if (!strcmp(argv[1], "help") || !strcmp(argv[1], "--help") || !strcmp(argv[1], "-h"))
        return print_overview(stdout, EXIT_SUCCESS);
    command = find(commands, COUNT_OF(commands), argv[1]);
    if (!command)
        return refuse_unknown(argv[1]);
    working_dir_catch_up();
    return command->run(argc - 1, argv + 1);
}

/* Otherwise an image could be opened as descriptor 2, and a message be written into it. */
static bool fill_standard_descriptors(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDONLY) != fd)
            return false;
    }
    return true;
}

int main(int argc, char **argv)
{
    if (!fill_standard_descriptors())
        return EXIT_FAILURE;
    int status = dispatch(argc, argv);
    if ((fflush(stdout) || ferror(stdout)) && !status)
        return cli_error("standard output could not be written: %s", strerror(errno));
    return status;
}
