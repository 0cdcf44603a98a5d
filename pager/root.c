#include "pager/root.h"

#include <errno.h>
#include <inttypes.h>

/*
 * A root fits one sector, so it cannot tear. Every later format keeps the magic, the checksum
 * and the version where they are, which is how this one recognises them.
 */
#define ROOT_BYTES 512
#define MAGIC "PACTFS\r\n"
#define SUM_AT 8
#define BODY_AT 16
#define FLAG_CLEAN 1U

static uint64_t body_sum(const uint8_t *page)
{
    return checksum(page + BODY_AT, ROOT_BYTES - BODY_AT);
}

void root_encode(const struct root *root, uint8_t page[PAGE_BYTES])
{
    memset(page, 0, PAGE_BYTES);
    struct writer w = writer_on(page, ROOT_BYTES);
    put_bytes(&w, MAGIC, SUM_AT);
    put64(&w, 0);
    put32(&w, root->version);
    put32(&w, root->clean ? FLAG_CLEAN : 0);
    put64(&w, root->read_features);
    put64(&w, root->write_features);
    put64(&w, root->image_id);
    put64(&w, root->log_pages);
    put64(&w, root->capacity);
    put64(&w, root->length);
    put64(&w, root->generation);
    put64(&w, root->seq);
    put64(&w, root->log_start);
    put64(&w, root->next_id);
    put64(&w, root->file_nodes);
    put_page_ref(&w, root->files);
    put_page_ref(&w, root->meta);
    put_page_ref(&w, root->space);
    put_page_ref(&w, root->saves);
    put_page_ref(&w, root->shares);
    put64(&w, root->save_nodes);
    put64(&w, root->share_nodes);
    put_page_ref(&w, root->old.history);
    put64(&w, root->tally.last_entry);
    put_page_ref(&w, root->old.branches);
    put64(&w, root->objects);
    put_bytes(&w, root->old.scrub, sizeof(root->old.scrub));
    put_page_ref(&w, root->catalogue);
    put64(&w, root->catalogue_nodes);
    put64(&w, root->tally.entries);
    put64(&w, root->tally.open_entry);
    put64(&w, root->tally.marked);
    put64(&w, root->tally.excerpted);
    put64(&w, root->tally.shared);
    save64(page + SUM_AT, body_sum(page));
}

static bool is_plausible(const struct root *root)
{
    return root->version > 0 && root->log_pages >= LOG_PAGES_MIN &&
           root->log_pages <= LOG_PAGES_MAX && !(root->log_pages & (root->log_pages - 1)) &&
           root->capacity <= PAGE_ADDRESS_LIMIT && root->length <= root->capacity &&
           root->length >= root_first_free(root) && root->next_id > 0 &&
           (root->generation | root->seq | root->log_start | root->next_id |
            root->tally.last_entry) < ROOT_COUNTER_LIMIT;
}

int root_decode(const uint8_t page[PAGE_BYTES], struct root *root)
{
    *root = (struct root){0};
    if (memcmp(page, MAGIC, SUM_AT) != 0)
        return -EMEDIUMTYPE;
    struct reader r = reader_on(page + BODY_AT, ROOT_BYTES - BODY_AT);
    root->version = get32(&r);
    if (load64(page + SUM_AT) != body_sum(page))
        return -EUCLEAN;
    root->clean = get32(&r) & FLAG_CLEAN;
    root->read_features = get64(&r);
    if (root->version > FORMAT_VERSION || (root->read_features & ~FEATURES_READABLE))
        return -EPROTONOSUPPORT;
    root->write_features = get64(&r);
    root->image_id = get64(&r);
    root->log_pages = get64(&r);
    root->capacity = get64(&r);
    root->length = get64(&r);
    root->generation = get64(&r);
    root->seq = get64(&r);
    root->log_start = get64(&r);
    root->next_id = get64(&r);
    root->file_nodes = get64(&r);
    root->files = get_page_ref(&r);
    root->meta = get_page_ref(&r);
    root->space = get_page_ref(&r);
    root->saves = get_page_ref(&r);
    root->shares = get_page_ref(&r);
    root->save_nodes = get64(&r);
    root->share_nodes = get64(&r);
    root->old.history = get_page_ref(&r);
    root->tally.last_entry = get64(&r);
    root->old.branches = get_page_ref(&r);
    root->objects = get64(&r);
    for (size_t i = 0; i < sizeof(root->old.scrub); i++)
        root->old.scrub[i] = get8(&r);
    root->catalogue = get_page_ref(&r);
    root->catalogue_nodes = get64(&r);
    root->tally.entries = get64(&r);
    root->tally.open_entry = get64(&r);
    root->tally.marked = get64(&r);
    root->tally.excerpted = get64(&r);
    root->tally.shared = get64(&r);
    return is_plausible(root) ? 0 : -EUCLEAN;
}

int root_write(struct device *device, const struct root *root, unsigned slot)
{
    uint8_t page[PAGE_BYTES];
    root_encode(root, page);
    return device_write(device, root_addr(root->log_pages, slot), 1, page);
}

static int read_root(struct device *device, uint64_t pages, uint64_t addr, struct root *root)
{
    uint8_t page[PAGE_BYTES];
    if (addr >= pages)
        return -EMEDIUMTYPE;
    int err = device_read(device, addr, 1, page);
    return err ? err : root_decode(page, root);
}

/* With the first root gone the log's size is unknown, so try each that it can have. */
static int find_second(struct device *device, uint64_t pages, struct root_pair *pair)
{
    const struct root *first = pair->status[0] ? NULL : &pair->root[0];
    struct root *second = &pair->root[1];
    int status = -EMEDIUMTYPE;
    for (uint64_t log_pages = LOG_PAGES_MIN; log_pages <= LOG_PAGES_MAX; log_pages *= 2) {
        if (first && log_pages != first->log_pages)
            continue;
        struct root found = {0};
        int err = read_root(device, pages, root_addr(log_pages, 1), &found);
        if (!err && (found.log_pages != log_pages || (first && found.image_id != first->image_id)))
            err = -EUCLEAN;
        if (err != -EMEDIUMTYPE) {
            *second = found;
            status = err;
        }
        if (!err || err == -EPROTONOSUPPORT)
            break;
    }
    return status;
}

int root_find(struct device *device, struct root_pair *pair, struct problem *problem)
{
    *pair = (struct root_pair){.status = {-EIO, -EIO}};
    uint64_t size;
    uint64_t room;
    int err = device->ops->measure(device, &size, &room);
    if (err)
        return problem_set(problem, err, "cannot be read: %s", strerror(-err));
    int *status = pair->status;
    status[0] = read_root(device, size / PAGE_BYTES, 0, &pair->root[0]);
    status[1] = find_second(device, size / PAGE_BYTES, pair);
    pair->newest = status[0] || (!status[1] && pair->root[1].generation > pair->root[0].generation);

    bool usable = !status[pair->newest];
    for (unsigned slot = 0; slot < 2; slot++)
        if (status[slot] == -EPROTONOSUPPORT ||
            (!usable && pair->root[slot].version > FORMAT_VERSION))
            return problem_set(problem, -EPROTONOSUPPORT,
                               "written by a newer pactfs (format %" PRIu32 ", features %#" PRIx64
                               "; this one reads format %d); upgrade pactfs to open it",
                               pair->root[slot].version, pair->root[slot].read_features,
                               FORMAT_VERSION);
    if (usable)
        return 0;
    if (status[0] == -EMEDIUMTYPE && status[1] == -EMEDIUMTYPE)
        return problem_set(problem, -EMEDIUMTYPE,
                           "not a pactfs image; check the path, or make one with 'pactfs mkfs'");
    return problem_set(problem, -EUCLEAN,
                       "neither root record can be read; copy the files out with "
                       "'pactfs fsck --salvage DIR'");
}
