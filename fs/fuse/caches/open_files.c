#include "fs/fuse/caches/open_files.h"

#include <unistd.h>

#include "fs/fuse/caches/invalidate.h"
#include "fs/fuse/kernel/process.h"
#include "fs/fuse/waiting/alarm.h"
#include "fs/fuse/waiting/parking.h"
#include "fs/ops/file.h"
#include "fs/records/inode.h"

#define PASSES_MAX 4
#define STRETCH_PATIENCE (100 * MILLISECOND)

int open_files_add(struct open_files *files, struct node *node)
{
    int err = array_push(&files->all, (struct open_file){.node = node});
    if (!err)
        node_hold(node);
    return err;
}

/* 0 if it cannot be read, and then neither can the file. */
static uint64_t committed_size(const struct server *server, const struct node *node)
{
    struct overlay committed = fs_committed(server->fs);
    struct inode inode;
    return inode_read(&committed, node->ino, &inode) || !S_ISREG(inode.mode) ? 0 : inode.size;
}

static bool is_empty(const struct open_file *file)
{
    return file->node->reads_begun == file->reads;
}

static void hold_attributes(struct server *server, struct open_files *files, bool hold)
{
    int change = (int)hold - (int)files->holds_attributes;
    files->holds_attributes = hold;
    for (size_t i = 0; i < files->all.count; i++) {
        files->all.at[i].node->emptying += change;
        files->all.at[i].node->uncached += change;
    }
    if (change < 0)
        parking_stir(server);
}

void open_files_empty(struct worker *worker, struct open_files *files)
{
    hold_attributes(worker->server, files, true);
    bool again = true;
    for (int pass = 0; again && pass < PASSES_MAX; pass++) {
        again = false;
        for (size_t i = 0; i < files->all.count; i++) {
            struct open_file *file = &files->all.at[i];
            if (pass > 0 && is_empty(file))
                continue;
            file->reads = file->node->reads_ended;
            invalidate_pages(worker, file->node, 0, 0);
            again = true;
        }
    }
    for (size_t i = 0; i < files->all.count; i++)
        files->all.at[i].size = committed_size(worker->server, files->all.at[i].node);
}

static bool is_left_alone(const struct call *call)
{
    return !call->node->emptying;
}

int open_files_admit(struct call *call)
{
    static const struct wait wait = {is_left_alone, .for_commit = true, .holds_pages = true};
    return is_left_alone(call) ? 0 : call_wait(call, &wait);
}

static int compare_with_file(const void *node, const void *file)
{
    uint64_t a = ((const struct node *)node)->ino;
    uint64_t b = ((const struct open_file *)file)->node->ino;
    return (a > b) - (a < b);
}

/* They were added in the order of their numbers. */
bool open_files_emptied(const struct open_files *files, const struct node *node)
{
    const struct open_file *file = files->all.count ? bsearch(node, files->all.at, files->all.count,
                                                              sizeof(*file), compare_with_file)
                                                    : NULL;
    return file && is_empty(file);
}

/* Pages that are still there would be padded, so such a file is left to be invalidated. */
void open_files_committed(struct server *server, struct open_files *files)
{
    hold_attributes(server, files, false);
    for (size_t i = 0; i < files->all.count; i++) {
        struct open_file *file = &files->all.at[i];
        file->grew = is_empty(file) && committed_size(server, file->node) > file->size;
        file->node->outgrown += file->grew;
    }
}

static void admit_reads(struct server *server, struct open_file *file)
{
    if (!file->grew)
        return;
    file->grew = false;
    file->node->outgrown--;
    parking_stir(server);
    parking_wake(server);
    workers_nudge(server);
}

static void stretch(struct server *server, struct open_files *files, struct open_file *file)
{
    struct node *node = file->node;
    uint8_t page[PAGE_BYTES];
    uint64_t size = committed_size(server, node);
    struct read_request read = {size - 1, 1, page};
    struct op op = op_in(node->view, (struct caller){0});
    if (!size || fs_read(&op, node->ino, &read))
        return;
    struct fuse_bufvec last = FUSE_BUFVEC_INIT(read.size);
    last.buf[0].mem = read.data;
    files->stretching = file;
    files->stretcher = gettid();
    files->since = clock_now();
    alarm_set(server, files->since + MILLISECOND);
    node->reads_begun++;
    store_unlock(server->fs->store);
    fuse_lowlevel_notify_store(server->session, node->id, (off_t)read.offset, &last, 0);
    store_lock(server->fs->store);
    node->reads_ended++;
    files->stretching = NULL;
}

void open_files_stretch(struct server *server, struct open_files *files)
{
    for (size_t i = 0; i < files->all.count; i++) {
        if (files->all.at[i].grew)
            stretch(server, files, &files->all.at[i]);
        admit_reads(server, &files->all.at[i]);
    }
}

/* The kernel sets the size, and then locks the page, which a read that is waiting may have. */
uint64_t open_files_watch(struct server *server, struct open_files *files)
{
    if (!files->stretching || !files->stretching->grew)
        return NEVER;
    uint64_t now = clock_now();
    if (now < files->since + STRETCH_PATIENCE && !process_is_blocked(files->stretcher))
        return now + MILLISECOND;
    admit_reads(server, files->stretching);
    return NEVER;
}

void open_files_free(struct server *server, struct open_files *files)
{
    hold_attributes(server, files, false);
    for (size_t i = 0; i < files->all.count; i++)
        node_release(server, files->all.at[i].node);
    array_free(&files->all);
}
