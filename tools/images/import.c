/* pactfs mkfs --from */
#include <fcntl.h>
#include <signal.h>
#include <unistd.h>

#include "fs/transfer/import.h"
#include "tools/cli/meter.h"
#include "tools/images/create.h"

static int fill(struct new_image *made, const char *image, uint64_t max_bytes, int fd,
                const char *dir)
{
    struct meter meter = meter_start("copying");
    struct watcher watcher = meter_watcher(&meter);
    struct problem problem;
    char *culprit;
    int err = import_tree(made, max_bytes, fd, &watcher, &culprit, &problem);
    if (!err)
        err = new_image_finish(made, &problem);
    cli_progress_clear(&meter.progress);
    if (culprit)
        cli_error("%s/%s: %s; no image was made", dir, culprit, problem.text);
    else if (err)
        cli_error("%s: %s", image, problem.text);
    free(culprit);
    return err ? EXIT_FAILURE : EXIT_SUCCESS;
}

int image_import(const char *image, const struct image_plan *plan, const char *dir)
{
    signal(SIGXFSZ, SIG_IGN);
    int fd = open(dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return cli_error("%s: %s; --from takes a directory to copy", dir, strerror(errno));
    struct new_image *made;
    struct problem problem;
    int status;
    if (new_image_open(image, plan->replace, &made, &problem)) {
        status = cli_error("%s: %s", image, problem.text);
    } else {
        status = fill(made, image, plan->max_bytes, fd, dir);
        new_image_close(made);
    }
    close(fd);
    return status;
}
