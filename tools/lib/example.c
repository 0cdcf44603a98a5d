/*
 * Moves an amount from one file to another, all or nothing.
 *
 *     cc -o transfer example.c $(pkg-config --cflags --libs pactfs)
 *     ./transfer DIR FROM TO AMOUNT
 */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <pactfs.h>

static int add(int dir, const char *name, long amount)
{
    int fd = openat(dir, name, O_RDWR | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    char text[32] = "";
    int err = 0;
    if (read(fd, text, sizeof(text) - 1) < 0 || ftruncate(fd, 0) || lseek(fd, 0, SEEK_SET) < 0 ||
        dprintf(fd, "%ld\n", strtol(text, NULL, 10) + amount) < 0)
        err = -errno;
    close(fd);
    return err;
}

static int transfer(const char *path, const char *from, const char *to, long amount)
{
    struct pactfs_options options = {.label = "transfer"};
    int err;
    do {
        struct pactfs_txn *txn;
        int dir = pactfs_begin(path, &options, &txn);
        err = dir < 0 ? dir : add(dir, from, -amount);
        if (!err)
            err = add(dir, to, amount);
        if (!err)
            err = pactfs_commit(txn);
        if (txn)
            options.age = pactfs_age(txn); /* the older one wins a conflict */
        pactfs_close(txn);                 /* aborts, unless it has committed */
    } while (err == -EDEADLK || err == -ECANCELED);
    return err;
}

int main(int argc, char **argv)
{
    if (argc != 5) {
        fprintf(stderr, "usage: %s DIR FROM TO AMOUNT\n", argv[0]);
        return 2;
    }
    int err = transfer(argv[1], argv[2], argv[3], strtol(argv[4], NULL, 10));
    if (err)
        fprintf(stderr, "%s: %s\n", argv[0], strerror(-err));
    return err ? 1 : 0;
}
