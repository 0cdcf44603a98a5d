#include "fs/fuse/kernel/probe.h"

#include <stdio.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "fs/control/report.h"
#include "fs/fuse/kernel/nodes.h"
#include "fs/fuse/kernel/wire.h"
#include "fs/pactfs_ioctl.h"

/* What a connection starts with. */
#define BACKGROUND_DEFAULT 12

/* Only real root is let off this limit, and to assume it there too costs next to nothing. */
static unsigned read_background_max(void)
{
    char text[16] = "";
    FILE *file = fopen("/sys/module/fuse/parameters/max_user_bgreq", "re");
    if (file) {
        (void)!fgets(text, sizeof(text), file);
        fclose(file);
    }
    unsigned limit = (unsigned)strtoul(text, NULL, 10);
    return limit ? limit : BACKGROUND_DEFAULT;
}

struct kernel *kernel_create(void)
{
    struct kernel *kernel = calloc(1, sizeof(*kernel));
    if (kernel) {
        kernel->page_bytes = (size_t)sysconf(_SC_PAGESIZE);
        kernel->background_max = read_background_max();
    }
    return kernel;
}

/* Whether the kernel had to ask. */
static bool look_for_probe(struct server *server, int root)
{
    store_lock(server->fs->store);
    unsigned before = server->kernel->probes;
    store_unlock(server->fs->store);
    faccessat(root, PACTFS_CONTROL_DIR "/" KERNEL_PROBE_NAME, F_OK, 0);
    store_lock(server->fs->store);
    bool asked = server->kernel->probes != before;
    store_unlock(server->fs->store);
    return asked;
}

/* Linux 6.19 and 7.0 pass over a name that they know to be absent. */
static bool try_forgetting(struct server *server, int root)
{
    look_for_probe(server, root);
    store_lock(server->fs->store);
    const struct node *node = node_find(server, &server->fs->plain, CONTROL_INO);
    fuse_ino_t dir = node ? node->id : 0;
    store_unlock(server->fs->store);
    return dir &&
           !fuse_lowlevel_notify_inval_entry(server->session, dir, KERNEL_PROBE_NAME,
                                             strlen(KERNEL_PROBE_NAME)) &&
           look_for_probe(server, root);
}

void kernel_probe(struct server *server, int root)
{
    faccessat(root, ".", F_OK, 0); /* the kernel takes no notice until INIT has been answered */
    bool expires = wire_expire_all_names(server);
    bool forgets = try_forgetting(server, root);
    store_lock(server->fs->store);
    server->kernel->expires_all_names = expires;
    server->kernel->forgets_absent_names = forgets;
    store_unlock(server->fs->store);
}

json_t *kernel_report(const struct server *server)
{
    const struct kernel *kernel = server->kernel;
    struct utsname system = {0};
    uname(&system);
    json_t *object =
        json_pack("{sI sb sb sb sb}", "page_size", (json_int_t)kernel->page_bytes,
                  "caches_absent_names", kernel->forgets_absent_names, "expires_all_names",
                  kernel->expires_all_names, "maps_uncached_files", kernel->maps_uncached_files,
                  "tells_forced_unmount", kernel->tells_forced_unmount);
    return report_with_text(object, "release", system.release);
}
