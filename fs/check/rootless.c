/* Doing without the root records: what they said is guessed from the log and from the nodes. */
#include "fs/check/checker.h"

#define FOUND_NODE 1 /* ends the scan */

struct log_start {
    uint64_t image_id, position;
};

/* What lies before the first node of the image. */
struct prelude {
    ARRAY(struct log_start) starts;
    uint64_t image_id; /* its low half, from that node */
    uint64_t first_node;
};

static int examine(void *context, uint64_t addr, const uint8_t *page)
{
    struct prelude *prelude = context;
    struct log_start start;
    if (addr <= LOG_PAGES_MAX && log_peek(page, &start.image_id, &start.position))
        return array_push(&prelude->starts, start);
    if (addr < LOG_PAGES_MIN + 2 || !node_is_stamped(page, node_image_tag(page), addr))
        return 0;
    prelude->image_id = node_image_tag(page);
    prelude->first_node = addr;
    return FOUND_NODE;
}

/* Takes the log to be of the root's size, and finds its last lap. Returns how many records fit. */
static size_t try_log(struct device *device, const struct prelude *prelude, struct root *root,
                      struct log_record record)
{
    size_t sound = 0;
    for (size_t i = 0; i < prelude->starts.count; i++) {
        const struct log_start *start = &prelude->starts.at[i];
        struct root trial = *root;
        trial.image_id = start->image_id;
        if ((uint32_t)start->image_id != prelude->image_id ||
            log_read(device, &trial, start->position, &record))
            continue;
        sound++;
        root->image_id = start->image_id;
        if (start->position >= root->log_start + root->log_pages)
            root->log_start = start->position + 1 - root->log_pages;
    }
    return sound;
}

static int guess_log(struct device *device, const struct prelude *prelude, struct root *root)
{
    struct root blank = *root;
    size_t most = 0;
    for (; blank.log_pages <= LOG_PAGES_MAX && root_first_free(&blank) <= prelude->first_node;
         blank.log_pages *= 2) {
        uint8_t *buffer = malloc(log_record_pages_max(&blank) * PAGE_BYTES);
        if (!buffer)
            return -ENOMEM;
        struct root trial = blank;
        size_t sound = try_log(device, prelude, &trial, (struct log_record){.bytes = buffer});
        free(buffer);
        if (sound > most) {
            most = sound;
            *root = trial;
        }
    }
    return 0;
}

int rootless_guess_root(struct device *device, struct root *root)
{
    uint64_t size;
    uint64_t room;
    int err = device->ops->measure(device, &size, &room);
    if (err)
        return err;
    uint64_t length = MIN(size / PAGE_BYTES, PAGE_ADDRESS_LIMIT);
    struct prelude prelude = {0};
    err = scan_pages(device, (struct extent){0, length}, NULL, examine, &prelude);
    *root = (struct root){
        .version = FORMAT_VERSION,
        .image_id = prelude.image_id,
        .log_pages = LOG_PAGES_MIN,
        .capacity = PAGE_ADDRESS_LIMIT,
        .length = length,
        .next_id = 1,
    };
    if (err >= 0)
        err = err == FOUND_NODE ? guess_log(device, &prelude, root) : -EMEDIUMTYPE;
    array_free(&prelude.starts);
    return err;
}

/* A root is sealed last, so it is the youngest node, and the highest of its age. */
static const struct found_node *last_sealed(const struct checker *checker)
{
    const struct found_node *last = NULL;
    for (size_t i = 0; i < checker->found.count; i++) {
        const struct found_node *node = &checker->found.at[i];
        if (node->kind == TREE_FILES &&
            (!last || node->ref.birth > last->ref.birth ||
             (node->ref.birth == last->ref.birth && node->level > last->level)))
            last = node;
    }
    return last;
}

/* If the root is gone too, the node sealed before it has a sibling on one side or the other. */
static bool seems_root(const struct checker *checker, const struct found_node *top)
{
    for (size_t i = 0; i < checker->found.count; i++) {
        const struct found_node *node = &checker->found.at[i];
        if (node->kind == TREE_FILES && node->level == top->level &&
            key_less(top->last, node->first))
            return false;
    }
    return scan_find_settings(checker, top->ref) == 0;
}

int rootless_guess_tree(struct checker *checker)
{
    int err = scan_for_nodes(checker);
    const struct found_node *top = err ? NULL : last_sealed(checker);
    if (!top)
        return err;
    checker->store->seq = top->ref.birth;
    if (top->level > 0 && seems_root(checker, top))
        checker->store->files.root = top->ref;
    return 0;
}
