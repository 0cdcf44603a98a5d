#include "fs/control/batch_request.h"

#include "fs/pactfs_ioctl.h"
#include "fs/records/content.h"

_Static_assert(PACTFS_APPLY_BYTES_MAX <= IO_BYTES_MAX, "a step is one write");
_Static_assert(BATCH_WRITE == PACTFS_APPLY_WRITE && BATCH_IF_UNCHANGED == PACTFS_APPLY_IF_UNCHANGED,
               "the actions have the same numbers");

static bool is_path(const uint8_t *bytes, size_t size)
{
    return size > 1 && size <= PATH_MAX && bytes[0] != '/' &&
           memchr(bytes, '\0', size) == bytes + size - 1;
}

static bool fits_action(const struct batch_step *step)
{
    switch (step->action) {
    case BATCH_WRITE:
        return step->mode <= ACCESSPERMS;
    case BATCH_MKDIR:
        return step->mode <= ACCESSPERMS && !step->size;
    case BATCH_RENAME:
        return !step->mode && is_path(step->data, step->size);
    case BATCH_REMOVE:
    case BATCH_IF_ABSENT:
        return !step->mode && !step->size;
    case BATCH_IF_UNCHANGED:
        return !step->mode;
    default:
        return false;
    }
}

int batch_request_next(const uint8_t *bytes, size_t size, size_t *offset, struct batch_step *step)
{
    struct reader r = reader_on(bytes + *offset, size - *offset);
    struct pactfs_apply_step in;
    const uint8_t *head = get_bytes(&r, sizeof(in));
    if (!head)
        return -EINVAL;
    memcpy(&in, head, sizeof(in));
    const uint8_t *path = get_bytes(&r, in.path_size);
    const uint8_t *data = get_bytes(&r, in.data_size);
    *step = (struct batch_step){in.action, in.mode, (const char *)path, data, in.data_size};
    *offset = size - reader_left(&r);
    return path && data && is_path(path, in.path_size) && fits_action(step) ? 0 : -EINVAL;
}

int batch_request_decode(const uint8_t *bytes, size_t size, struct batch_request *request)
{
    struct pactfs_apply_head in;
    if (size < sizeof(in) || size > PACTFS_APPLY_BYTES_MAX)
        return size < sizeof(in) ? -EINVAL : -E2BIG;
    memcpy(&in, bytes, sizeof(in));
    *request = (struct batch_request){in.count, in.flags & PACTFS_RECORDED, sizeof(in)};
    int err = in.version != PACTFS_IOCTL_VERSION || (in.flags & ~PACTFS_RECORDED) || in.reserved
                  ? -EINVAL
                  : 0;
    size_t offset = request->first;
    for (uint32_t i = 0; !err && i < in.count; i++)
        err = batch_request_next(bytes, size, &offset, &(struct batch_step){0});
    return err || offset == size ? err : -EINVAL;
}
