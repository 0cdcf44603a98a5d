/* What `fsck` shares with its `--salvage`. */
#pragma once

#include "fs/check/check.h"
#include "fs/transfer/export.h"
#include "tools/cli/cli.h"

/* The exit statuses of fsck(8). */
enum {
    FSCK_CLEAN = 0,
    FSCK_CORRECTED = 1,
    FSCK_UNCORRECTED = 4,
    FSCK_FAILED = 8,
    FSCK_USAGE = 16,
};

/* Room for the longest path that a finding has, with every byte escaped. */
#define FSCK_LINE_BYTES (20 * PATH_MAX)

struct fsck_job {
    const char *image;
    bool json;
    uint64_t printed; /* findings */
    struct cli_progress progress;

    /* Of --salvage: */
    const char *dir;
    struct export_totals copied;
    FILE *losses; /* collects, in `losses_text`, the list that is left beside the copy */
    char *losses_text;
    size_t losses_size;
    char list_name[32];    /* empty if there is no list */
    char rescued_name[32]; /* of the directory of rescued files; empty if there are none */
    char named_name[32];   /* likewise, for the named transactions */
};

/* Prints a finding; `context` is a struct fsck_job. */
void fsck_report(void *context, const struct check_finding *finding);

/* Refuses a directory that cannot take the copy, before any time is spent on the image. */
int fsck_salvage_prepare(struct fsck_job *job, struct problem *problem);
int fsck_salvage(void *context, struct store *store, const check_named_array *named,
                 struct problem *problem);
void fsck_salvage_release(struct fsck_job *job);
