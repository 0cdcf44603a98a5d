#include "tools/adoption/serve.h"

#include <fcntl.h>
#include <unistd.h>

#include "tools/adoption/unit.h"
#include "tools/mounts/mount_image.h"
#include "tools/mounts/stub.h"

/* fusermount3 mounts only on a directory that the user may write, so the stub is open meanwhile. */
static void close_stub(void *context)
{
    int *stub = context;
    if (*stub < 0)
        return;
    stub_set_closed(*stub, true);
    close(*stub);
    *stub = -1;
}

static void on_mounted(void *stub)
{
    close_stub(stub);
    unit_report_ready();
}

static int mount_over_stub(const struct home *home, struct mount_request request)
{
    int stub = open(request.dir, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (stub < 0)
        return cli_error("%s: %s", home->typed, strerror(errno));
    if (geteuid() != 0)
        stub_set_closed(stub, false);
    request.daemon.mounted = on_mounted;
    request.daemon.context = &stub;
    int status = mount_image(&request);
    close_stub(&stub);
    return status;
}

static int serve_with(const struct cli_syntax *syntax, const struct home *home,
                      const struct cli_strings *lists, bool foreground)
{
    struct mount_request request = {.dir = home->mount.path, .daemon.foreground = foreground};
    daemon_parse_options(syntax, lists, false, &request.daemon);
    struct mount_entry beneath;
    if (mount_clear_point(request.dir, &beneath) || home_check_stub(home))
        return EXIT_FAILURE;
    if (!foreground && lists->list.count == 1 && unit_start(home))
        return EXIT_SUCCESS;
    char *image = home_path_of(home, HOME_IMAGE);
    request.image = image;
    int status = mount_over_stub(home, request);
    free(image);
    return status;
}

int serve_adopted(const struct cli_syntax *syntax, const struct home *home,
                  const struct cli_strings *more, bool foreground)
{
    if (home_check_finished(home))
        return EXIT_FAILURE;
    char *own = home_read_options(home);
    if (!own)
        return EXIT_FAILURE;
    struct cli_strings lists = {0};
    cli_strings_add(&lists, own);
    for (size_t i = 0; more && i < more->list.count; i++)
        cli_strings_add(&lists, more->list.at[i]);
    int status = serve_with(syntax, home, &lists, foreground);
    array_free(&lists.list);
    free(own);
    return status;
}
