/* populate IMAGE COUNT: makes an image of that many small files, more quickly than a mount can. */
#include <stdio.h>

#include "pager/syncer.h"
#include "tests/fsck/specimen.h"

int main(int argc, char **argv)
{
    struct device *device;
    struct problem problem = {"usage: populate IMAGE COUNT"};
    if (argc != 3 || device_open(argv[1], DEVICE_CREATE, &device, &problem)) {
        fprintf(stderr, "%s\n", problem.text);
        return EXIT_FAILURE;
    }
    struct fs *fs = specimen_format(device, 0);
    store_unlock(fs->store);
    assert_ok(syncer_start(fs->store, SECOND));
    store_lock(fs->store);
    specimen_crowd(fs, strtoull(argv[2], NULL, 10));
    specimen_close(fs);
    device_close(device);
    return EXIT_SUCCESS;
}
