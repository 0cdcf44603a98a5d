#include "fs/replay/markers.h"

#include "fs/private_ioctl.h"
#include "fs/records/content.h"
#include "fs/views/view.h"

#define PAGES_AT_ONCE 16

static bool has_marker(const uint8_t *bytes, size_t size)
{
    static const char *const markers[] = {"\n<<<<<<< " PACTFS_MARKER_LABEL,
                                          "\n>>>>>>> " PACTFS_MARKER_LABEL};
    for (size_t i = 0; i < COUNT_OF(markers); i++)
        if (memmem(bytes, size, markers[i], strlen(markers[i])))
            return true;
    return false;
}

/* 1 if it has found one, 0 if the file has none, or -EAGAIN. The pieces overlap by a page. */
static int search_piece(const struct overlay *sees, const struct inode *file, uint64_t *page)
{
    size_t size = MIN(file->size - *page * PAGE_BYTES, PAGES_AT_ONCE * PAGE_BYTES);
    uint8_t *bytes = malloc(1 + PAGES_AT_ONCE * PAGE_BYTES);
    if (!bytes)
        return -ENOMEM;
    bytes[0] = *page ? ' ' : '\n';
    int result =
        content_read(sees, file->ino, *page, divide_up(size, PAGE_BYTES), bytes + 1, false);
    if (!result)
        result = has_marker(bytes, 1 + size);
    if (!result && *page * PAGE_BYTES + size < file->size && !memchr(bytes, '\0', 1 + size))
        result = -EAGAIN;
    free(bytes);
    *page = result == -EAGAIN ? *page + PAGES_AT_ONCE - 1 : 0;
    return result;
}

int markers_search(struct marker_search *search, const struct replay *replay, bool in_all)
{
    struct view *view = replay->view;
    if (!search->step && !search->page)
        view_clear_obstacle(view);
    if (search->step == replay->steps.count)
        return view->obstacle.paths.count ? -EBADMSG : 0;
    const struct replay_step *step = &replay->steps.at[search->step];
    struct inode file = {0};
    bool writes = step_gains(step) || (step->aspects & ASPECT_DATA);
    int result =
        writes && (in_all || step->is_chosen) ? replay_read(&replay->to, step->ino, &file) : 0;
    if (!result && file.nlink && S_ISREG(file.mode) && file.size)
        result = search_piece(&replay->to, &file, &search->page);
    struct onlooker owner = onlooker_of(view->txn);
    if (result > 0)
        result = view_note_obstacle(
            view, path_as_seen(view->fs, &replay->to, &owner, step->ino, NULL, NULL), 0);
    search->step += !result;
    return result ? result : -EAGAIN;
}
