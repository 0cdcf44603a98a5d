/* The history in docs/reference/json.md. Close the open entry first: it is in none of these. */
#pragma once

#include "fs/control/report.h"
#include "fs/views/path.h"

/* For the status: its options and what it holds. */
json_t *report_history_status(const struct fs *fs);

/* -ENOENT unless the audience may see it. */
int report_entry_with_changes(const struct audience *audience, uint64_t number,
                              struct report *report);

/* How far a listing has come. */
struct listing_place {
    uint64_t number;
    struct string_row paths;
    bool follows;   /* the one path is that of a file, and changes where that was renamed */
    char *followed; /* the caller frees this */
};

/*
 * Moves on to an earlier entry, and adds that to the array if the audience may see it and it
 * changed one of the paths. -ENOENT if there is none.
 */
int report_previous_entry(const struct audience *audience, struct listing_place *place,
                          json_t *array);

/* Adds the entry that is next to be redone, or undone, if there is one. */
int report_next_entry(const struct audience *audience, bool forward, json_t *array);
