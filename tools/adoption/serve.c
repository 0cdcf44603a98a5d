#include "tools/adoption/serve.h"

#include <fcntl.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "tools/adoption/unit.h"
#include "tools/mounts/mount_image.h"
#include "tools/mounts/stub.h"

/* ST_NOSYMFOLLOW, which older C libraries lack. */
#define HOST_NOSYMFOLLOW 0x2000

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

/* What the host forbids stays forbidden, unless an option says otherwise. */
static const char *options_of_host(const struct home *home)
{
    static const char *const lists[] = {"", "noexec", "nosymfollow", "noexec,nosymfollow"};
    struct statvfs host = {0};
    fstatvfs(home->fd, &host);
    return lists[(host.f_flag & ST_NOEXEC ? 1 : 0) + (host.f_flag & HOST_NOSYMFOLLOW ? 2 : 0)];
}

static int serve_with(const struct home *home, struct mount_request request, bool may_use_unit)
{
    struct mount_entry beneath;
    if (mount_clear_point(request.dir, &beneath) || home_check_stub(home))
        return EXIT_FAILURE;
    if (may_use_unit && unit_start(home))
        return EXIT_SUCCESS;
    char *image = home_path_of(home, HOME_IMAGE);
    request.image = image;
    request.daemon.place.path = image + (strrchr(home->path, '/') + 1 - home->path);
    int status = mount_over_stub(home, request);
    free(image);
    return status;
}

int serve_adopted(const struct cli_syntax *syntax, const struct home *home,
                  const struct cli_strings *more, bool foreground)
{
    char *text = home_check_finished(home) ? NULL : home_read_options(home);
    if (!text)
        return EXIT_FAILURE;
    struct mount_request request = {
        .dir = home->mount.path,
        .daemon = {.foreground = foreground, .place = {.companion = HOME_OPTIONS, .text = text}},
    };
    char *own = home_join_options(home, syntax, text);
    struct cli_strings lists = {0};
    cli_strings_add(&lists, options_of_host(home));
    cli_strings_add(&lists, own);
    for (size_t i = 0; more && i < more->list.count; i++)
        cli_strings_add(&lists, more->list.at[i]);
    daemon_parse_options(syntax, &lists, false, &request.daemon);
    array_free(&lists.list);
    free(own);
    int status = serve_with(home, request, !foreground && !(more && more->list.count));
    free(text);
    return status;
}
