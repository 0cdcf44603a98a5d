/*
 * Copying a version of the filesystem out to a directory of the host.
 *
 * 1. The items are untrusted: whatever they say, nothing outside the target is touched, and no
 *    directory is copied twice.
 * 2. What cannot be read, or what the host refuses, is a loss: the watcher is told and the copy
 *    goes on. Only a host that takes no more (no space, say) is an error.
 * 3. Until the end only the caller may enter the target, so nobody can swap its parts meanwhile.
 *
 * The caller holds the store's mutex.
 */
#pragma once

#include "fs/transfer/watcher.h"
#include "txn/workspace.h"

struct exporter;

struct export_totals {
    uint64_t files, bytes; /* names of any kind; data, without the holes */
    uint64_t losses;
    uint64_t disowned; /* files that the caller was not permitted to give their owner or group */
};

/* Makes `dir`, or takes it if it is empty (else -ENOTEMPTY). `from` must outlive the export. */
int export_begin(const struct overlay *from, const char *dir, const struct watcher *watcher,
                 struct exporter **exporter);

/* From now on it leaves out what is the same in `since`, which must outlive the export. */
int export_only_changes(struct exporter *exporter, const struct overlay *since);

/* Copies all that the root directory leads to. */
int export_root(struct exporter *exporter);

/* Gives the target the root's attributes, syncs the host, and frees the export in any case. */
int export_end(struct exporter *exporter, struct export_totals *totals);
