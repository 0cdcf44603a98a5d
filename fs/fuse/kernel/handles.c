#include "fs/fuse/kernel/handles.h"

#define RELEASES_MAX 16
#define OPEN_TO_EXECUTE 0x20 /* the kernel's __FMODE_EXEC */

struct handles {
    struct list all, mappable;
    uint64_t made;
    fuse_req_t releases[RELEASES_MAX]; /* carried out, and not yet answered */
    unsigned release_count;
};

struct handles *handles_create(void)
{
    struct handles *handles = calloc(1, sizeof(*handles));
    if (handles) {
        list_init(&handles->all);
        list_init(&handles->mappable);
    }
    return handles;
}

struct handle *handle_create(struct server *server, struct node *node, int flags)
{
    struct handle *handle = malloc(sizeof(*handle));
    if (!handle)
        return NULL;
    *handle = (struct handle){.node = node, .serial = ++server->handles->made, .flags = flags};
    list_insert(&server->handles->all, &handle->link);
    list_init(&handle->mappable);
    if (node->view->txn && (flags & O_ACCMODE) == O_RDWR)
        list_insert(&server->handles->mappable, &handle->mappable);
    node->readers += (flags & O_ACCMODE) != O_WRONLY;
    node->mappers += (flags & O_ACCMODE) == O_RDWR;
    node->updated |= (flags & O_ACCMODE) == O_RDWR;
    node->executions += (flags & OPEN_TO_EXECUTE) != 0;
    node->crowded = node->opens++ > 0;
    return handle;
}

void handle_unlist(struct handle *handle)
{
    list_remove(&handle->link);
    list_remove(&handle->mappable);
    handle->node->executions -= (handle->flags & OPEN_TO_EXECUTE) != 0;
    handle->node->readers -= (handle->flags & O_ACCMODE) != O_WRONLY;
    handle->node->mappers -= (handle->flags & O_ACCMODE) == O_RDWR;
}

struct selection handle_take_paths(struct handle *handle)
{
    struct selection paths = handle->paths ? *handle->paths : (struct selection){0};
    free(handle->paths);
    handle->paths = NULL;
    return paths;
}

void handle_free(struct server *server, struct handle *handle)
{
    struct node *node = handle->node;
    struct selection paths = handle_take_paths(handle);
    selection_clear(&paths);
    node->errand_opens -= handle->by_errand;
    free(handle);
    node->opens--;
    node_forget(server, node, 0);
}

struct handle *handles_next(const struct server *server, struct handle *after)
{
    struct list *head = &server->handles->all;
    return list_after(head, after ? &after->link : head, struct handle, link);
}

struct handle *handles_next_mappable(const struct server *server, struct handle *after)
{
    struct list *head = &server->handles->mappable;
    return list_after(head, after ? &after->mappable : head, struct handle, mappable);
}

uint64_t handles_newest_serial(const struct server *server)
{
    return server->handles->made;
}

void handles_answer_later(struct server *server, fuse_req_t req)
{
    struct handles *handles = server->handles;
    if (handles->release_count == RELEASES_MAX)
        handles_answer_releases(server);
    handles->releases[handles->release_count++] = req;
}

void handles_answer_releases(struct server *server)
{
    struct handles *handles = server->handles;
    while (handles->release_count)
        fuse_reply_err(handles->releases[--handles->release_count], 0);
}

bool handles_owe_answers(const struct server *server)
{
    return server->handles->release_count;
}
