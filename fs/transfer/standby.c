#include "fs/transfer/standby.h"

#include "fs/records/history_entry.h"
#include "fs/records/version.h"

int standby_find_base(struct store *store, const struct stream_header *header,
                      struct snapshot *base, struct problem *problem)
{
    struct snapshot each = {0};
    int err;
    *base = each;
    while (!(err = snapshot_next(store, each.seq, &each))) {
        if (each.id == header->snapshot.id)
            return problem_set(problem, -EEXIST, "has snapshot '%s' already; leave its stream out",
                               each.name);
        *base = each.id == header->base.id ? each : *base;
    }
    if (err != -ENOENT)
        return problem_set(problem, err, "its snapshots cannot be read; run 'pactfs fsck'");
    if (!base->seq)
        return problem_set(
            problem, -EILSEQ, "lacks the snapshot '%s' that the stream follows%s%s%s",
            header->base.name, each.seq ? "; its newest is '" : "", each.name, each.seq ? "'" : "");
    return 0;
}

int standby_forget_history(struct store *store)
{
    struct history_entry entry = {0};
    int err;
    while (!(err = history_entry_after(history_book(store), entry.number, &entry)))
        if ((err = mark_delete(store, entry.number, entry.before, entry.after)))
            return err;
    return err == -ENOENT ? 0 : err;
}

int standby_would_lose(const struct tree *base, struct key key)
{
    struct inode inode;
    if (!key_ino(key))
        return 0;
    int named = version_has(&(struct overlay){.base = base}, key_ino(key), &inode);
    return named
               ? named
               : version_has(&(struct overlay){.base = &base->store->files}, key_ino(key), &inode);
}
