#include "fs/fuse/waiting/backlog.h"

#include <assert.h>
#include <string.h>

void backlog_add(struct backlog *backlog, const uint8_t *request, size_t size)
{
    assert(backlog_has_room(backlog, size));
    memcpy(mempcpy(backlog->bytes + backlog->end, &size, sizeof(size)), request, size);
    backlog->end += sizeof(size) + size;
}

size_t backlog_take(struct backlog *backlog, uint8_t *request)
{
    size_t size;
    memcpy(&size, backlog->bytes + backlog->first, sizeof(size));
    memcpy(request, backlog->bytes + backlog->first + sizeof(size), size);
    backlog->first += sizeof(size) + size;
    if (backlog_is_empty(backlog))
        backlog->first = backlog->end = 0;
    return size;
}
